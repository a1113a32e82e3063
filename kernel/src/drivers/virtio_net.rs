//! virtio-net, with no offloads. Frames are copied, so the device never sees the stack's memory.
//!
//! It interrupts only for what the stack waits for: input once none is left, and room once the ring is full.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_hal::io::DmaBuffer;
use escrow_net::{Device, MAX_FRAME_LEN};
use escrow_sync::WaitQueue;

use super::virtio::{Doorbell, InBuf, OutBuf, ProbeError, VirtioPci, Virtqueue};

const BUFFERS: usize = 256;
const F_MAC: u64 = 1 << 5;
/// `virtio_net_hdr`, which is all zeros without offloads.
const HEADER_LEN: usize = 12;
const BUFFER_LEN: usize = HEADER_LEN + MAX_FRAME_LEN;

pub struct VirtioNet {
    /// Woken by the device's interrupt.
    pub events: Arc<WaitQueue>,
    pub doorbells: Arc<Doorbells>,
    mac: [u8; 6],
    receive: Virtqueue<InBuf>,
    transmit: Virtqueue<OutBuf>,
    spare: Vec<DmaBuffer>,
    awaits_input: bool,
    awaits_room: bool,
}

/// Of the two queues, each with whether a flush has made it due. They are rung once the stack is unlocked.
pub struct Doorbells([(Doorbell, AtomicBool); 2]);

impl Doorbells {
    pub fn ring_due(&self) {
        for (doorbell, is_due) in &self.0 {
            if is_due.load(Relaxed) && is_due.swap(false, SeqCst) {
                doorbell.ring();
            }
        }
    }
}

impl VirtioNet {
    pub(super) fn probe(mut transport: VirtioPci) -> Result<Self, ProbeError> {
        if transport.negotiate(F_MAC)? == 0 {
            return Err(ProbeError("an Ethernet address"));
        }
        let mut mac = [0; 6];
        for (at, byte) in mac.iter_mut().enumerate() {
            *byte = transport.config(at)?;
        }
        let (mut receive, mut transmit) = (transport.queue(0, BUFFERS)?, transport.queue(1, BUFFERS)?);
        transmit.set_interrupts(false);
        let events = transport.start();
        (0..BUFFERS).for_each(|_| receive.add(InBuf(DmaBuffer::new(BUFFER_LEN))));
        receive.kick();
        let spare = (0..BUFFERS).map(|_| DmaBuffer::new(BUFFER_LEN)).collect();
        let doorbells =
            Arc::new(Doorbells([transmit.doorbell, receive.doorbell].map(|own| (own, false.into()))));
        Ok(Self { events, doorbells, mac, receive, transmit, spare, awaits_input: true, awaits_room: false })
    }

    fn free_buffer(&mut self) -> Option<DmaBuffer> {
        self.transmit.get_buf().map(|(OutBuf(buffer, _), _)| buffer).or_else(|| self.spare.pop())
    }
}

impl Device for VirtioNet {
    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    fn receive(&mut self, frame: &mut [u8; MAX_FRAME_LEN]) -> Option<usize> {
        // Each change is followed by another look, since what came in between raised no interrupt.
        while self.awaits_input == self.receive.has_used() {
            self.awaits_input = !self.awaits_input;
            self.receive.set_interrupts(self.awaits_input);
        }
        let (InBuf(buffer), written) = self.receive.get_buf()?;
        let len = written.saturating_sub(HEADER_LEN).min(MAX_FRAME_LEN);
        buffer.read(HEADER_LEN, &mut frame[..len]);
        self.receive.add(InBuf(buffer));
        Some(len)
    }

    fn transmit(&mut self, frame: &[u8]) -> bool {
        let buffer = self.free_buffer().or_else(|| {
            self.awaits_room = true;
            self.transmit.set_interrupts(true);
            self.free_buffer()
        });
        let Some(mut buffer) = buffer else { return false };
        if core::mem::take(&mut self.awaits_room) {
            self.transmit.set_interrupts(false);
        }
        buffer.write(HEADER_LEN, frame);
        self.transmit.add(OutBuf(buffer, HEADER_LEN + frame.len()));
        true
    }

    fn flush(&mut self) {
        let are_due = [self.transmit.prepare_kick(), self.receive.prepare_kick()];
        for ((_, is_due), _) in self.doorbells.0.iter().zip(are_due).filter(|(_, is_due)| *is_due) {
            is_due.store(true, SeqCst);
        }
    }
}
