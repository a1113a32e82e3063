//! Changing the flags of mounts, and the settings of a superblock.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched};
use escrow_txn::{Call, Result};

use super::{Edit, Mount, MountFlags, MountNamespace, PropagationType, tree_stripe};
use crate::{Capacity, Context, Path, Superblock};

/// What `mount_setattr` asks.
#[derive(Clone, Copy)]
pub struct MountAttributes {
    pub clear: MountFlags,
    pub set: MountFlags,
    pub propagation: Option<PropagationType>,
    /// Of all mounts below too.
    pub recursive: bool,
}

/// What to change of a superblock.
pub struct Reconfiguration {
    /// `EROFS` if a file system that is itself read-only, or has failed, is to be writable.
    pub read_only: Option<bool>,
    pub capacity: Option<Capacity>,
}

/// It gets the options that the superblock has now.
type Choice<'a> = &'a dyn Fn(&Superblock, &str) -> crate::Result<Reconfiguration>;

/// The changes of one call, which are claimed.
#[derive(Default)]
struct Changes {
    flags: Vec<(Ref<Mount>, MountFlags)>,
    superblock: Option<(Arc<Superblock>, Reconfiguration)>,
    turning_read_only: Vec<Ref<Mount>>,
}

impl Context<'_> {
    /// Sets the flags of the mount whose root is `target`. `EBUSY` if that would make an open file read-only.
    pub fn set_mount_flags(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        flags: MountFlags,
    ) -> crate::Result<()> {
        self.run(|call| self.change_one(call, namespace, target, flags)?.finish(call, Edit::new(self)))
    }

    /// The same for some of the flags, and the propagation, of all or none. `target` may be a detached tree.
    pub fn set_mount_attributes(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        follow: bool,
        MountAttributes { clear, set, propagation, recursive }: MountAttributes,
    ) -> crate::Result<()> {
        self.run(|call| {
            let (mut edit, mut changes) = (Edit::new(self), Changes::default());
            let top = self.resolve_path(call, target, follow)?.into_mount()?;
            edit.is_detached_or_in(call, namespace, &top)?;
            for (mount, _) in if recursive { edit.whole_tree(call, &top)? } else { [(top, None)].into() } {
                propagation.map(|new| edit.change_propagation(call, &mount, new)).transpose()?;
                if !(clear | set).is_empty() {
                    changes.change_flags(call, mount, |old| (old - clear) | set)?;
                }
                cond_resched();
            }
            changes.finish(call, edit)
        })
    }

    /// [`Context::set_mount_flags`] and [`Context::reconfigure`] together.
    pub fn remount(
        &self,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        flags: MountFlags,
        choose: Choice<'_>,
    ) -> crate::Result<()> {
        let sb = self.run(|call| {
            let mut changes = self.change_one(call, namespace, target, flags)?;
            let sb = changes.flags[0].0.sb.clone();
            changes.reconfigure(call, &sb, choose)?;
            changes.finish(call, Edit::new(self)).map(|()| sb)
        })?;
        self.store_reconfigured(&sb);
        Ok(())
    }

    /// Changes a superblock for all its mounts.
    pub fn reconfigure(&self, sb: &Arc<Superblock>, choose: Choice<'_>) -> crate::Result<()> {
        self.run(|call| {
            let mut changes = Changes::default();
            changes.reconfigure(call, sb, choose)?;
            changes.finish(call, Edit::new(self))
        })?;
        self.store_reconfigured(sb);
        Ok(())
    }

    fn store_reconfigured(&self, sb: &Arc<Superblock>) {
        if self.changes().is_none() && !sb.is_volatile() {
            self.vfs.sync_file_system(sb);
        }
    }

    fn change_one(
        &self,
        call: &mut Call<'_>,
        namespace: &Arc<MountNamespace>,
        target: Path<'_>,
        flags: MountFlags,
    ) -> Result<Changes> {
        let (mut changes, mount) = (Changes::default(), self.resolve_path(call, target, true)?.into_mount()?);
        Edit::new(self).require_in(call, namespace, &mount)?;
        changes.change_flags(call, mount, |old| flags.replacing(old)).map(|()| changes)
    }
}

impl Changes {
    fn change_flags(
        &mut self,
        call: &mut Call<'_>,
        mount: Ref<Mount>,
        change: impl FnOnce(MountFlags) -> MountFlags,
    ) -> Result<()> {
        let flags = change(call.get_for_update(&mount)?);
        mount.require_locked_flags(flags)?;
        mount.sb.note_flags(flags);
        self.turning_read_only.extend(flags.contains(MountFlags::READ_ONLY).then(|| mount.clone()));
        self.flags.push((mount, flags));
        Ok(())
    }

    fn reconfigure(&mut self, call: &mut Call<'_>, sb: &Arc<Superblock>, choose: Choice<'_>) -> Result<()> {
        let resized = sb.resized.get_for_update(call)?;
        let asked = choose(sb, resized.as_ref().map_or(&sb.options.data, |capacity| &capacity.data))?;
        if let Some(capacity) = &asked.capacity {
            sb.prepare_to_resize(capacity)?;
        }
        if asked.capacity.is_some() && call.transaction().is_some() {
            // The list of changes has the mounts that the transaction has used.
            sb.mounts().iter().try_for_each(|mount| call.get::<MountFlags, _>(mount).map(drop))?;
        }
        match asked.read_only {
            Some(true) => sb.note_flags(MountFlags::READ_ONLY),
            Some(false) => sb.require_writable()?,
            None => {}
        }
        if let Some(read_only) = asked.read_only
            && sb.mounted_read_only.get_for_update(call)? != read_only
        {
            // Writers read the superblock's flag under the marks on these. One made meanwhile must be here too.
            call.will_change(tree_stripe());
            let all = sb.mounts();
            all.iter().try_for_each(|mount| call.get_for_update::<MountFlags, _>(mount).map(drop))?;
            self.turning_read_only.extend(all.into_iter().filter(|_| read_only));
        }
        self.superblock = Some((sb.clone(), asked));
        Ok(())
    }

    fn finish(&self, call: &mut Call<'_>, mut edit: Edit<'_>) -> Result<()> {
        edit.claim(call)?;

        // From here on an open for writing starts again.
        let sealed = call.seal()?;
        if self.turning_read_only.iter().any(|mount| mount.writers.exist()) {
            return Err(Errno::EBUSY.into());
        }
        edit.apply(&sealed);
        self.flags.iter().for_each(|(mount, flags)| sealed.set(mount, *flags));
        if let Some((sb, Reconfiguration { read_only, capacity })) = &self.superblock {
            read_only.inspect(|&read_only| sb.mounted_read_only.set(&sealed, read_only));
            capacity.iter().for_each(|capacity| sb.resized.set(&sealed, Some(capacity.clone())));
        }
        Ok(())
    }
}
