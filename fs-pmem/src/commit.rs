//! Commits.
//!
//! 1. Write the data, and append the entries with no marks. Fence.
//! 2. With more than one entry, commit their transaction in the journal. Fence.
//! 3. Mark the entries. Fence.
//! 4. Publish: apply the entries to the index, and free the pages that they replace.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_store::{ChangeSet, Ino, Result, Usage};
use escrow_sync::WriteGuard;

use crate::Pmem;
use crate::format::entry::Entry;
use crate::format::{MARK, SEAL};
use crate::inodes::Inode;
use crate::journal::{Journal, State};
use crate::medium::Fence;
use crate::plan::Plan;
use crate::space::Holding;

/// What to append to one log.
pub type Addition<'a> = (Ino, &'a Inode, &'a [Entry]);

/// The places of entries that are durable, and have no marks yet.
pub struct Appended(Vec<u64>);

/// A change set that has its logs to itself, and room in them.
pub struct Draft<'a> {
    fs: &'a Pmem,
    parts: Vec<(Ino, &'a Inode, Plan, WriteGuard<'a, ()>)>,
}

impl<'a> Draft<'a> {
    pub fn new(fs: &'a Pmem, changes: &ChangeSet) -> Result<Self> {
        fs.begin_writing()?;
        let part = |(ino, plan): (Ino, Plan)| {
            let inode = fs.inodes.get(ino)?;
            let alone = inode.appenders.write();
            fs.clean_for(ino, inode, &plan.entries, &alone)?;
            Ok((ino, inode, plan, alone))
        };
        Ok(Self { fs, parts: fs.plan(changes)?.into_iter().map(part).collect::<Result<_>>()? })
    }

    pub fn additions(&self) -> impl Iterator<Item = Addition<'_>> {
        self.parts.iter().map(|(ino, inode, plan, _)| (*ino, *inode, &plan.entries[..]))
    }

    pub fn commit(self) -> Result<()> {
        let entries: usize = self.additions().map(|(.., entries)| entries.len()).sum();
        self.fs
            .make_durable(self.additions(), (entries > 1).then(|| self.fs.journal.lock()).as_deref_mut())?;
        self.publish();
        Ok(())
    }

    pub fn publish(self) {
        let (fs, mut to_tidy) = (self.fs, Vec::with_capacity(self.parts.len()));
        for (ino, inode, plan, _alone) in self.parts {
            let _unread = plan.bytes().map(|bytes| inode.data.write(bytes));
            match plan.frees {
                true => fs.free(ino, inode),
                false => to_tidy.push((ino, inode, fs.apply(inode, plan.entries))),
            }
        }
        to_tidy.into_iter().for_each(|(ino, inode, lost_lines)| fs.tidy(ino, inode, lost_lines));
    }
}

impl Pmem {
    /// Steps 1 to 3, which never sleep. One entry needs no journal.
    pub(crate) fn make_durable<'a>(
        &self,
        additions: impl Iterator<Item = Addition<'a>>,
        mut journal: Option<&mut Journal>,
    ) -> Result<()> {
        let appended = self.append(additions, journal.as_deref_mut())?;
        if let Some(journal) = journal {
            journal.set(&self.medium, State::Committed);
        }
        self.mark(&appended);
        Ok(())
    }

    /// Step 1. With the journal, it begins a transaction.
    pub(crate) fn append<'a>(
        &self,
        additions: impl Iterator<Item = Addition<'a>>,
        journal: Option<&mut Journal>,
    ) -> Result<Appended> {
        // A commit that failed has left entries that only a mount can erase.
        self.require_writable()?;
        let (pending, mut offsets) = (journal.map_or(0, Journal::begin), Vec::new());
        for (ino, inode, entries) in additions {
            for entry in entries {
                let claimed = inode.log.lock().claim(self, ino, entry.lines());
                let offset = claimed.map_err(|errno| self.stop_writing(errno))?;
                self.medium.put(offset, entry.encode(offset, pending).bytes());
                offsets.push(offset);
            }
        }
        self.medium.fence(Fence::Entries);
        Ok(Appended(offsets))
    }

    /// Step 3.
    pub(crate) fn mark(&self, Appended(offsets): &Appended) {
        offsets.iter().for_each(|&offset| self.medium.put_word(offset, MARK));
        self.medium.fence(Fence::Marks);
    }

    /// Step 4, with the bytes that it changes locked. It gives the live lines that the log has lost, which
    /// stay charged until [`Self::tidy`].
    pub(crate) fn apply(&self, inode: &Inode, entries: Vec<Entry>) -> u64 {
        let (mut index, mut freed) = (inode.index.lock(), Vec::new());
        let before = index.holding();
        entries.into_iter().for_each(|entry| index.apply(entry, &mut freed));
        freed.into_iter().for_each(|pages| self.pools.give(pages));
        let after = index.holding();
        let charged = Holding { lines: after.lines.max(before.lines), ..after };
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
            self.medium.put_word(SEAL, 0);
            self.medium.fence(Fence::Mount);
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

    pub(crate) fn charge(&self, gained: Holding, lost: Holding) {
        let mut room = self.room.lock();
        room.held = room.held + gained - lost;
    }

    pub(crate) fn usages(&self, changes: &ChangeSet) -> Result<Vec<Usage>> {
        changes.inodes.iter().map(|change| self.read(change.ino, |index, _| Ok(index.usage()))).collect()
    }
}
