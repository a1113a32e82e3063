//! Access times.
//!
//! They are not serializable. One is set in the committed version whatever transactions have marked that, so a reader
//! waits for nobody and aborts nobody. A transaction's own reads set none, and so it has nothing to list or undo.

use escrow_fs_api::FileFlags;
use escrow_txn::Has;

use crate::context::now;
use crate::inode::Stamps;
use crate::reservation::MetadataReservation;
use crate::{Context, Handle, Inode, MountFlags, Superblock};

/// Under `relatime`, an access time that is later than the last change is still set when it is this old.
const STALE_SECONDS: i64 = 24 * 60 * 60;

impl Superblock {
    #[inline]
    pub fn may_set_access_times(&self) -> bool {
        self.may_have_flag(MountFlags::RELATIME | MountFlags::STRICTATIME)
    }
}

impl Context<'_> {
    /// The caller has read `file`. It is in no call and holds no lock.
    #[inline]
    pub fn note_access(&self, file: &Handle) {
        if file.sb.may_set_access_times() && self.vfs_tx.is_none() && is_due(file) {
            self.set_access_time(file);
        }
    }

    /// As a device, it does not wait for write-back or reclaim either. The time stays if either would be needed.
    #[cold]
    fn set_access_time(&self, file: &Handle) {
        let context = self.vfs.as_device(file);
        _ = context.run(|call| {
            // A marked read would abort a transaction that is changing the flags, since a device beats all.
            let flags = call.peek(file.mount(), |committed: &MountFlags, _| *committed);
            if flags.contains(MountFlags::READ_ONLY) || file.sb.refuses_writers(None) {
                return Ok(());
            }
            call.will_change(Has::<Stamps>::stripe(&***file));
            let _sealed = MetadataReservation::for_inode(&context, file)?.seal(call)?;
            file.times.fill_caches(|stamps| stamps.set_accessed(now()), |_| ());
            <Inode as Has<Stamps>>::changed(file);
            Ok(())
        });
    }
}

fn is_due(file: &Handle) -> bool {
    let flags = file.mount().flags(None);
    let is_stale = || {
        let times = file.times.view(None, Stamps::with);
        times.accessed <= times.modified.max(times.changed)
            || now().seconds.saturating_sub(times.accessed.seconds) >= STALE_SECONDS
    };
    let is_exempt = file.sb.is_remote()
        || file.synthetic().is_some()
        || flags.contains(MountFlags::READ_ONLY)
        || flags.contains(MountFlags::NO_DIRATIME) && file.is_directory();
    !is_exempt
        && (flags.contains(MountFlags::STRICTATIME) || flags.contains(MountFlags::RELATIME) && is_stale())
        && !file.has_flag(FileFlags::NO_ACCESS_TIME, None)
}
