//! virtio-rng, read once for a seed.

use escrow_hal::io::DmaBuffer;

use super::virtio::{InBuf, ProbeError, RequestQueue, VirtioPci};

pub fn read_seed(mut transport: VirtioPci) -> Result<[u8; 32], ProbeError> {
    transport.negotiate(0)?;
    let requests = RequestQueue::new(transport.queue(0, 4)?, transport.start());
    let mut seed = [0; 32];
    let mut rest = &mut seed[..];
    while !rest.is_empty() {
        let (InBuf(buffer), written) = requests.run_one(InBuf(DmaBuffer::new(rest.len())));
        let part = rest.split_off_mut(..written).filter(|part| !part.is_empty());
        buffer.read(0, part.ok_or(ProbeError("entropy"))?);
    }
    Ok(seed)
}
