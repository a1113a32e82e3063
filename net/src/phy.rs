//! The device that `smoltcp` sees: it has at most one packet to receive, and hands what is sent to a closure.

use core::time::Duration;

use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::time::Instant;

use crate::ethernet::{ETHERNET_MTU, MAX_FRAME_LEN};

pub(crate) fn instant(time: Duration) -> Instant {
    Instant::from_micros(time.as_micros() as i64)
}

pub(crate) fn duration(time: Instant) -> Duration {
    Duration::from_micros(time.total_micros().max(0) as u64)
}

pub(crate) struct Phy<'a, F> {
    pub medium: Medium,
    pub input: Option<&'a [u8]>,
    pub buffer: &'a mut [u8; MAX_FRAME_LEN],
    pub output: F,
}

pub(crate) struct Input<'a>(&'a [u8]);
pub(crate) struct Output<'a, F>(&'a mut [u8; MAX_FRAME_LEN], &'a mut F);

impl<F: FnMut(&[u8])> phy::Device for Phy<'_, F> {
    type RxToken<'a>
        = Input<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Output<'a, F>
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Input<'_>, Output<'_, F>)> {
        Some((Input(self.input.take()?), Output(self.buffer, &mut self.output)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Output<'_, F>> {
        Some(Output(self.buffer, &mut self.output))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (self.medium, MAX_FRAME_LEN);
        // TCP's segments are checked before they get here, and written again afterwards.
        if self.medium == Medium::Ip {
            (capabilities.checksum, capabilities.max_transmission_unit) =
                (ChecksumCapabilities::ignored(), ETHERNET_MTU);
        }
        capabilities
    }
}

impl phy::RxToken for Input<'_> {
    fn consume<R, G: FnOnce(&[u8]) -> R>(self, read: G) -> R {
        read(self.0)
    }
}

impl<F: FnMut(&[u8])> phy::TxToken for Output<'_, F> {
    /// `smoltcp` asks for no more than the MTU.
    fn consume<R, G: FnOnce(&mut [u8]) -> R>(self, len: usize, write: G) -> R {
        let result = write(&mut self.0[..len]);
        (self.1)(&self.0[..len]);
        result
    }
}
