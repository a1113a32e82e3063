//! A split virtqueue that remembers what it has lent to the device, so that anyone can collect the results.
//!
//! Each chain takes one slot, which points to a table of its buffers. Buffers are known only by address: they may
//! be shared pages, which no Rust reference may cover, and the queue of `virtio-drivers` takes slices.

use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering::SeqCst, fence};

use escrow_sync::PAGE_SIZE;

use crate::memory::frames::{self, Reserve};
use crate::memory::{direct, kernel_space};

// Flags of a descriptor.
const HAS_NEXT: u16 = 1;
const DEVICE_WRITES: u16 = 2;
const INDIRECT: u16 = 4;
/// A flag of the used ring.
const NO_NOTIFY: u16 = 1;

#[derive(Clone, Copy)]
#[repr(C, align(16))]
struct Descriptor {
    address: u64,
    len: u32,
    flags: u16,
    next: u16,
}

#[repr(C)]
struct Used {
    slot: u32,
    written: u32,
}

/// The available ring, or the used one. One side writes each, so they keep to their own lines.
#[repr(C, align(64))]
struct Area<E, const SIZE: usize> {
    flags: u16,
    index: u16,
    entries: [E; SIZE],
    event: u16,
}

/// The frame that the device shares. It is only ever reached through volatile accesses.
#[repr(C)]
struct Shared<const SIZE: usize> {
    descriptors: [Descriptor; SIZE],
    available: Area<u16, SIZE>,
    used: Area<Used, SIZE>,
}

fn physical(address: usize) -> u64 {
    kernel_space::physical(address as u64).expect("buffers are in kernel memory")
}

/// The buffers of one request: those that the device reads, then those that it writes. None crosses a
/// page boundary, so each is physically contiguous.
#[derive(Default)]
pub struct Chain(Vec<Descriptor>);

impl Chain {
    pub fn device_reads(self, buffer: *const [u8]) -> Self {
        assert!(self.0.last().is_none_or(|last| last.flags & DEVICE_WRITES == 0), "reads come first");
        self.with(buffer, 0)
    }

    pub fn device_writes(self, buffer: *mut [u8]) -> Self {
        self.with(buffer, DEVICE_WRITES)
    }

    /// Leaves out the last buffers, until `segments` are left.
    pub fn truncated(mut self, segments: usize) -> Self {
        self.0.truncate(segments);
        self
    }

    fn with(mut self, buffer: *const [u8], flags: u16) -> Self {
        let mut start = buffer.cast::<u8>().expose_provenance();
        let end = start + buffer.len();
        while start < end {
            let len = (end - start).min(PAGE_SIZE - start % PAGE_SIZE);
            let (address, next) = (physical(start), self.0.len() as u16 + 1);
            self.0.push(Descriptor { address, len: len as u32, flags: flags | HAS_NEXT, next });
            start += len;
        }
        self
    }

    /// Ends the chain, and gives the descriptor that stands for all of it.
    fn seal(&mut self) -> Descriptor {
        self.0.last_mut().expect("a chain has a buffer").flags &= !HAS_NEXT;
        if let [only] = self.0[..] {
            return only;
        }
        let (start, len) = (self.0.as_ptr().expose_provenance(), size_of_val(&self.0[..]));
        let address = physical(start);
        assert_eq!(physical(start + len - 1), address + len as u64 - 1, "small blocks are contiguous");
        Descriptor { address, len: len as u32, flags: INDIRECT, next: 0 }
    }
}

/// Tells the device to look at a queue, in one write where the transport would take three accesses.
pub struct Doorbell {
    register: NonNull<u16>,
    queue: u16,
}

impl Doorbell {
    /// # Safety
    /// `register` is the notification register of `queue`, mapped for good.
    pub unsafe fn new(register: NonNull<u16>, queue: u16) -> Self {
        Self { register, queue }
    }
}

/// It holds up to `SIZE` chains of up to `SIZE` buffers, each with a `T` that comes back with it.
/// The device may use it for ever, so dropping it frees nothing that the device knows of.
pub struct Ring<T, const SIZE: usize> {
    frame: u64,
    /// By slot.
    lent: ManuallyDrop<Vec<Option<(Chain, T)>>>,
    free_slots: Vec<u16>,
    submitted: u16,
    collected: u16,
    doorbell: Doorbell,
    has_news: bool,
}

// SAFETY: the doorbell is mapped on every CPU.
unsafe impl<T: Send, const SIZE: usize> Send for Ring<T, SIZE> {}

impl<T, const SIZE: usize> Ring<T, SIZE> {
    /// `None` if there is no memory.
    pub fn new(doorbell: Doorbell) -> Option<Self> {
        const { assert!(SIZE.is_power_of_two() && size_of::<Shared<SIZE>>() <= PAGE_SIZE) };
        Some(Self {
            frame: frames::allocate_zeroed(Reserve::Use).ok()?,
            lent: ManuallyDrop::new((0..SIZE).map(|_| None).collect()),
            free_slots: (0..SIZE as u16).collect(),
            submitted: 0,
            collected: 0,
            doorbell,
            has_news: false,
        })
    }

    /// The physical addresses of the descriptors, the available ring and the used ring.
    pub fn areas(&self) -> [u64; 3] {
        use core::mem::offset_of;
        [0, offset_of!(Shared<SIZE>, available), offset_of!(Shared<SIZE>, used)]
            .map(|at| self.frame + at as u64)
    }

    fn shared(&self) -> *mut Shared<SIZE> {
        direct(self.frame)
    }

    pub fn has_room(&self) -> bool {
        !self.free_slots.is_empty()
    }

    /// Panics if there is no room, or if the chain is empty or too long.
    ///
    /// # Safety
    /// The buffers stay valid, and are left to the device, until `collect` returns `tag`.
    pub unsafe fn submit(&mut self, mut chain: Chain, tag: T) {
        assert!(chain.0.len() <= SIZE, "the chain fits in the ring");
        let (shared, slot) = (self.shared(), self.free_slots.pop().expect("the ring has room"));
        let (descriptor, entry) = (chain.seal(), usize::from(self.submitted) % SIZE);
        self.lent[usize::from(slot)] = Some((chain, tag));
        self.submitted = self.submitted.wrapping_add(1);
        // SAFETY: the frame is the ring's own, and the device reads neither entry before the new index.
        unsafe {
            (&raw mut (*shared).descriptors[usize::from(slot)]).write_volatile(descriptor);
            (&raw mut (*shared).available.entries[entry]).write_volatile(slot);
            fence(SeqCst);
            (&raw mut (*shared).available.index).write_volatile(self.submitted);
        }
        self.has_news = true;
    }

    /// Tells the device of what has been submitted, unless it is looking already.
    pub fn notify(&mut self) {
        if core::mem::take(&mut self.has_news) {
            // The device must see the new index before we see its wish not to be told.
            fence(SeqCst);
            // SAFETY: the frame is the ring's own, and this is the queue's register.
            unsafe {
                if (&raw const (*self.shared()).used.flags).read_volatile() & NO_NOTIFY == 0 {
                    self.doorbell.register.write_volatile(self.doorbell.queue);
                }
            }
        }
    }

    /// A finished chain's tag, and how many bytes the device wrote.
    pub fn collect(&mut self) -> Option<(T, usize)> {
        let shared = self.shared();
        // SAFETY: the frame is the ring's own, and the device has finished the entries before its index.
        let Used { slot, written } = unsafe {
            if (&raw const (*shared).used.index).read_volatile() == self.collected {
                return None;
            }
            fence(SeqCst);
            (&raw const (*shared).used.entries[usize::from(self.collected) % SIZE]).read_volatile()
        };
        let (_, tag) = self.lent.get_mut(slot as usize)?.take()?;
        self.collected = self.collected.wrapping_add(1);
        self.free_slots.push(slot as u16);
        Some((tag, written as usize))
    }
}
