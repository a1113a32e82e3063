//! virtio-rng, read once for a seed.

use super::requests::Requests;
use super::ring::Chain;
use super::virtio::{Setup, SetupError};

pub fn read(mut setup: Setup) -> Result<[u8; 32], SetupError> {
    setup.negotiate(0)?;
    let requests = Requests::<4>::new(setup.ring(0)?, setup.finish());
    let mut seed = [0; 32];
    let mut filled = 0;
    while filled < seed.len() {
        // SAFETY: the seed outlives the request.
        match unsafe { requests.run([Chain::default().device_writes(&raw mut seed[filled..])]) } {
            0 => return Err(SetupError::Lacks("entropy")),
            written => filled += written,
        }
    }
    Ok(seed)
}
