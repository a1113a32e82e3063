//! A virtqueue that remembers what it has lent to the device, so that anyone can collect the results.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use core::sync::atomic::{Ordering::SeqCst, fence};

use escrow_sync::PAGE_SIZE;
use virtio_drivers::queue::VirtQueue;

use super::virtio::Dma;

/// The buffers of one request: those that the device reads, then those that it writes. None crosses a
/// page boundary, so each is physically contiguous.
#[derive(Default)]
pub struct Chain {
    readable: Vec<*mut [u8]>,
    writable: Vec<*mut [u8]>,
}

// SAFETY: a chain is only addresses. Whoever submits it answers for the memory.
unsafe impl Send for Chain {}

fn split(list: &mut Vec<*mut [u8]>, buffer: *mut [u8]) {
    let (mut start, mut left) = (buffer.cast::<u8>(), buffer.len());
    while left > 0 {
        let len = left.min(PAGE_SIZE - start.addr() % PAGE_SIZE);
        list.push(ptr::slice_from_raw_parts_mut(start, len));
        (start, left) = (start.wrapping_add(len), left - len);
    }
}

impl Chain {
    pub fn device_reads(mut self, buffer: *const [u8]) -> Self {
        split(&mut self.readable, buffer.cast_mut());
        self
    }

    pub fn device_writes(mut self, buffer: *mut [u8]) -> Self {
        split(&mut self.writable, buffer);
        self
    }

    /// Leaves out the last writable buffers, until `segments` are left in all.
    pub fn truncated(mut self, segments: usize) -> Self {
        self.writable.truncate(segments.saturating_sub(self.readable.len()));
        self
    }

    /// The form that the queue takes. It uses only the addresses and lengths.
    ///
    /// # Safety
    /// The buffers are live.
    unsafe fn as_slices<'a>(&mut self) -> (&'a [&'a [u8]], &'a mut [&'a mut [u8]]) {
        // SAFETY: a reference to a slice has the layout of a pointer to it.
        unsafe {
            (
                &*(ptr::from_ref(&self.readable[..]) as *const [&[u8]]),
                &mut *(ptr::from_mut(&mut self.writable[..]) as *mut [&mut [u8]]),
            )
        }
    }
}

/// Tells the device to look at a queue, in one write where the transport would take three accesses.
pub struct Doorbell {
    register: NonNull<u16>,
    queue: u16,
}

// SAFETY: the register is mapped on every CPU.
unsafe impl Send for Doorbell {}

impl Doorbell {
    /// # Safety
    /// `register` is the notification register of `queue`, mapped for good.
    pub unsafe fn new(register: NonNull<u16>, queue: u16) -> Self {
        Self { register, queue }
    }
}

/// It holds up to `SIZE` chains of up to `SIZE` buffers, each with a `T` that comes back with it.
/// The device may use it for ever, so dropping it frees nothing.
pub struct Ring<T, const SIZE: usize> {
    queue: ManuallyDrop<Box<VirtQueue<Dma, SIZE>>>,
    /// By the queue's token.
    lent: ManuallyDrop<Vec<Option<(Chain, T)>>>,
    doorbell: Doorbell,
    has_news: bool,
}

impl<T, const SIZE: usize> Ring<T, SIZE> {
    pub fn new(queue: VirtQueue<Dma, SIZE>, doorbell: Doorbell) -> Self {
        let lent = ManuallyDrop::new((0..SIZE).map(|_| None).collect());
        Self { queue: ManuallyDrop::new(Box::new(queue)), lent, doorbell, has_news: false }
    }

    pub fn has_room(&self) -> bool {
        self.queue.available_desc() > 0
    }

    /// Panics if there is no room, or if the chain is empty or too long.
    ///
    /// # Safety
    /// The buffers stay valid, and are left to the device, until `collect` returns `tag`.
    pub unsafe fn submit(&mut self, mut chain: Chain, tag: T) {
        // SAFETY: the caller's promise.
        let token = unsafe {
            let (readable, writable) = chain.as_slices();
            self.queue.add(readable, writable).expect("the chain fits in the ring")
        };
        self.lent[usize::from(token)] = Some((chain, tag));
        self.has_news = true;
    }

    /// Tells the device of what has been submitted, unless it is looking already.
    pub fn notify(&mut self) {
        if core::mem::take(&mut self.has_news) {
            // The device must see the new index before we see its wish not to be told.
            fence(SeqCst);
            if self.queue.should_notify() {
                // SAFETY: this is the queue's register.
                unsafe { self.doorbell.register.write_volatile(self.doorbell.queue) };
            }
        }
    }

    /// A finished chain's tag, and how many bytes the device wrote.
    pub fn collect(&mut self) -> Option<(T, usize)> {
        let token = self.queue.peek_used()?;
        let (mut chain, tag) = self.lent.get_mut(usize::from(token))?.take()?;
        // SAFETY: these are the buffers that were submitted with this token.
        let written = unsafe {
            let (readable, writable) = chain.as_slices();
            self.queue.pop_used(token, readable, writable).ok()?
        };
        Some((tag, written as usize))
    }
}
