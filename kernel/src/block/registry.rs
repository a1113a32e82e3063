//! The list of block devices, and news of its changes.
//!
//! A change may come where nothing can sleep, such as the last close of a loop device. So news waits in a queue.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Device;
use escrow_sync::{Mutex, SpinLock};

use super::Bdev;
use crate::Result;

/// For persistent memory, and for the partitions that their disks have no minor for.
const EXTENDED_MAJOR: u32 = 259;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Add,
    Remove,
    /// Its medium, size or partition table is another.
    Change,
}

type Listener = fn(&Bdev, Event);

static ALL: SpinLock<Vec<Arc<Bdev>>> = SpinLock::new(Vec::new());
static NEWS: SpinLock<VecDeque<(Arc<Bdev>, Event)>> = SpinLock::new(VecDeque::new());
/// Held while they are told, which keeps the news in order.
static LISTENERS: Mutex<Vec<Listener>> = Mutex::new(Vec::new());
/// Held while a device is added, set up or removed.
static RECONFIGURING: Mutex<()> = Mutex::new(());

/// A disk comes before its partitions.
pub fn all() -> Vec<Arc<Bdev>> {
    ALL.lock().clone()
}

pub fn lookup(number: Device) -> Result<Arc<Bdev>> {
    ALL.lock().iter().find(|known| known.number == number).cloned().ok_or(Errno::ENXIO)
}

/// `listener` hears of each later change, in order. It may sleep, but must not change a device.
pub fn listen(listener: Listener) {
    LISTENERS.lock().push(listener);
}

/// Makes one change to the devices at a time, and returns once the listeners know of it.
pub(super) fn reconfigure<R>(change: impl FnOnce() -> R) -> R {
    let result = (RECONFIGURING.lock(), change()).1;
    announce();
    result
}

pub(super) fn announce() {
    let listeners = LISTENERS.lock();
    let next = || NEWS.lock().pop_front();
    while let Some((device, event)) = next() {
        listeners.iter().for_each(|listener| listener(&device, event));
    }
}

pub(super) fn note(device: Arc<Bdev>, event: Event) {
    NEWS.lock().push_back((device, event));
}

pub(super) fn add(device: Bdev) -> Arc<Bdev> {
    let device = Arc::new(device);
    ALL.lock().push(device.clone());
    note(device.clone(), Event::Add);
    device
}

pub(super) fn remove(is_chosen: impl Fn(&Bdev) -> bool) {
    let removed: Vec<_> = ALL.lock().extract_if(.., |known| is_chosen(known)).collect();
    removed.into_iter().for_each(|device| note(device, Event::Remove));
}

pub(super) fn is_listed(device: &Arc<Bdev>) -> bool {
    ALL.lock().iter().any(|known| Arc::ptr_eq(known, device))
}

pub(super) fn free_extended_number() -> Device {
    let mut taken: Vec<_> =
        all().iter().map(|it| it.number).filter(|it| it.major == EXTENDED_MAJOR).collect();
    taken.sort_unstable_by_key(|number| number.minor);
    let minor = (0..).zip(&taken).take_while(|(minor, number)| *minor == number.minor).count() as u32;
    Device { major: EXTENDED_MAJOR, minor }
}
