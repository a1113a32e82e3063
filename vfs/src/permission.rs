//! Who may do what to an inode.

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{FileFlags, Kind};
use escrow_sync::Ref;
use escrow_txn::{Call, Result};

use crate::acl::{ACCESS_ACL, Acl};
use crate::inode::Access;
use crate::path::ResolvedPath;
use crate::{Context, Inode, Mount};

pub(crate) const SET_UID: u16 = 0o4000;
pub(crate) const SET_GID: u16 = 0o2000;
pub(crate) const STICKY: u16 = 0o1000;
const GROUP_EXECUTE: u16 = 0o010;

/// What file permissions are checked against.
#[derive(Clone, Copy, Default)]
pub struct Credentials<'a> {
    pub uid: u32,
    pub gid: u32,
    pub groups: &'a [u32],
    pub capabilities: Capabilities,
    /// Unless it is the initial one. Then the capabilities count only over the files of those whom it maps.
    pub user_ns: Option<&'a dyn IdMapping>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IdKind {
    User,
    Group,
}

/// How the ids of a user namespace stand to those that files have.
pub trait IdMapping: Sync {
    fn outward(&self, kind: IdKind, id: u32) -> Option<u32>;

    fn inward(&self, kind: IdKind, id: u32) -> Option<u32>;

    fn maps(&self, uid: u32, gid: u32) -> bool {
        self.inward(IdKind::User, uid).and(self.inward(IdKind::Group, gid)).is_some()
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Rights: u16 {
        const READ = 4;
        const WRITE = 2;
        const EXECUTE = 1;
    }
}

impl Credentials<'_> {
    /// Over every file.
    #[inline]
    pub fn has(&self, capability: Capabilities) -> bool {
        self.user_ns.is_none() && self.capabilities.contains(capability)
    }

    #[inline]
    pub(crate) fn has_over(&self, access: &Access, capability: Capabilities) -> bool {
        self.capabilities.contains(capability)
            && self.user_ns.is_none_or(|own| own.maps(access.uid, access.gid))
    }

    pub fn in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    pub(crate) fn owns(&self, access: &Access) -> bool {
        let maps_owner = || self.user_ns.is_none_or(|own| own.inward(IdKind::User, access.uid).is_some());
        self.uid == access.uid || self.capabilities.contains(Capabilities::FOWNER) && maps_owner()
    }

    /// `mode` without the set-group bit, unless the caller may give that to a file with the owners of `access`.
    pub(crate) fn allowed_mode(&self, mode: u16, access: &Access) -> u16 {
        if self.has_over(access, Capabilities::FSETID) || self.in_group(access.gid) {
            mode
        } else {
            mode & !SET_GID
        }
    }
}

/// The mode of a file after it is written to or given away.
pub(crate) fn without_privileges(mode: u16) -> u16 {
    // Without group execute, the set-group bit grants nothing, and stays.
    mode & !(SET_UID | if mode & GROUP_EXECUTE != 0 { SET_GID } else { 0 })
}

impl Context<'_> {
    /// As `require`, with what the mount allows. Writing to a device or a FIFO changes nothing on it.
    #[inline]
    pub(crate) fn require_on_mount(
        &self,
        call: &mut Call<'_>,
        path: &ResolvedPath,
        wanted: Rights,
    ) -> Result<()> {
        if wanted.contains(Rights::WRITE)
            && matches!(path.inode.kind, Kind::File | Kind::Directory | Kind::Symlink)
        {
            Mount::require_writable(&path.mount, call)?;
        }
        self.require(call, &path.inode, wanted)
    }

    /// Root's answer does not depend on the mode, so root leaves no mark on it.
    #[inline]
    pub(crate) fn require(&self, call: &mut Call<'_>, inode: &Ref<Inode>, wanted: Rights) -> Result<()> {
        if wanted.contains(Rights::WRITE) {
            Inode::forbid(inode, call, FileFlags::IMMUTABLE)?;
        }
        let caller = &self.credentials;
        let overridden = match () {
            _ if caller.capabilities.contains(Capabilities::DAC_OVERRIDE) => Rights::READ | Rights::WRITE,
            _ if caller.capabilities.contains(Capabilities::DAC_READ_SEARCH) => Rights::READ,
            _ => Rights::empty(),
        };
        let searches = inode.is_directory() && !overridden.is_empty();
        let overrides = overridden.contains(if searches { wanted - Rights::EXECUTE } else { wanted });
        if overrides && caller.user_ns.is_none() {
            return Ok(());
        }
        let access: Access = call.get(inode)?;
        if overrides && caller.has_over(&access, Capabilities::empty())
            || access.mode & 0o111 != 0 && caller.has_over(&access, Capabilities::DAC_OVERRIDE)
        {
            return Ok(());
        }
        // Like Linux, it skips a list whose mask is empty.
        if caller.uid != access.uid
            && access.mode & 0o070 != 0
            && let Some(acl) = Acl::of(call, inode, &access, ACCESS_ACL)?
        {
            return if acl.allows(caller, &access, wanted) { Ok(()) } else { Err(Errno::EACCES.into()) };
        }
        let granted = match () {
            _ if caller.uid == access.uid => access.mode >> 6,
            _ if caller.in_group(access.gid) => access.mode >> 3,
            _ => access.mode,
        };
        if Rights::from_bits_truncate(granted).contains(wanted) { Ok(()) } else { Err(Errno::EACCES.into()) }
    }

    /// Whether the caller may take the name of `victim` out of `dir`.
    pub(crate) fn require_removable(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        victim: &Ref<Inode>,
    ) -> Result<()> {
        self.require(call, dir, Rights::WRITE | Rights::EXECUTE)?;
        Inode::forbid(dir, call, FileFlags::APPEND_ONLY)?;
        Inode::forbid(victim, call, FileFlags::GUARDS)?;
        if !self.credentials.has(Capabilities::FOWNER) {
            let of_dir: Access = call.get(dir)?;
            if of_dir.mode & STICKY != 0 && self.credentials.uid != of_dir.uid {
                let access: Access = call.get(victim)?;
                if self.credentials.uid != access.uid
                    && !self.credentials.has_over(&access, Capabilities::FOWNER)
                {
                    return Err(Errno::EPERM.into());
                }
            }
        }
        Ok(())
    }
}
