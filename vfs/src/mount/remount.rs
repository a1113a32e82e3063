//! Changing the flags of a mount, and whether its superblock is read-only.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;

use super::{Edit, MountFlags, MountNamespace, tree_stripe};
use crate::{Context, Path, Result, Superblock};

type Choice<'a> = &'a dyn Fn(&Superblock) -> Result<bool>;

impl Context<'_> {
    /// Sets the flags of the mount whose root is `target`. `EBUSY` if that would make an open file read-only.
    pub fn set_mount_flags(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        flags: MountFlags,
    ) -> Result<()> {
        self.reconfigure(namespace, target, flags, None).map(drop)
    }

    /// As [`Context::set_mount_flags`], and the superblock becomes read-only or writable as `is_read_only` says.
    /// `EROFS` for a disk that was opened read-only or has failed.
    pub fn remount(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        flags: MountFlags,
        is_read_only: Choice<'_>,
    ) -> Result<()> {
        let sb = self.reconfigure(namespace, target, flags, Some(is_read_only))?;
        if self.changes().is_none() && !sb.is_volatile() {
            self.vfs.sync_file_system(&sb);
        }
        Ok(())
    }

    fn reconfigure(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        flags: MountFlags,
        of_superblock: Option<Choice<'_>>,
    ) -> Result<Arc<Superblock>> {
        self.run(|call| {
            let mount = self.resolve_path(call, target, true)?.into_mount()?;
            Edit::new(self).require_in(call, namespace, &mount)?;
            let sb = &mount.sb;
            let sb_read_only = of_superblock.map(|is_read_only| is_read_only(sb)).transpose()?;
            sb.note_flags(if sb_read_only == Some(true) { flags | MountFlags::READ_ONLY } else { flags });
            call.get_for_update::<MountFlags, _>(&mount)?;
            let mut turning_read_only =
                Vec::from_iter(flags.contains(MountFlags::READ_ONLY).then(|| mount.clone()));
            if let Some(read_only) = sb_read_only {
                if !read_only {
                    sb.require_writable()?;
                }
                if sb.mounted_read_only.get_for_update(call)? != read_only {
                    // Writers read the superblock's flag under the marks on these. One made meanwhile must be here too.
                    call.will_change(tree_stripe());
                    let all = sb.mounts();
                    all.iter().try_for_each(|mount| call.get_for_update::<MountFlags, _>(mount).map(drop))?;
                    turning_read_only.extend(all.into_iter().filter(|_| read_only));
                }
            }

            // From here on an open for writing starts again.
            let sealed = call.seal()?;
            if turning_read_only.iter().any(|mount| mount.writers.exist()) {
                return Err(Errno::EBUSY.into());
            }
            sealed.set(&mount, flags);
            self.changes().inspect(|own| own.has_changed_mounts.store(true, SeqCst));
            sb_read_only.inspect(|&read_only| sb.mounted_read_only.set(&sealed, read_only));
            Ok(sb.clone())
        })
    }
}
