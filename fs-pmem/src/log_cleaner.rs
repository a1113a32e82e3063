//! Log cleaning, which frees the pages of dead entries. One word of the inode table switches to a cleaned log, or to
//! none.

use core::mem;

use escrow_fs_api::{Ino, Result};
use escrow_sync::{WriteGuard, cond_resched};

use crate::Pmem;
use crate::format::entry::{END, Entry};
use crate::format::head_of;
use crate::index::Index;
use crate::inodes::Inode;
use crate::log::Log;
use crate::nvdimm::Fence;
use crate::space::{SpaceUsed, max_log_pages};

impl Inode {
    /// A log grows to about twice its live lines between cleanings, so each entry pays for one copy.
    pub fn is_due_for_cleaning(&self, coming: &[Entry]) -> bool {
        let most = max_log_pages(self.index.read().live_lines());
        Log::pages_with(&self.log, coming).is_some_and(|pages| pages > most)
    }
}

impl Pmem {
    /// [`Self::clean_for`], for a caller that does not hold `appenders`.
    pub(crate) fn clean_if_due(&self, ino: Ino, inode: &Inode, coming: &[Entry]) -> Result<()> {
        match inode.is_due_for_cleaning(coming) {
            true => self.clean_for(ino, inode, coming, &inode.appenders.write()),
            false => Ok(()),
        }
    }

    /// Replaces the log with one of only its live entries, if `coming` would make it too long.
    pub(crate) fn clean_for(
        &self,
        ino: Ino,
        inode: &Inode,
        coming: &[Entry],
        _alone: &WriteGuard<()>,
    ) -> Result<()> {
        if inode.is_due_for_cleaning(coming) {
            let _only_cleaner = self.cleaner.lock();
            // After a failed commit the index may lack entries that recovery would find committed.
            self.require_writable()?;
            let cleaned = Log::write(self, Index::live_entries(&inode.index))?;
            self.replace_log(ino, inode, cleaned);
        }
        Ok(())
    }

    /// Follows a commit, with no lock held. That is durable by now, so trouble here does not fail it.
    pub(crate) fn tidy(&self, ino: Ino, inode: &Inode, lost_lines: u64) {
        self.clean_if_due(ino, inode, &[]).unwrap_or_else(|errno| _ = self.stop_writing(errno));
        if lost_lines != 0 {
            self.charge(SpaceUsed::default(), SpaceUsed { lines: lost_lines, ..SpaceUsed::default() });
        }
    }

    /// Frees an inode that is durably without links, and that nobody is using.
    pub(crate) fn free(&self, ino: Ino, inode: &Inode) {
        let index = {
            // A read that has found its pages is over before they are free.
            let _unread = inode.data.write(0..END);
            mem::take(&mut *inode.index.lock())
        };
        let space_used = index.space_used();
        self.replace_log(ino, inode, Log::default());
        index.into_pages().for_each(|pages| self.pools.give(pages));
        self.charge(SpaceUsed::default(), space_used);
        self.reservations.lock().give_number(ino);
    }

    fn replace_log(&self, ino: Ino, inode: &Inode, new: Log) {
        self.nvdimm.put_word(head_of(ino), new.pages.first().copied().unwrap_or(0));
        self.nvdimm.fence(Fence::Head);
        let old = mem::replace(&mut *inode.log.lock(), new);
        for page in old.pages {
            cond_resched();
            self.pools.give(page..page + 1);
        }
    }
}
