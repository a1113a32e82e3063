//! A split virtqueue.
//!
//! The queue owns each request until the device has used it, and a request can lend only memory that it owns. So the
//! device is never given memory that has been freed. A request takes one descriptor, which is indirect if need be.

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence, fence};

use escrow_hal::io::{DmaBuffer, DmaSlice, IoMem};
use zerocopy::{Immutable, IntoBytes};

const DESC_F_NEXT: u16 = 1;
const DESC_F_WRITE: u16 = 2;
const DESC_F_INDIRECT: u16 = 4;
const AVAIL_F_NO_INTERRUPT: u16 = 1;
const USED_F_NO_NOTIFY: u16 = 1;

// The available ring and the used ring each have these, and then 16 bits for a feature that is not negotiated.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
/// A descriptor's number.
const AVAIL_ENTRY: usize = 2;
/// A descriptor's number, and how many bytes the device wrote.
const USED_ENTRY: usize = 8;

#[derive(Clone, Copy, IntoBytes, Immutable)]
#[repr(C)]
struct Descriptor {
    address: u64,
    len: u32,
    flags: u16,
    next: u16,
}

/// The owner of the buffers of one request.
pub trait Request {
    /// Names at least one buffer, and no more than the queue's size.
    fn lend<'a>(&'a self, chain: &mut Chain<'a>);
}

/// One buffer for the device to fill.
pub struct InBuf(pub DmaBuffer);

/// One buffer, and how much of it the device is to read.
pub struct OutBuf(pub DmaBuffer, pub usize);

impl Request for InBuf {
    fn lend<'a>(&'a self, chain: &mut Chain<'a>) {
        chain.device_writes(self.0.slice(0..self.0.size()));
    }
}

impl Request for OutBuf {
    fn lend<'a>(&'a self, chain: &mut Chain<'a>) {
        chain.device_reads(self.0.slice(0..self.1));
    }
}

/// A request's buffers: those that the device reads, then those that it writes.
pub struct Chain<'a>(Vec<Descriptor>, PhantomData<DmaSlice<'a>>);

impl<'a> Chain<'a> {
    pub fn device_reads(&mut self, buffer: DmaSlice<'a>) {
        assert!(self.0.last().is_none_or(|last| last.flags & DESC_F_WRITE == 0), "reads come first");
        self.push(buffer, 0);
    }

    pub fn device_writes(&mut self, buffer: DmaSlice<'a>) {
        self.push(buffer, DESC_F_WRITE);
    }

    fn push(&mut self, buffer: DmaSlice<'a>, flags: u16) {
        let next = self.0.len() as u16;
        if let Some(last) = self.0.last_mut() {
            (last.flags, last.next) = (last.flags | DESC_F_NEXT, next);
        }
        self.0.push(Descriptor::new(buffer, flags));
    }
}

impl Descriptor {
    fn new(buffer: DmaSlice<'_>, flags: u16) -> Self {
        Self { address: buffer.address(), len: buffer.size() as u32, flags, next: 0 }
    }
}

/// What the device knows the addresses of.
struct Lent<R> {
    descriptors: DmaBuffer,
    available: DmaBuffer,
    used: DmaBuffer,
    /// By descriptor, each with its indirect table.
    requests: Vec<Option<(R, Option<DmaBuffer>)>>,
}

pub struct Virtqueue<R> {
    /// The device is never reset, so this is never freed.
    lent: ManuallyDrop<Lent<R>>,
    free_descriptors: Vec<u16>,
    /// Empty. It is kept for its capacity.
    scratch: Vec<Descriptor>,
    next_available: u16,
    next_used: u16,
    needs_kick: bool,
    pub doorbell: Doorbell,
}

/// Tells the device to look at a queue. The write may take long, since an emulator has to stop and act on it.
#[derive(Clone, Copy)]
pub struct Doorbell {
    register: IoMem,
    queue: u16,
}

impl Doorbell {
    pub fn ring(&self) {
        self.register.write(0, self.queue);
    }
}

impl<R: Request> Virtqueue<R> {
    pub(super) fn new(index: u16, size: usize, doorbell: IoMem) -> Self {
        assert!(size.is_power_of_two());
        let ring = |entry| DmaBuffer::new(ENTRIES + size * entry + size_of::<u16>());
        Self {
            lent: ManuallyDrop::new(Lent {
                descriptors: DmaBuffer::new(size * size_of::<Descriptor>()),
                available: ring(AVAIL_ENTRY),
                used: ring(USED_ENTRY),
                requests: (0..size).map(|_| None).collect(),
            }),
            free_descriptors: (0..size as u16).collect(),
            scratch: Vec::new(),
            next_available: 0,
            next_used: 0,
            needs_kick: false,
            doorbell: Doorbell { register: doorbell, queue: index },
        }
    }

    /// Of the descriptors, the available ring and the used ring.
    pub(super) fn addresses(&self) -> [u64; 3] {
        let Lent { descriptors, available, used, .. } = &*self.lent;
        [descriptors, available, used].map(|area| area.slice(0..area.size()).address())
    }

    fn entry(&self, count: u16, entry_size: usize) -> usize {
        ENTRIES + (usize::from(count) & (self.lent.requests.len() - 1)) * entry_size
    }

    pub fn has_room(&self) -> bool {
        !self.free_descriptors.is_empty()
    }

    /// Offers a request, which the device may not notice before a [`kick`](Self::kick). Panics if there is no room.
    pub fn add(&mut self, request: R) {
        let number = self.free_descriptors.pop().expect("the queue has room");
        let mut chain = Chain(mem::take(&mut self.scratch), PhantomData);
        request.lend(&mut chain);
        self.scratch = chain.0;
        assert!((1..=self.lent.requests.len()).contains(&self.scratch.len()), "the chain fits in the queue");
        let table = (self.scratch.len() > 1).then(|| DmaBuffer::from_bytes(self.scratch.as_bytes()));
        let descriptor = match &table {
            Some(table) => Descriptor::new(table.slice(0..table.size()), DESC_F_INDIRECT),
            None => self.scratch[0],
        };
        self.scratch.clear();

        let (entry, lent) = (self.entry(self.next_available, AVAIL_ENTRY), &mut *self.lent);
        lent.requests[usize::from(number)] = Some((request, table));
        lent.descriptors.write(usize::from(number) * size_of::<Descriptor>(), descriptor.as_bytes());
        lent.available.write_once(entry, number);
        self.next_available = self.next_available.wrapping_add(1);
        // The device reads none of it before the new index, and x86 keeps stores in order.
        compiler_fence(SeqCst);
        lent.available.write_once(INDEX, self.next_available);
        self.needs_kick = true;
    }

    /// Tells the device of all that has been added, unless it is looking already.
    pub fn kick(&mut self) {
        if self.prepare_kick() {
            self.doorbell.ring();
        }
    }

    /// The first half of that: whether the doorbell must be rung.
    pub fn prepare_kick(&mut self) -> bool {
        mem::take(&mut self.needs_kick) && {
            // The device must see the new index before we see its wish not to be told.
            fence(SeqCst);
            self.lent.used.read_once::<u16>(FLAGS) & USED_F_NO_NOTIFY == 0
        }
    }

    /// Asks the device to interrupt for this queue, or not to. What it used meanwhile raises no interrupt later, so
    /// whoever turns them on looks at the queue once more before sleeping.
    pub fn set_interrupts(&mut self, are_wanted: bool) {
        self.lent.available.write_once(FLAGS, if are_wanted { 0 } else { AVAIL_F_NO_INTERRUPT });
        // The device must see the flag before we see its index.
        fence(SeqCst);
    }

    pub fn has_used(&self) -> bool {
        self.lent.used.read_once::<u16>(INDEX) != self.next_used
    }

    /// A request that the device has used, and how many bytes it claims to have written.
    pub fn get_buf(&mut self) -> Option<(R, usize)> {
        if !self.has_used() {
            return None;
        }
        // The device finished the entry before the index, and x86 keeps loads in order.
        compiler_fence(SeqCst);
        let entry = self.entry(self.next_used, USED_ENTRY);
        let [number, written] = [entry, entry + 4].map(|at| self.lent.used.read_once::<u32>(at) as usize);
        let (request, _) = self.lent.requests.get_mut(number)?.take()?;
        self.next_used = self.next_used.wrapping_add(1);
        self.free_descriptors.push(number as u16);
        Some((request, written))
    }
}
