//! virtio-9p: carries 9P messages to a folder that the host shares. The protocol is the caller's.

use alloc::string::String;
use alloc::vec::Vec;

use escrow_abi::Errno;

use super::requests::Requests;
use super::ring::Chain;
use super::virtio::{Setup, SetupError};

const RING_SIZE: usize = 128;
const HAS_MOUNT_TAG: u64 = 1;
const MAX_MESSAGE: usize = 256 << 10;
/// The size, the type and the tag.
const MESSAGE_HEADER: usize = 7;

pub struct NineP {
    requests: Requests<RING_SIZE>,
    tag: String,
}

impl NineP {
    pub(super) fn new(mut setup: Setup) -> Result<Self, SetupError> {
        if setup.negotiate(HAS_MOUNT_TAG)? == 0 {
            return Err(SetupError::Lacks("a mount tag"));
        }
        let len = usize::from(setup.config::<u16>(0)?);
        let tag = (0..len).map(|index| setup.config(2 + index)).collect::<Result<Vec<u8>, _>>()?;
        let requests = Requests::new(setup.ring(0)?, setup.finish());
        Ok(Self { requests, tag: String::from_utf8_lossy(&tag).into_owned() })
    }

    pub fn tag(&self) -> &str {
        &self.tag
    }

    /// Sends a message of up to 256 KiB, sleeps, and returns the length of the reply. Exchanges may
    /// overlap if their 9P tags differ.
    ///
    /// `response` must have room for the longest reply that the request allows: QEMU stops the device
    /// for good otherwise.
    pub fn exchange(&self, request: &[u8], response: &mut [u8]) -> Result<usize, Errno> {
        if !(MESSAGE_HEADER..=MAX_MESSAGE).contains(&request.len()) || response.len() < MESSAGE_HEADER {
            return Err(Errno::EMSGSIZE);
        }
        // Only a write is so long that it crowds out part of `response`, and its reply is short.
        let chain = Chain::default().device_reads(request).device_writes(response).truncated(RING_SIZE);
        // SAFETY: both buffers are borrowed until the device is done.
        let written = unsafe { self.requests.run([chain]) };
        if (MESSAGE_HEADER..=response.len()).contains(&written) { Ok(written) } else { Err(Errno::EIO) }
    }
}
