//! Reading and setting an inode's mode, owner and times.

use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{Attributes, Device, FileFlags, Ino, Kind, Timestamp, Usage, Xattr};
use escrow_sync::{PAGE_SIZE, Ref};
use escrow_txn::{Call, Mode, RangeUse, Result};

use super::xattr::{with_xattr, xattrs};
use crate::acl::{ACCESS_ACL, Acl};
use crate::context::now;
use crate::file::{Content, SIZE, size_of};
use crate::inode::{Access, Body, Links, OnDisk, Stamps, Times, Touch, Xattrs, claim_touch, touch};
use crate::permission::without_privileges;
use crate::reservation::MetadataReservation;
use crate::{Context, Events, Inode, Path, Rights};

const SECTORS_PER_PAGE: u64 = PAGE_SIZE as u64 / 512;

pub struct Stat {
    /// Of the file system.
    pub device: Device,
    pub ino: Ino,
    pub attributes: Attributes,
    pub sectors: u64,
    /// Its own, and those that its file system lets programs set.
    pub flags: [FileFlags; 2],
    pub mount_id: u64,
    pub is_mount_root: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SetTime {
    Keep,
    Now,
    To(Timestamp),
}

impl Inode {
    pub(crate) fn attributes(&self, access: Access, links: u32, times: Times, size: u64) -> Attributes {
        let with_subdirectories = times.subdirectories.and_then(|count| count.checked_add(2));
        let links = match self.kind {
            Kind::Directory if links != 0 => {
                with_subdirectories.filter(|&links| links <= self.sb.limits.max_links).unwrap_or(1)
            }
            _ => links,
        };
        let (Access { mode, uid, gid, .. }, Times { accessed, modified, changed, .. }) = (access, times);
        Attributes {
            kind: self.kind,
            mode,
            uid,
            gid,
            links,
            size,
            device: self.device,
            accessed,
            modified,
            changed,
            born: self.born,
        }
    }

    /// Whether its mode, owner and times can be changed at all.
    pub(super) fn require_changeable(this: &Ref<Self>, call: &mut Call<'_>, guards: FileFlags) -> Result<()> {
        let is_generated =
            this.synthetic().is_some_and(|source| source.label().is_none() && !source.is_kept());
        if is_generated { Err(Errno::EPERM.into()) } else { Self::forbid(this, call, guards) }
    }
}

impl Context<'_> {
    pub fn stat(&self, path: Path<'_>, follow: bool) -> crate::Result<Stat> {
        self.run(|call| {
            let mut found = self.find_inode(call, path, follow)?;
            let (inode, mount) = (found.existing()?, found.last_mount());
            let (mount_id, is_mount_root) = (mount.id, inode.is(&mount.root.inode));
            // The times of a directory, and the data of a file left outside, change without conflicts.
            let is_outside = self.vfs_tx.is_some_and(|vfs_tx| vfs_tx.is_outside(&inode));
            let view = |times: &Stamps, shadow: Option<&Touch>| times.with(shadow);
            let times = match inode.kind {
                Kind::File | Kind::Symlink if !is_outside => call.view(&inode, |_, _| Mode::Read, view)?,
                _ => call.peek(&inode, view),
            };
            let (size, sectors) = self.usage(call, &inode, is_outside)?;
            let Links(links) = call.get(&inode)?;
            let access: Access = call.get(&inode)?;
            let attributes = inode.attributes(access, links, times, size);
            let flags = [access.flags, inode.sb.file_flags.settable];

            Ok(Stat {
                device: inode.sb.device,
                ino: inode.ino,
                attributes,
                sectors,
                flags,
                mount_id,
                is_mount_root,
            })
        })
    }

    /// The size, and the sectors that the disk counts plus an upper bound for what is not stored yet.
    fn usage(&self, call: &mut Call<'_>, inode: &Ref<Inode>, is_outside: bool) -> Result<(u64, u64)> {
        let stored = match *inode.on_disk.read() {
            OnDisk::Stored { usage, .. } => usage,
            _ => Usage::default(),
        };
        let of_file = |content: &Content, shadow: Option<&_>| {
            let (size, dirty) = (size_of(content, shadow), content.dirty_pages(shadow) * SECTORS_PER_PAGE);
            let kept = if content.is_emptied(shadow) { 0 } else { stored.sectors };
            let (unwritten, past_the_end) = content.unwritten_pages(shadow);
            let dense = (size.div_ceil(PAGE_SIZE as u64) + past_the_end) * SECTORS_PER_PAGE;
            let allocated = kept + unwritten * SECTORS_PER_PAGE;
            (size, (allocated + dirty).min(dense.max(allocated)))
        };
        Ok(match &inode.body {
            Body::Symlink(target) => (target.len() as u64, stored.sectors),
            Body::Directory(_) if stored.size == 0 && !inode.sb.is_volatile() => {
                (PAGE_SIZE as u64, SECTORS_PER_PAGE)
            }
            Body::None if inode.kind == Kind::File && is_outside => call.peek(inode, of_file),
            Body::None if inode.kind == Kind::File => {
                call.view(inode, |_, _| RangeUse::Read(SIZE), of_file)?
            }
            _ => (stored.size, stored.sectors),
        })
    }

    /// `EPERM` unless the caller owns the file, or may act as if it did.
    pub fn require_owner(&self, inode: &Ref<Inode>) -> crate::Result<()> {
        let is_owner = self.run(|call| Ok(self.credentials.owns(&call.get(inode)?)))?;
        if is_owner { Ok(()) } else { Err(Errno::EPERM) }
    }

    pub fn set_mode(&self, path: Path<'_>, follow: bool, mode: u16) -> crate::Result<()> {
        self.change_access(path, follow, false, |inode, access| match () {
            _ if inode.kind == Kind::Symlink => Err(Errno::EOPNOTSUPP),
            _ if !self.credentials.owns(&access) => Err(Errno::EPERM),
            _ => Ok(Access { mode: self.credentials.allowed_mode(mode, &access), ..access }),
        })
    }

    pub fn set_owner(
        &self,
        path: Path<'_>,
        follow: bool,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> crate::Result<()> {
        let caller = &self.credentials;
        self.change_access(path, follow, uid.is_some() || gid.is_some(), |inode, old| {
            let mode = if inode.is_directory() { old.mode } else { without_privileges(old.mode) };
            let new = Access { mode, uid: uid.unwrap_or(old.uid), gid: gid.unwrap_or(old.gid), ..old };
            let names_nobody = uid.is_none() && gid.is_none();
            let owner_may = caller.uid == old.uid
                && new.uid == old.uid
                && (new.gid == old.gid || caller.in_group(new.gid));
            let may = caller.has_over(&old, Capabilities::CHOWN) || owner_may || names_nobody;
            if may && (mode == old.mode || caller.owns(&old)) { Ok(new) } else { Err(Errno::EPERM) }
        })
    }

    fn change_access(
        &self,
        path: Path<'_>,
        follow: bool,
        drops_capabilities: bool,
        change: impl Fn(&Inode, Access) -> crate::Result<Access>,
    ) -> crate::Result<()> {
        self.run(|call| {
            let inode = self.resolve_to_change(call, path, follow)?;
            Inode::require_changeable(&inode, call, FileFlags::GUARDS)?;
            // Checked before the claim, so that a caller with no right to the change blocks nobody.
            let old: Access = call.get(&inode)?;
            let new = change(&inode, old)?;
            let xattrs = match Acl::of(call, &inode, &old, ACCESS_ACL)? {
                Some(acl) if (old.mode ^ new.mode) & 0o777 != 0 => {
                    Some(with_xattr(call, &inode, ACCESS_ACL, Some(acl.with_mode(new.mode).encode()))?)
                }
                _ if drops_capabilities
                    && inode.kind == Kind::File
                    && xattrs(call, &inode)?.iter().any(|xattr| xattr.name == Capabilities::XATTR) =>
                {
                    Some(with_xattr(call, &inode, Capabilities::XATTR, None)?)
                }
                _ => None,
            };
            self.store_attributes(call, &inode, Some(new), xattrs)
        })
    }

    /// Ends a call by setting the mode and owner, the extended attributes, or both.
    pub(super) fn store_attributes(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        access: Option<Access>,
        xattrs: Option<Arc<[Xattr]>>,
    ) -> Result<()> {
        let mut reservation = MetadataReservation::new(self, &inode.sb)?;
        reservation.inode(inode);
        if access.is_some() {
            call.get_for_update::<Access, _>(inode)?;
        }
        if let Some(set) = &xattrs {
            call.get_for_update::<Xattrs, _>(inode)?;
            reservation.counts.external_blocks += u64::from(!set.is_empty());
            reservation.pinned_bytes += Xattrs::bytes_of(set);
        }
        claim_touch(call, inode)?;

        let sealed = reservation.seal(call)?;
        if let Some(access) = access {
            sealed.set(inode, access);
        }
        if let Some(set) = xattrs {
            sealed.set(inode, Xattrs::changed_to(set));
        }
        touch(&sealed, inode, Touch::changed(now()));
        self.announce(inode, Events::ATTRIB);
        Ok(())
    }

    pub fn set_times(
        &self,
        path: Path<'_>,
        follow: bool,
        accessed: SetTime,
        modified: SetTime,
    ) -> crate::Result<()> {
        self.run(|call| {
            let inode = self.resolve_to_change(call, path, follow)?;
            let is_touch = (accessed, modified) == (SetTime::Now, SetTime::Now);
            Inode::require_changeable(
                &inode,
                call,
                if is_touch { FileFlags::IMMUTABLE } else { FileFlags::GUARDS },
            )?;
            if !self.credentials.has(Capabilities::FOWNER) && !self.credentials.owns(&call.get(&inode)?) {
                if !is_touch {
                    return Err(Errno::EPERM.into());
                }
                self.require(call, &inode, Rights::WRITE)?;
            }
            let mode = if inode.is_directory() { Mode::Commute } else { Mode::Write };
            call.claim(&inode, |_: &Stamps, _| mode, |_, _| ())?;
            let mut reservation = MetadataReservation::new(self, &inode.sb)?;
            reservation.inode(&inode);

            let (sealed, now, limits) = (reservation.seal(call)?, now(), &inode.sb.limits);
            let storable = |time| match time {
                SetTime::Keep => None,
                SetTime::Now => Some(now),
                SetTime::To(Timestamp { seconds, nanoseconds }) => Some(Timestamp {
                    seconds: seconds.clamp(limits.seconds.0, limits.seconds.1),
                    nanoseconds: if limits.nanoseconds { nanoseconds } else { 0 },
                }),
            };
            let (accessed, modified) = (storable(accessed), storable(modified));
            touch(&sealed, &inode, Touch { accessed, modified, explicit: true, ..Touch::changed(now) });
            self.announce(&inode, Events::ATTRIB);
            Ok(())
        })
    }
}
