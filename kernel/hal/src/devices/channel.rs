//! virtio-serial: a stream of bytes to and from the host, on the device's port 0 or 1.
//!
//! Each direction has a fixed set of buffers, and stops when they run out, so neither side can outrun
//! the other. QEMU keeps its half of that only for a `virtserialport`. For a `virtconsole` it drops
//! whatever its back end will not take at once.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::{PAGE_SIZE, SpinLock, WaitQueue};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::requests::Requests;
use super::ring::{Chain, Ring};
use super::virtio::{Setup, SetupError};

const BUFFERS: usize = 32;
const CONTROL_BUFFERS: usize = 8;

const HAS_PORTS: u64 = 1 << 1;
const PORT_LIMIT_AT: usize = 4;
/// The receiving queues of ports 0 and 1, and of the control messages. Each sends on the next.
const PORT_QUEUES: [u16; 2] = [0, 4];
const CONTROL_QUEUE: u16 = 2;

const DEVICE_READY: u16 = 0;
const PORT_ADDED: u16 = 1;
const PORT_READY: u16 = 3;
const PORT_OPEN: u16 = 6;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Control {
    port: u32,
    event: u16,
    value: u16,
}

type Buffer = Vec<u8>;

pub struct HostChannel {
    incoming: SpinLock<Incoming>,
    outgoing: SpinLock<Outgoing>,
    events: Arc<WaitQueue>,
}

struct Incoming {
    ring: Ring<Buffer, BUFFERS>,
    /// The buffer being read, and what is left of it.
    current: Option<(Buffer, Range<usize>)>,
}

struct Outgoing {
    ring: Ring<Buffer, BUFFERS>,
    spare: Vec<Buffer>,
}

fn offer<const SIZE: usize>(ring: &mut Ring<Buffer, SIZE>, mut buffer: Buffer) {
    let chain = Chain::default().device_writes(buffer.as_mut_slice());
    // SAFETY: the ring owns the buffer until it is collected.
    unsafe { ring.submit(chain, buffer) }
}

impl Incoming {
    fn unread(&mut self) -> Option<&mut (Buffer, Range<usize>)> {
        loop {
            match self.current.take_if(|(_, left)| Range::is_empty(left)) {
                Some((buffer, _)) => offer(&mut self.ring, buffer),
                None if self.current.is_some() => return self.current.as_mut(),
                None => {}
            }
            let (buffer, written) = self.ring.collect()?;
            self.current = Some((buffer, 0..written.min(PAGE_SIZE)));
        }
    }
}

impl Outgoing {
    fn spare(&mut self) -> &mut Vec<Buffer> {
        while let Some((buffer, _)) = self.ring.collect() {
            self.spare.push(buffer);
        }
        &mut self.spare
    }
}

impl HostChannel {
    pub(super) fn new(mut setup: Setup) -> Result<Self, SetupError> {
        if setup.negotiate(HAS_PORTS)? == 0 {
            let rings = (setup.ring(0)?, setup.ring(1)?);
            return Ok(Self::over(rings, setup.finish()));
        }
        // Queues are set up before the device runs, and only then does it say which ports exist.
        let port_limit = setup.config::<u32>(PORT_LIMIT_AT)? as usize;
        let mut ports = Vec::new();
        for &queue in PORT_QUEUES.iter().take(port_limit) {
            ports.push((setup.ring(queue)?, setup.ring(queue + 1)?));
        }
        let mut notices = setup.ring::<Buffer, CONTROL_BUFFERS>(CONTROL_QUEUE)?;
        let commands = setup.ring::<u64, CONTROL_BUFFERS>(CONTROL_QUEUE + 1)?;
        let events = setup.finish();
        let commands = Requests::new(commands, events.clone());
        let announce = |port, event| {
            let message = Control { port, event, value: 1 };
            // SAFETY: the message outlives the request.
            unsafe { commands.run([Chain::default().device_reads(message.as_bytes())]) };
        };

        (0..CONTROL_BUFFERS).for_each(|_| offer(&mut notices, vec![0; 64]));
        notices.notify();
        // QEMU lists its ports before it answers this.
        announce(0, DEVICE_READY);
        let port = core::iter::from_fn(|| notices.collect())
            .filter_map(|(buffer, _)| Some(Control::read_from_prefix(&buffer).ok()?.0))
            .find(|notice| notice.event == PORT_ADDED && (notice.port as usize) < ports.len())
            .ok_or(SetupError::Lacks("a port numbered 0 or 1"))?
            .port;
        let channel = Self::over(ports.swap_remove(port as usize), events);
        announce(port, PORT_READY);
        announce(port, PORT_OPEN);
        Ok(channel)
    }

    fn over(
        (mut receive, send): (Ring<Buffer, BUFFERS>, Ring<Buffer, BUFFERS>),
        events: Arc<WaitQueue>,
    ) -> Self {
        (0..BUFFERS).for_each(|_| offer(&mut receive, vec![0; PAGE_SIZE]));
        receive.notify();
        let spare = (0..BUFFERS).map(|_| Vec::with_capacity(PAGE_SIZE)).collect();
        Self {
            incoming: SpinLock::new(Incoming { ring: receive, current: None }),
            outgoing: SpinLock::new(Outgoing { ring: send, spare }),
            events,
        }
    }

    /// Takes what has arrived, and returns how much.
    pub fn try_read(&self, into: &mut [u8]) -> usize {
        let mut incoming = self.incoming.lock();
        let mut done = 0;
        while let Some((buffer, left)) = incoming.unread().filter(|_| done < into.len()) {
            let len = left.len().min(into.len() - done);
            into[done..][..len].copy_from_slice(&buffer[left.start..][..len]);
            left.start += len;
            done += len;
        }
        incoming.ring.notify();
        done
    }

    /// Sends what there is room for, and returns how much.
    pub fn try_write(&self, from: &[u8]) -> usize {
        let mut outgoing = self.outgoing.lock();
        let mut done = 0;
        for part in from.chunks(PAGE_SIZE) {
            let Some(mut buffer) = outgoing.spare().pop() else { break };
            buffer.clear();
            buffer.extend_from_slice(part);
            let chain = Chain::default().device_reads(buffer.as_slice());
            // SAFETY: the ring owns the buffer until it is collected.
            unsafe { outgoing.ring.submit(chain, buffer) };
            done += part.len();
        }
        outgoing.ring.notify();
        done
    }

    pub fn can_read(&self) -> bool {
        let mut incoming = self.incoming.lock();
        let has_bytes = incoming.unread().is_some();
        incoming.ring.notify();
        has_bytes
    }

    pub fn can_write(&self) -> bool {
        !self.outgoing.lock().spare().is_empty()
    }

    /// Sleeps until the host has taken everything written.
    pub fn drain(&self) {
        self.events.wait(|| (self.outgoing.lock().spare().len() == BUFFERS).then_some(()));
    }

    /// Woken when [`can_read`](Self::can_read) or [`can_write`](Self::can_write) may have become true.
    pub fn events(&self) -> &WaitQueue {
        &self.events
    }
}
