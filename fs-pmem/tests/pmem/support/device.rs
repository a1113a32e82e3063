//! Persistent memory that records what is done to it, and by which thread.

use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, ThreadId};

use escrow_fs_api::PersistentMemory;
use escrow_sync::PAGE_SIZE;

/// The contents of a device. Cheap to clone.
#[derive(Clone, PartialEq)]
pub struct Image(pub Vec<Arc<[u8; PAGE_SIZE]>>);

impl Image {
    pub fn filled(size: u64, byte: u8) -> Self {
        Self(std::iter::repeat_n(Arc::new([byte; PAGE_SIZE]), size as usize / PAGE_SIZE).collect())
    }

    /// The bytes are within one page.
    pub fn bytes(&self, offset: u64, len: usize) -> &[u8] {
        &self.0[offset as usize / PAGE_SIZE][offset as usize % PAGE_SIZE..][..len]
    }

    pub fn bytes_mut(&mut self, offset: u64, len: usize) -> &mut [u8] {
        &mut Arc::make_mut(&mut self.0[offset as usize / PAGE_SIZE])[offset as usize % PAGE_SIZE..][..len]
    }
}

#[derive(Clone)]
pub enum Event {
    FileSystem(u64, Vec<u8>),
    Flush(ThreadId, Range<u64>),
    Fence(ThreadId),
}

type Hook = Box<dyn Fn() + Send + Sync>;

pub struct Disk {
    /// As the caches show it, and the events if they are recorded.
    state: Mutex<(Image, Option<Vec<Event>>)>,
    /// Runs before each fence.
    pub on_fence: OnceLock<Hook>,
}

impl Disk {
    pub fn new(image: &Image) -> Arc<Self> {
        Arc::new(Self { state: Mutex::new((image.clone(), None)), on_fence: OnceLock::new() })
    }

    pub fn recording(image: &Image) -> Arc<Self> {
        Arc::new(Self { state: Mutex::new((image.clone(), Some(Vec::new()))), on_fence: OnceLock::new() })
    }

    pub fn image(&self) -> Image {
        self.state.lock().unwrap().0.clone()
    }

    pub fn events(&self) -> Vec<Event> {
        self.state.lock().unwrap().1.clone().unwrap()
    }

    /// The number of events so far, which serves as a clock.
    pub fn now(&self) -> usize {
        self.state.lock().unwrap().1.as_ref().unwrap().len()
    }

    fn record(&self, event: Event) {
        self.state.lock().unwrap().1.iter_mut().for_each(|events| events.push(event.clone()));
    }
}

impl PersistentMemory for Disk {
    fn size(&self) -> u64 {
        (self.state.lock().unwrap().0.0.len() * PAGE_SIZE) as u64
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        into.copy_from_slice(self.state.lock().unwrap().0.bytes(offset, into.len()));
    }

    fn write(&self, offset: u64, from: &[u8]) {
        let (image, events) = &mut *self.state.lock().unwrap();
        allocation_counter::opt_out(|| image.bytes_mut(offset, from.len()).copy_from_slice(from));
        events.iter_mut().for_each(|events| events.push(Event::FileSystem(offset, from.into())));
    }

    fn flush(&self, bytes: Range<u64>) {
        self.record(Event::Flush(thread::current().id(), bytes));
    }

    fn fence(&self) {
        self.on_fence.get().inspect(|hook| hook());
        self.record(Event::Fence(thread::current().id()));
    }
}
