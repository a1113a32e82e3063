//! Commits.
//!
//! 1. Write the data, and append the entries with no marks. Fence.
//! 2. With more than one entry, commit their transaction in the journal. Fence.
//! 3. Mark the entries. Fence.
//! 4. Publish: apply the entries to the index, and free the pages that they replace. A large change to one inode is
//!    applied in pieces, with readers let in between.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_fs_api::{ChangeSet, Ino, Result, Usage};
use escrow_sync::{WriteGuard, cond_resched};

use crate::Pmem;
use crate::format::entry::Entry;
use crate::format::{CLEAN_UNMOUNT, MARK};
use crate::inodes::Inode;
use crate::journal::{Journal, State};
use crate::nvdimm::Fence;
use crate::plan::Plan;
use crate::space::SpaceUsed;

/// How many names or extents are read or changed under one hold of an index's lock.
pub const PIECE: usize = 128;

/// Is called between entries. It is a preemption point, unless the caller holds a range of a file.
pub type Pause = fn();

/// What to append to one log.
pub type Addition<'a> = (Ino, &'a Inode, &'a [Entry]);

/// The places of entries that are durable, and have no marks yet.
pub struct Appended(Vec<u64>);

/// A change set that has its logs to itself, and room in them.
pub struct PendingCommit<'a> {
    fs: &'a Pmem,
    parts: Vec<(Ino, &'a Inode, Plan, WriteGuard<'a, ()>)>,
}

impl<'a> PendingCommit<'a> {
    pub fn new(fs: &'a Pmem, changes: &ChangeSet) -> Result<Self> {
        fs.begin_writing()?;
        let plans = fs.plan(changes)?;
        let mut parts = Vec::with_capacity(plans.len());
        for (ino, plan) in plans {
            cond_resched();
            let inode = fs.inodes.get(ino)?;
            let alone = inode.appenders.write();
            fs.clean_for(ino, inode, &plan.entries, &alone)?;
            parts.push((ino, inode, plan, alone));
        }
        Ok(Self { fs, parts })
    }

    pub fn additions(&self) -> impl Iterator<Item = Addition<'_>> + Clone {
        self.parts.iter().map(|(ino, inode, plan, _)| (*ino, *inode, &plan.entries[..]))
    }

    pub fn commit(self) -> Result<()> {
        let is_several = self.additions().flat_map(|(.., entries)| entries).nth(1).is_some();
        let mut journal = is_several.then(|| self.fs.journal.lock());
        self.fs.make_durable(self.additions(), journal.as_deref_mut(), cond_resched)?;
        drop(journal);
        self.publish();
        Ok(())
    }

    pub fn publish(self) {
        let (fs, mut to_tidy) = (self.fs, Vec::with_capacity(self.parts.len()));
        for (ino, inode, plan, _alone) in self.parts {
            cond_resched();
            if plan.frees {
                fs.free(ino, inode);
                continue;
            }
            let (bytes, mut entries, mut lost_lines) = (plan.bytes(), VecDeque::from(plan.entries), 0);
            while !entries.is_empty() {
                cond_resched();
                let _unread = bytes.clone().map(|bytes| inode.data.write(bytes));
                lost_lines += fs.apply(inode, &mut entries, PIECE);
            }
            to_tidy.push((ino, inode, lost_lines));
        }
        for (ino, inode, lost_lines) in to_tidy {
            cond_resched();
            fs.tidy(ino, inode, lost_lines);
        }
    }
}

impl Pmem {
    /// Steps 1 to 3, which sleep only in `pause`. One entry needs no journal.
    pub(crate) fn make_durable<'a>(
        &self,
        additions: impl Iterator<Item = Addition<'a>> + Clone,
        mut journal: Option<&mut Journal>,
        pause: Pause,
    ) -> Result<()> {
        let appended = self.append(additions, journal.as_deref_mut(), pause)?;
        if let Some(journal) = journal {
            journal.set(&self.nvdimm, State::Committed);
        }
        self.mark(&appended, pause);
        Ok(())
    }

    /// Step 1. With the journal, it begins a transaction.
    pub(crate) fn append<'a>(
        &self,
        additions: impl Iterator<Item = Addition<'a>> + Clone,
        journal: Option<&mut Journal>,
        pause: Pause,
    ) -> Result<Appended> {
        // A commit that failed has left entries that only a mount can erase.
        self.require_writable()?;
        let count = additions.clone().inspect(|_| pause()).map(|(.., entries)| entries.len()).sum();
        let (pending, mut offsets) = (journal.map_or(0, Journal::begin), Vec::with_capacity(count));
        for (ino, inode, entries) in additions {
            for entry in entries {
                pause();
                let claimed = inode.log.lock().claim(self, ino, entry.lines());
                let offset = claimed.map_err(|errno| self.stop_writing(errno))?;
                self.nvdimm.put(offset, entry.encode(offset, pending).bytes());
                offsets.push(offset);
            }
        }
        self.nvdimm.fence(Fence::Entries);
        Ok(Appended(offsets))
    }

    /// Step 3.
    pub(crate) fn mark(&self, Appended(offsets): &Appended, pause: Pause) {
        for &offset in offsets {
            pause();
            self.nvdimm.put_word(offset, MARK);
        }
        self.nvdimm.fence(Fence::Marks);
    }

    /// Step 4 for about `most` entries and extents, with the bytes that it changes locked. It gives the live lines
    /// that the log has lost, which stay charged until [`Self::tidy`].
    pub(crate) fn apply(&self, inode: &Inode, entries: &mut VecDeque<Entry>, most: usize) -> u64 {
        let (mut index, mut freed) = (inode.index.lock(), Vec::new());
        let before = index.space_used();
        let mut applied = 0;
        while applied + freed.len() < most
            && let Some(mut entry) = entries.pop_front()
        {
            index.split(&mut entry, most).into_iter().for_each(|rest| entries.push_front(rest));
            index.apply(entry, &mut freed);
            applied += 1;
        }
        freed.into_iter().for_each(|pages| self.pools.give(pages));
        let after = index.space_used();
        let charged = SpaceUsed { lines: after.lines.max(before.lines), ..after };
        // Most overwrites change nothing, and so need not meet at the one lock for all files.
        if charged != before {
            self.charge(charged, before);
        }
        charged.lines - after.lines
    }

    pub(crate) fn require_writable(&self) -> Result<()> {
        if self.read_only.load(Relaxed) { Err(Errno::EROFS) } else { Ok(()) }
    }

    pub(crate) fn begin_writing(&self) -> Result<()> {
        self.require_writable()?;
        self.written.call_once(|| {
            self.nvdimm.put_word(CLEAN_UNMOUNT, 0);
            self.nvdimm.fence(Fence::Mount);
        });
        Ok(())
    }

    /// Turns read-only for good, and says why the first time.
    pub(crate) fn stop_writing(&self, errno: Errno) -> Errno {
        if !self.read_only.swap(true, Relaxed) {
            ::log::error!("pmem: a commit failed with {errno}; the file system is now read-only");
        }
        errno
    }

    pub(crate) fn charge(&self, gained: SpaceUsed, lost: SpaceUsed) {
        let mut reservations = self.reservations.lock();
        reservations.held = reservations.held + gained - lost;
    }

    pub(crate) fn usages(&self, changes: &ChangeSet) -> Result<Vec<Usage>> {
        let mut usages = Vec::with_capacity(changes.inodes.len());
        for change in &changes.inodes {
            cond_resched();
            usages.push(self.read(change.ino, |index, _| Ok(index.usage()))?);
        }
        Ok(usages)
    }
}
