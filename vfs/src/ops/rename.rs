//! Moving a name.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::Ref;
use escrow_txn::{Call, Result};

use super::claim_name;
use crate::context::now;
use crate::directory::Binding;
use crate::inode::{Links, Location, Touch, claim_touch, touch};
use crate::path::MAX_DEPTH;
use crate::reservation::MetadataReservation;
use crate::walk::{Found, Last};
use crate::{Context, Events, Inode, Mount, Path, Rights};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Context<'_> {
    pub fn rename(&self, from: Path<'_>, to: Path<'_>, mode: RenameMode) -> crate::Result<()> {
        self.run(|call| {
            let (from, to) = (self.find(call, from, false)?, self.find(call, to, false)?);
            self.rename_found(call, from, to, mode)
        })
    }

    fn rename_found(
        &self,
        call: &mut Call<'_>,
        mut from: Found<'_>,
        to: Found<'_>,
        mode: RenameMode,
    ) -> Result<()> {
        let exchange = mode == RenameMode::Exchange;
        if from.mount.id != to.mount.id {
            return Err(Errno::EXDEV.into());
        }
        if from.last != Last::Name || to.last != Last::Name {
            let exists = from.last == Last::Name && mode == RenameMode::NoReplace;
            return Err(if exists { Errno::EEXIST } else { Errno::EBUSY }.into());
        }
        Mount::require_writable(&from.mount, call)?;
        let moved = from.inode.take().ok_or(Errno::ENOENT)?;
        let (Some(from_dentry), Some(to_dentry)) = (&from.dentry, &to.dentry) else {
            return Err(Errno::EBUSY.into());
        };
        let other = to.inode.as_ref();
        match other {
            Some(_) if mode == RenameMode::NoReplace => return Err(Errno::EEXIST.into()),
            None if exchange || call.get::<Links, _>(&to.dir)?.0 == 0 => return Err(Errno::ENOENT.into()),
            _ if from.trailing_slash && !moved.is_directory() => return Err(Errno::ENOTDIR.into()),
            _ if to.trailing_slash && !other.filter(|_| exchange).unwrap_or(&moved).is_directory() => {
                return Err(Errno::ENOTDIR.into());
            }
            Some(other) if Ref::ptr_eq(other, &moved) => return Ok(()),
            _ => {}
        }
        let crosses = !Ref::ptr_eq(&from.dir, &to.dir);
        if crosses && self.contains(call, &moved, &to.dir)? {
            return Err(Errno::EINVAL.into());
        }
        if let Some(other) = other
            && crosses
            && self.contains(call, other, &from.dir)?
        {
            return Err(if exchange { Errno::EINVAL } else { Errno::ENOTEMPTY }.into());
        }
        self.require_removable(call, &from.dir, &moved)?;
        match other {
            Some(other) => self.require_removable(call, &to.dir, other)?,
            None => self.require_room_for_a_name(call, &to.dir)?,
        }

        let mut reservation = MetadataReservation::new(self, &from.dir.sb)?;
        let (swapped, replaced) = (other.filter(|_| exchange), other.filter(|_| !exchange));
        let replaced = replaced
            .map(|other| {
                self.claim_unlink(call, &mut reservation, (&to.mount, to_dentry), other, moved.is_directory())
            })
            .transpose()?;
        let directories =
            |inode: Option<&Ref<Inode>>| i32::from(inode.is_some_and(|inode| inode.is_directory()));
        let gain_of_target = directories(Some(&moved)) - directories(other);
        let gain_of_source = directories(swapped) - directories(Some(&moved));
        for (dir, gain) in [(&*to.dir, gain_of_target), (&*from.dir, gain_of_source)] {
            if crosses && gain > 0 {
                self.require_room_for_a_subdirectory(call, dir)?;
            }
        }
        let mut lost_mounts = Vec::new();
        for (inode, dentry) in
            [Some((&moved, from_dentry)), swapped.zip(Some(to_dentry))].into_iter().flatten()
        {
            // Another namespace's mount goes along with a directory, but covers only the old name of a file.
            // Any user can make one, so one that a user namespace owns is lost instead.
            let mounts = self.foreign_mounts_on(call, &from.mount, inode, dentry)?;
            if !inode.is_directory() {
                if mounts.iter().any(|mount| mount.owner(self.view()) == 0) {
                    return Err(Errno::EBUSY.into());
                }
                lost_mounts.extend(mounts);
            }
            if crosses && inode.is_directory() {
                self.require(call, inode, Rights::WRITE)?;
            }
            call.get_for_update::<Location, _>(inode)?;
            claim_touch(call, inode)?;
            reservation.inode(inode);
            // Its `..` is a name that changes.
            reservation.counts.changed_names += u64::from(crosses && inode.is_directory());
        }
        claim_name(call, &mut reservation, &from.dir, from_dentry)?;
        claim_name(call, &mut reservation, &to.dir, to_dentry)?;
        let unmounts = if lost_mounts.is_empty() { None } else { self.claim_unmounts_of(call, lost_mounts)? };

        let (sealed, now) = (reservation.seal(call)?, now());
        unmounts.iter().for_each(|edit| edit.apply(&sealed));
        let left_behind = swapped.map_or(Binding::Absent, |inode| Binding::Inode(inode.clone()));
        self.bind(&sealed, [(to_dentry, Binding::Inode(moved.clone())), (from_dentry, left_behind)]);
        let (source, target) = ((&*from.dir, from_dentry), (&*to.dir, to_dentry));
        for ((old_dir, old_dentry), (dir, dentry), inode) in
            [(source, target, Some(&moved)), (target, source, swapped)]
        {
            if let Some(inode) = inode {
                sealed.set(inode, dentry.location());
                touch(&sealed, inode, Touch::changed(now));
                let cookie = self.vfs.renames.fetch_add(1, Relaxed).wrapping_add(1);
                self.announce_name(old_dir, old_dentry, inode, Events::MOVED_FROM, cookie);
                self.announce_name(dir, dentry, inode, Events::MOVED_TO, cookie);
                self.announce_to_self(inode, Events::MOVE_SELF);
            }
        }
        if let Some(replaced) = replaced {
            replaced.finish(self, &sealed, now);
        }
        touch(&sealed, &to.dir, Touch::modified(now).with_subdirectories(gain_of_target));
        touch(&sealed, &from.dir, Touch::modified(now).with_subdirectories(gain_of_source));
        Ok(())
    }

    /// Whether `dir` is `ancestor` or lies below it. It reads the location of every directory on the way up,
    /// so two moves that would together make a cycle conflict.
    fn contains(&self, call: &mut Call<'_>, ancestor: &Ref<Inode>, dir: &Ref<Inode>) -> Result<bool> {
        if !ancestor.is_directory() {
            return Ok(false);
        }
        let mut dir = dir.clone();
        for _ in 0..MAX_DEPTH {
            if Ref::ptr_eq(&dir, ancestor) {
                return Ok(true);
            }
            if dir.sb.is_root(&dir) {
                return Ok(false);
            }
            let location: Location = call.get(&dir)?;
            dir = location.parent.upgrade().ok_or(Errno::ENOENT)?;
        }
        Err(Errno::ELOOP.into())
    }
}
