//! Making names: new inodes and hard links.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{ChangeCounts, Device, FileFlags, Kind, StoredInode};
use escrow_sync::Ref;
use escrow_txn::{Call, Error, Result};

use super::claim_name;
use super::xattr::require_fit;
use crate::acl::{Acl, DEFAULT_ACL};
use crate::context::now;
use crate::directory::{Binding, Dentry, Directory};
use crate::inode::{Access, Body, Links, Location, OnDisk, Stamps, Touch, Xattrs, claim_touch, touch};
use crate::path::ResolvedPath;
use crate::permission::SET_GID;
use crate::reservation::MetadataReservation;
use crate::superblock::Resource;
use crate::tmpfs::blank_inode;
use crate::walk::Found;
use crate::{Context, Events, Handle, Inode, Mount, Path, Rights};

#[derive(Clone, Copy)]
pub enum NewNode<'a> {
    File,
    Directory,
    Symlink(&'a [u8]),
    /// A device, a FIFO or a socket.
    Special(Kind, Device),
}

#[derive(Clone, Copy)]
pub(super) enum Naming<'a> {
    As(&'a Ref<Dentry>),
    MaybeLater,
    /// It passes for a file that has lost this name.
    Never(&'a [u8]),
}

impl Context<'_> {
    /// `mode` has the umask applied already.
    pub fn create(&self, path: Path<'_>, node: NewNode<'_>, mode: u16) -> crate::Result<Handle> {
        self.create_masked(path, node, mode, 0)
    }

    /// Applies `umask`, unless the directory has a default access control list to take its place.
    pub fn create_masked(
        &self,
        path: Path<'_>,
        node: NewNode<'_>,
        mode: u16,
        umask: u16,
    ) -> crate::Result<Handle> {
        self.run(|call| {
            let found = match self.find(call, path, false) {
                Err(Error::Failed(Errno::ENOENT)) if matches!(node, NewNode::Directory) => {
                    return self.create_synthetic_directory(call, path, mode & !umask);
                }
                found => found?,
            };
            let dentry = vacant(&found, matches!(node, NewNode::Directory))?;
            self.create_at(call, (&found.mount, &found.dir), Naming::As(dentry), node, mode, umask)
        })
    }

    /// Ends a call by making an inode in `dir`, with a name or without. The handle of a file is for writing.
    pub(super) fn create_at(
        &self,
        call: &mut Call<'_>,
        (mount, dir): (&Ref<Mount>, &Ref<Inode>),
        naming: Naming<'_>,
        node: NewNode<'_>,
        mode: u16,
        umask: u16,
    ) -> Result<Handle> {
        Mount::require_writable(mount, call)?;
        self.require_room_for_a_name(call, dir)?;
        let inode;
        let mut reservation = MetadataReservation::new(self, &dir.sb)?;
        let (kind, device, body) = match node {
            NewNode::File => (Kind::File, Device::default(), Body::None),
            NewNode::Directory => {
                self.require_room_for_a_subdirectory(call, dir)?;
                (Kind::Directory, Device::default(), Body::Directory(Directory::new(true)))
            }
            NewNode::Symlink([]) => return Err(Errno::ENOENT.into()),
            NewNode::Symlink(target) if target.len() > dir.sb.limits.max_link_target => {
                return Err(Errno::ENAMETOOLONG.into());
            }
            NewNode::Symlink(target) => {
                reservation.counts.external_blocks += u64::from(target.len() > ChangeCounts::SHORT_LINK);
                (Kind::Symlink, Device::default(), Body::Symlink(target.into()))
            }
            NewNode::Special(Kind::CharDevice | Kind::BlockDevice, _)
                if !self.credentials.has(Capabilities::MKNOD) =>
            {
                return Err(Errno::EPERM.into());
            }
            NewNode::Special(kind, device) => (kind, device, Body::None),
        };
        if dir.sb.holds_objects && kind != Kind::File {
            return Err(Errno::EPERM.into());
        }
        let of_dir: Access = call.get(dir)?;
        let (mode, acls) = match Acl::of(call, dir, &of_dir, DEFAULT_ACL)? {
            _ if kind == Kind::Symlink => (mode, Vec::new()),
            Some(acl) => acl.hand_down(mode, kind == Kind::Directory),
            None => (mode & !umask, Vec::new()),
        };
        require_fit(&dir.sb, &acls)?;
        let mut blank = self.blank_in(of_dir, kind, mode, device);
        blank.flags = dir.flags_for_child(of_dir.flags, kind);
        blank.has_xattrs = !acls.is_empty();
        reservation.counts.external_blocks += u64::from(blank.has_xattrs);
        reservation.pinned_bytes += Xattrs::bytes_of(&acls);
        let unlinked = |name: &[u8]| Location { parent: Ref::downgrade(dir), name: name.into() };
        let (dentry, location) = match naming {
            Naming::As(dentry) => (Some(dentry), dentry.location()),
            Naming::MaybeLater => (None, unlinked(b"")),
            Naming::Never(name) => (None, unlinked(name)),
        };
        if let Some(dentry) = dentry {
            claim_name(call, &mut reservation, dir, dentry)?;
        }
        let ino = dir.sb.fs.reserve_ino(dir.ino, kind).map_err(|errno| dir.sb.writeback.want(errno))?;
        // Its committed state has no links, so it exists only once the change to that is committed.
        inode = Ref::new(Inode::new(dir.sb.clone(), ino, &blank, location, body, OnDisk::NotYet));
        dir.sb.require_capacity(self.view(), Resource::Inodes).inspect_err(|_| Ref::retire(&inode))?;
        if blank.has_xattrs {
            inode.xattrs.with_committed(|xattrs| *xattrs = Xattrs::changed_to(acls.into()));
        }
        let path = ResolvedPath { mount: mount.clone(), inode: inode.clone(), dentry: dentry.cloned() };
        let handle = Handle::with_access(path, kind == Kind::File);
        call.get_for_update::<Links, _>(&inode)?;
        reservation.new_inode(&inode);

        let sealed = reservation.seal(call)?;
        sealed.set(&inode, Links(dentry.is_some().into()));
        if let Some(dentry) = dentry {
            self.bind(&sealed, [(dentry, Binding::Inode(inode.clone()))]);
            touch(&sealed, dir, Touch::modified(inode.born).with_subdirectories(inode.is_directory().into()));
            self.announce_name(dir, dentry, &inode, Events::CREATE, 0);
        }
        Ok(handle)
    }

    fn blank_in(&self, of_dir: Access, kind: Kind, mode: u16, device: Device) -> StoredInode {
        let inherits = of_dir.mode & SET_GID != 0;
        let gid = if inherits { of_dir.gid } else { self.credentials.gid };
        let mode = match kind {
            Kind::Directory => mode | of_dir.mode & SET_GID,
            _ if inherits => self.credentials.allowed_mode(mode, &of_dir),
            _ => mode,
        };
        blank_inode(kind, mode, self.credentials.uid, gid, device)
    }

    pub(super) fn require_room_for_a_name(&self, call: &mut Call<'_>, dir: &Ref<Inode>) -> Result<()> {
        if let Links(0) = call.get(dir)? {
            return Err(Errno::ENOENT.into());
        }
        self.require(call, dir, Rights::WRITE | Rights::EXECUTE)
    }

    pub(super) fn require_room_for_a_subdirectory(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
    ) -> Result<()> {
        let limits = &dir.sb.limits;
        let is_full = |times: &Stamps, shadow: Option<&Touch>| {
            times.with(shadow).subdirectories.is_some_and(|count| count.saturating_add(2) >= limits.max_links)
        };
        if !limits.unlimited_subdirectories && call.peek(dir, is_full) {
            Err(Errno::EMLINK.into())
        } else {
            Ok(())
        }
    }

    pub fn link(&self, existing: Path<'_>, follow: bool, new: Path<'_>) -> crate::Result<()> {
        self.run(|call| {
            let ResolvedPath { mount, inode, .. } = self.resolve_path(call, existing, follow)?;
            let found = self.find(call, new, false)?;
            let (dir, dentry) = (&found.dir, vacant(&found, false)?);
            Mount::require_writable(&found.mount, call)?;
            let mut reservation = MetadataReservation::new(self, &dir.sb)?;
            if mount.id != found.mount.id {
                return Err(Errno::EXDEV.into());
            }
            self.may_link(call, &inode)?;
            self.require_room_for_a_name(call, dir)?;
            Inode::forbid(&inode, call, FileFlags::GUARDS)?;
            if inode.is_directory() {
                return Err(Errno::EPERM.into());
            }
            let Links(links) = call.get_for_update(&inode)?;
            // A file can get a name if it has one, or has never had one.
            let never_named = links == 0 && call.get_for_update::<Location, _>(&inode)?.name.is_empty();
            if links == 0 && !never_named {
                return Err(Errno::ENOENT.into());
            }
            if links >= dir.sb.limits.max_links {
                return Err(Errno::EMLINK.into());
            }
            claim_touch(call, &inode)?;
            reservation.inode(&inode);
            claim_name(call, &mut reservation, dir, dentry)?;
            inode.hold_extra_names(links, self.view())?;

            let (sealed, now) = (reservation.seal(call)?, now());
            self.bind(&sealed, [(dentry, Binding::Inode(inode.clone()))]);
            sealed.set(&inode, Links(links + 1));
            if never_named {
                sealed.set(&inode, dentry.location());
            }
            touch(&sealed, &inode, Touch::changed(now));
            touch(&sealed, dir, Touch::modified(now));
            self.announce_to_self(&inode, Events::ATTRIB);
            self.announce_name(dir, dentry, &inode, Events::CREATE, 0);
            Ok(())
        })
    }
}

/// The dentry of a name that is free to be made.
fn vacant<'f>(found: &'f Found<'_>, for_directory: bool) -> Result<&'f Ref<Dentry>> {
    match &found.dentry {
        Some(_) if found.inode.is_none() && found.trailing_slash && !for_directory => {
            Err(Errno::ENOENT.into())
        }
        Some(dentry) if found.inode.is_none() => Ok(dentry),
        _ => Err(Errno::EEXIST.into()),
    }
}
