//! Listing a directory that is too large to have a dentry in memory for each name.
//!
//! Such a listing goes in the order of the names' hashes, which are its positions. It reads the whole directory
//! for each *window* of the next names that fit in memory. A window shows the names that existed when it was
//! read, less those known to have gone since. Reclaim may drop it, and it is then read again.

use alloc::collections::{BinaryHeap, VecDeque};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cmp::Ordering;
use core::ops::{ControlFlow, Range};

use escrow_sync::{Ref, SpinLock, Weak, cond_resched, memory};
use escrow_txn::{Call, Error, Result, Transaction, TxId};

use super::{Cursor, Directory};
use crate::{Inode, Listed, Position, Vfs};

/// The positions of such a listing start here, above any rank on a list.
pub(crate) const FIRST_HASHED_POSITION: u64 = 1 << 62;
const END: u64 = 1 << 63;
/// A window takes at most one part in this many of memory.
const WINDOW_SHARE: usize = 32;
const MAX_WINDOWS: usize = 4;

struct Window {
    reader: Weak<Position>,
    transaction: Option<TxId>,
    positions: Range<u64>,
    /// By position.
    names: Vec<ByPosition>,
}

/// The newest last.
#[derive(Default)]
pub(crate) struct Windows(SpinLock<VecDeque<Arc<Window>>>);

struct ByPosition(Listed);

impl ByPosition {
    /// Its share of a vector that doubles, and its name.
    fn bytes(name: &[u8]) -> usize {
        2 * size_of::<Self>() + 32 + name.len()
    }
}

impl PartialEq for ByPosition {
    fn eq(&self, other: &Self) -> bool {
        self.0.position == other.0.position
    }
}

impl Eq for ByPosition {}

impl PartialOrd for ByPosition {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for ByPosition {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.position.cmp(&other.0.position)
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.names.drain(..).for_each(|_| cond_resched());
    }
}

impl Windows {
    pub fn clear(&self) {
        let _dropped_unlocked = core::mem::take(&mut *self.0.lock());
    }

    fn find(&self, is_wanted: impl Fn(&Window) -> bool) -> Option<Arc<Window>> {
        self.0.lock().iter().find(|window| is_wanted(window)).cloned()
    }

    fn add(&self, window: Arc<Window>) {
        let mut windows = self.0.lock();
        let replaced = windows.iter().position(|old| old.reader.ptr_eq(&window.reader));
        let old =
            replaced.or((windows.len() == MAX_WINDOWS).then_some(0)).and_then(|index| windows.remove(index));
        windows.push_back(window);
        drop((windows, old));
    }
}

/// The names with the lowest positions in a range, which narrows as they outgrow `room`.
struct Lowest {
    positions: Range<u64>,
    names: BinaryHeap<ByPosition>,
    room: usize,
    bytes: usize,
}

impl Lowest {
    fn add(&mut self, listed: Listed) {
        self.bytes += ByPosition::bytes(&listed.name);
        self.names.push(ByPosition(listed));
        while self.bytes > self.room
            && let Some(ByPosition(last)) = self.names.pop()
        {
            self.bytes -= ByPosition::bytes(&last.name);
            self.positions.end = last.position;
        }
    }
}

impl Vfs {
    /// Shows `visit` the names from position `start` on. The call has read the directory's listing.
    pub(crate) fn visit_by_hash(
        &self,
        call: &Call<'_>,
        (dir, directory): (&Ref<Inode>, &Directory),
        reader: &Ref<Position>,
        start: u64,
        mut visit: impl FnMut(Listed) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let (reader, transaction) = (Ref::downgrade(reader), call.transaction().map(|own| &**own));
        // A listing that starts over must see what is new.
        let (mut next, mut may_reuse) = (start.max(FIRST_HASHED_POSITION), start >= FIRST_HASHED_POSITION);
        while next < END {
            let serves = |window: &Window| {
                window.reader.ptr_eq(&reader)
                    && window.transaction == transaction.map(|own| own.id)
                    && window.positions.contains(&next)
            };
            let window = match self.windows.find(|window| may_reuse && serves(window)) {
                Some(window) => window,
                None => {
                    let window = Arc::new(self.read_window(dir, directory, &reader, transaction, next)?);
                    if !call.reads_hold() {
                        return Err(Error::Stale);
                    }
                    self.windows.add(window.clone());
                    window
                }
            };
            let first = window.names.partition_point(|name| name.0.position < next);
            for ByPosition(listed) in &window.names[first..] {
                cond_resched();
                let dentry = self.cached_dentry(&self.dcache.key(dir, &listed.name));
                let shown =
                    dentry.map_or(Some((listed.ino, listed.kind)), |dentry| dentry.visible_to(transaction));
                if shown.is_some_and(|(ino, kind)| visit(Listed { ino, kind, ..listed.clone() }).is_break()) {
                    return Ok(ControlFlow::Break(()));
                }
            }
            (next, may_reuse) = (window.positions.end, false);
        }
        Ok(ControlFlow::Continue(()))
    }

    fn read_window(
        &self,
        dir: &Ref<Inode>,
        directory: &Directory,
        reader: &Weak<Position>,
        transaction: Option<&Transaction>,
        start: u64,
    ) -> Result<Window> {
        let room = memory::total() / WINDOW_SHARE;
        memory::require(room)?;
        let mut lowest = Lowest { positions: start..END, names: BinaryHeap::new(), room, bytes: 0 };
        dir.sb.fs.list(dir.ino, &mut |name, ino, kind| {
            let key = self.dcache.key(dir, name);
            let position = key.hash.position();
            if lowest.positions.contains(&position) && self.cached_dentry(&key).is_none() {
                lowest.add(Listed { position, name: name.into(), ino, kind });
            }
            ControlFlow::Continue(())
        })?;
        _ = directory.scan(&mut Cursor::default(), |_, dentry| {
            let position = dentry.hash.position();
            if lowest.positions.contains(&position)
                && let Some((ino, kind)) = dentry.visible_to(transaction)
            {
                lowest.add(Listed { position, name: dentry.name.clone(), ino, kind });
            }
            ControlFlow::<()>::Continue(())
        });
        let mut names = lowest.names.into_vec();
        names.sort_unstable_by_key(|name| (cond_resched(), name.0.position));
        // A name that was looked up between the two passes is in both.
        names.dedup_by(|a, b| (cond_resched(), a.0.name == b.0.name).1);
        let transaction = transaction.map(|own| own.id);
        Ok(Window { reader: reader.clone(), transaction, positions: lowest.positions, names })
    }
}
