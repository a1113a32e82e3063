//! virtio-console: a stream of bytes to and from the host, on the device's port 0 or 1.
//!
//! Each direction has a fixed set of buffers, and stops when they run out, so neither side can outrun
//! the other. QEMU keeps its half of that only for a `virtserialport`. For a `virtconsole` it drops
//! whatever its back end will not take at once.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_hal::io::DmaBuffer;
use escrow_sync::{PAGE_SIZE, SpinLock, WaitQueue};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::virtio::{InBuf, OutBuf, ProbeError, RequestQueue, VirtioPci, Virtqueue};

const BUFFERS: usize = 32;
const CONTROL_BUFFERS: usize = 8;

const F_MULTIPORT: u64 = 1 << 1;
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

pub struct VirtioConsole {
    incoming: SpinLock<Incoming>,
    outgoing: SpinLock<Outgoing>,
    events: Arc<WaitQueue>,
}

struct Incoming {
    queue: Virtqueue<InBuf>,
    /// The buffer being read, and what is left of it.
    current: Option<(DmaBuffer, Range<usize>)>,
}

struct Outgoing {
    queue: Virtqueue<OutBuf>,
    spare: Vec<DmaBuffer>,
}

/// Gives the device as many buffers as the queue takes.
fn fill(queue: &mut Virtqueue<InBuf>, buffer_size: usize) {
    while queue.has_room() {
        queue.add(InBuf(DmaBuffer::new(buffer_size)));
    }
    queue.kick();
}

impl Incoming {
    fn unread(&mut self) -> Option<&mut (DmaBuffer, Range<usize>)> {
        loop {
            match self.current.take_if(|(_, left)| Range::is_empty(left)) {
                Some((buffer, _)) => self.queue.add(InBuf(buffer)),
                None if self.current.is_some() => return self.current.as_mut(),
                None => {}
            }
            let (InBuf(buffer), written) = self.queue.get_buf()?;
            self.current = Some((buffer, 0..written.min(PAGE_SIZE)));
        }
    }
}

impl Outgoing {
    fn spare(&mut self) -> &mut Vec<DmaBuffer> {
        while let Some((OutBuf(buffer, _), _)) = self.queue.get_buf() {
            self.spare.push(buffer);
        }
        &mut self.spare
    }
}

impl Control {
    fn read(buffer: &DmaBuffer) -> Self {
        let mut message = Self::new_zeroed();
        buffer.read(0, message.as_mut_bytes());
        message
    }
}

impl VirtioConsole {
    pub(super) fn probe(mut transport: VirtioPci) -> Result<Self, ProbeError> {
        if transport.negotiate(F_MULTIPORT)? == 0 {
            let queues = (transport.queue(0, BUFFERS)?, transport.queue(1, BUFFERS)?);
            return Ok(Self::over(queues, transport.start()));
        }
        // Queues are set up before the device runs, and only then does it say which ports exist.
        let port_limit = transport.config::<u32>(PORT_LIMIT_AT)? as usize;
        let mut ports = Vec::new();
        for &queue in PORT_QUEUES.iter().take(port_limit) {
            ports.push((transport.queue(queue, BUFFERS)?, transport.queue(queue + 1, BUFFERS)?));
        }
        let mut notices = transport.queue(CONTROL_QUEUE, CONTROL_BUFFERS)?;
        let commands = transport.queue(CONTROL_QUEUE + 1, CONTROL_BUFFERS)?;
        let events = transport.start();
        let commands = RequestQueue::new(commands, events.clone());
        let announce = |port, event| {
            let message = DmaBuffer::from_bytes(Control { port, event, value: 1 }.as_bytes());
            commands.run_one(OutBuf(message, size_of::<Control>()));
        };

        // Nobody waits for a notice: QEMU lists its ports before it answers `DEVICE_READY`.
        notices.set_interrupts(false);
        fill(&mut notices, 64);
        announce(0, DEVICE_READY);
        let port = core::iter::from_fn(|| notices.get_buf())
            .map(|(InBuf(buffer), _)| Control::read(&buffer))
            .find(|notice| notice.event == PORT_ADDED && (notice.port as usize) < ports.len())
            .ok_or(ProbeError("a port numbered 0 or 1"))?
            .port;
        let console = Self::over(ports.swap_remove(port as usize), events);
        announce(port, PORT_READY);
        announce(port, PORT_OPEN);
        Ok(console)
    }

    fn over((mut receive, transmit): (Virtqueue<InBuf>, Virtqueue<OutBuf>), events: Arc<WaitQueue>) -> Self {
        fill(&mut receive, PAGE_SIZE);
        let spare = (0..BUFFERS).map(|_| DmaBuffer::new(PAGE_SIZE)).collect();
        Self {
            incoming: SpinLock::new(Incoming { queue: receive, current: None }),
            outgoing: SpinLock::new(Outgoing { queue: transmit, spare }),
            events,
        }
    }

    /// Takes what has arrived, and returns how much.
    pub fn try_read(&self, into: &mut [u8]) -> usize {
        let mut incoming = self.incoming.lock();
        let mut done = 0;
        while let Some((buffer, left)) = incoming.unread().filter(|_| done < into.len()) {
            let len = left.len().min(into.len() - done);
            buffer.read(left.start, &mut into[done..][..len]);
            left.start += len;
            done += len;
        }
        incoming.queue.kick();
        done
    }

    /// Sends what there is room for, and returns how much.
    pub fn try_write(&self, from: &[u8]) -> usize {
        let mut outgoing = self.outgoing.lock();
        let mut done = 0;
        for part in from.chunks(PAGE_SIZE) {
            let Some(mut buffer) = outgoing.spare().pop() else { break };
            buffer.write(0, part);
            outgoing.queue.add(OutBuf(buffer, part.len()));
            done += part.len();
        }
        outgoing.queue.kick();
        done
    }

    pub fn can_read(&self) -> bool {
        let mut incoming = self.incoming.lock();
        let has_bytes = incoming.unread().is_some();
        incoming.queue.kick();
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
