//! File flags, such as immutable and append-only.
//!
//! They are versioned with the mode, but a check that passes leaves no mark. Whatever changes a file also claims its
//! times, and a change of flags claims those against all others, so the two conflict anyway.

use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{FileFlags, Kind};
use escrow_sync::Ref;
use escrow_txn::{Call, Mode, Result, Transaction};

use crate::inode::{Access, Stamps};
use crate::{Context, Handle, Inode, Path};

impl Inode {
    /// Whether it has any of `flags`, which are [`FileFlags::GENERIC`], as `transaction` sees it. It leaves no mark.
    #[inline]
    pub fn has_flag(&self, flags: FileFlags, transaction: Option<&Transaction>) -> bool {
        self.may_have_flags.load(SeqCst) && self.access.glance(transaction).flags.intersects(flags)
    }

    /// `EPERM` if it has any of these guards.
    #[inline]
    pub(crate) fn forbid(this: &Ref<Self>, call: &mut Call<'_>, guards: FileFlags) -> Result<()> {
        let is_guarded =
            |committed: &Access, own: Option<&Access>| own.unwrap_or(committed).flags.intersects(guards);
        if this.may_have_flags.load(SeqCst) && call.peek(this, is_guarded) {
            return call.get::<Access, _>(this).and(Err(Errno::EPERM.into()));
        }
        Ok(())
    }

    /// What a new inode in this directory, which has `own`, starts with.
    #[inline]
    pub(super) fn flags_for_child(&self, own: FileFlags, kind: Kind) -> FileFlags {
        if !matches!(kind, Kind::File | Kind::Directory) {
            return own & (FileFlags::GENERIC - FileFlags::GUARDS);
        }
        let FileSystemFlags { settable, of_new_files } = self.sb.file_flags;
        own & (settable - FileFlags::GUARDS - FileFlags::TOP_DIRECTORY) | of_new_files
    }

    fn require_flags(&self) -> crate::Result<FileFlags> {
        let settable = self.sb.file_flags.settable;
        if settable.is_empty() || self.synthetic().is_some() { Err(Errno::ENOTTY) } else { Ok(settable) }
    }
}

/// What a file system does with flags.
#[derive(Clone, Copy)]
pub(crate) struct FileSystemFlags {
    pub settable: FileFlags,
    pub of_new_files: FileFlags,
}

impl Context<'_> {
    /// `ENOTTY` if its file system keeps none.
    pub fn file_flags(&self, file: &Handle) -> crate::Result<FileFlags> {
        file.require_flags()?;
        self.run(|call| call.get::<Access, _>(&**file).map(|access| access.flags))
    }

    /// `change` is given the present flags.
    pub fn set_file_flags(
        &self,
        file: &Handle,
        change: impl Fn(FileFlags) -> FileFlags,
    ) -> crate::Result<()> {
        let mut settable = file.require_flags()?;
        settable.set(
            FileFlags::TOP_DIRECTORY,
            settable.contains(FileFlags::TOP_DIRECTORY) && file.is_directory(),
        );
        let is_privileged = self.credentials.has(Capabilities::LINUX_IMMUTABLE);
        let note = || file.may_have_flags.store(true, SeqCst);
        // A call that has skipped its check starts again.
        if is_privileged {
            self.vfs.domain.invalidate(&self.vfs.evictions, note)
        } else {
            note()
        }
        self.run(|call| {
            let inode = self.resolve_to_change(call, Path::of(file), false)?;
            let old: Access = call.get(&inode)?;
            let differences = (change(old.flags) ^ old.flags).difference(FileFlags::EXTENTS);
            let stays_immutable = (old.flags - differences).contains(FileFlags::IMMUTABLE);
            if !self.credentials.owns(&old) || differences.intersects(FileFlags::GUARDS) && !is_privileged {
                return Err(Errno::EPERM.into());
            } else if !settable.contains(differences) {
                return Err(Errno::EOPNOTSUPP.into());
            } else if stays_immutable && !differences.is_empty() {
                return Err(Errno::EPERM.into());
            }
            call.claim(&inode, |_: &Stamps, _| Mode::Write, |_, _| ())?;
            if (differences - old.flags).contains(FileFlags::IMMUTABLE) {
                Inode::revoke_all_stores(&inode, call);
            }
            self.store_attributes(call, &inode, Some(Access { flags: old.flags ^ differences, ..old }), None)
        })
    }
}
