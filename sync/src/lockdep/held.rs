//! The locks that the running thread holds. It allocates nothing, since the heap takes locks too.

use super::graph::ClassId;

const MAX_CLASSES_HELD: usize = 32;

/// One entry for each class, since a commit may hold the locks of thousands of inodes.
#[derive(Default)]
pub struct Record {
    entries: [Option<Entry>; MAX_CLASSES_HELD],
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub class: ClassId,
    count: u32,
    /// The address of one of the locks, or 0 once that one is released.
    pub address: usize,
}

/// Leaves the record when it is dropped. Locks may be released in any order.
pub struct Entered {
    class: ClassId,
    address: usize,
}

impl Record {
    const EMPTY: Self = Self { entries: [None; MAX_CLASSES_HELD] };

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().map_while(Option::as_ref)
    }
}

pub fn enter(class: ClassId, address: usize) -> Entered {
    with(|record| {
        let slot = record.entries.iter_mut().find(|slot| slot.is_none_or(|entry| entry.class == class));
        let slot = slot.expect("no thread holds locks of that many classes");
        slot.get_or_insert(Entry { class, count: 0, address }).count += 1;
    });
    Entered { class, address }
}

impl Drop for Entered {
    fn drop(&mut self) {
        with(|record| {
            let mut entries = record.entries.iter_mut().map_while(Option::as_mut).enumerate();
            let (index, entry) = entries
                .find(|(_, entry)| entry.class == self.class)
                .expect("a lock is released by the thread that took it");
            entry.count -= 1;
            if entry.count == 0 {
                let last = index + entries.count();
                record.entries.swap(index, last);
                record.entries[last] = None;
            } else if entry.address == self.address {
                entry.address = 0;
            }
        });
    }
}

/// The record is the CPU's while the thread runs, and on the thread's stack while it does not.
#[cfg(target_os = "none")]
pub fn with<R>(work: impl FnOnce(&mut Record) -> R) -> R {
    use spin::mutex::SpinMutex;
    static RECORDS: [SpinMutex<Record>; 64] = [const { SpinMutex::new(Record::EMPTY) }; 64];
    work(&mut RECORDS[crate::machine::cpu()].lock())
}

#[cfg(not(target_os = "none"))]
pub fn with<R>(work: impl FnOnce(&mut Record) -> R) -> R {
    use core::cell::RefCell;
    std::thread_local!(static RECORD: RefCell<Record> = const { RefCell::new(Record::EMPTY) });
    RECORD.with_borrow_mut(work)
}
