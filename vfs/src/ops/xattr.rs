//! Extended attributes. An inode's set is versioned as a whole.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{FileFlags, Kind, Xattr};
use escrow_sync::Ref;
use escrow_txn::{Call, Result};

use crate::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use crate::inode::{Access, Xattrs};
use crate::permission::STICKY;
use crate::{Context, Inode, Path, Rights, Superblock};

const BYTES_PER_XATTR: usize = 16;
const MAX_NAME: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum XattrMode {
    Set,
    Create,
    Replace,
}

impl Context<'_> {
    pub fn get_xattr(&self, path: Path<'_>, follow: bool, name: &[u8]) -> crate::Result<Vec<u8>> {
        self.run(|call| {
            let inode = self.resolve(call, path, follow)?;
            self.require_xattr(call, &inode, name, Rights::READ)?;
            let set = xattrs(call, &inode)?;
            let value = &set.iter().find(|xattr| xattr.name == name).ok_or(Errno::ENODATA)?.value;
            match self.credentials.user_ns {
                Some(own) if is_acl(name) => {
                    let shown = |acl: Acl| acl.with_ids(|kind, id| own.inward(kind, id)).encode();
                    Ok(Acl::parse(value)?.map(shown).unwrap_or_default())
                }
                _ => Ok(value.clone()),
            }
        })
    }

    /// The names, each followed by a NUL.
    pub fn list_xattrs(&self, path: Path<'_>, follow: bool) -> crate::Result<Vec<u8>> {
        self.run(|call| {
            let inode = self.resolve(call, path, follow)?;
            let set = xattrs(call, &inode)?;
            let sees_all = self.credentials.has(Capabilities::SYS_ADMIN);
            let visible = set.iter().filter(|xattr| sees_all || !xattr.name.starts_with(b"trusted."));
            Ok(visible.flat_map(|xattr| xattr.name.iter().chain(b"\0")).copied().collect())
        })
    }

    /// With no `value`, removes it.
    pub fn set_xattr(
        &self,
        path: Path<'_>,
        follow: bool,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> crate::Result<()> {
        self.run(|call| {
            let inode = self.resolve_to_change(call, path, follow)?;
            Inode::require_changeable(&inode, call, FileFlags::GUARDS)?;
            self.require_xattr(call, &inode, name, Rights::WRITE)?;
            if is_acl(name) {
                return self.set_acl(call, &inode, name, value.unwrap_or_default());
            }
            match (xattrs(call, &inode)?.iter().any(|xattr| xattr.name == name), mode) {
                (true, XattrMode::Create) => return Err(Errno::EEXIST.into()),
                (false, _) if mode == XattrMode::Replace || value.is_none() => {
                    return Err(Errno::ENODATA.into());
                }
                _ => {}
            }
            let set = with_xattr(call, &inode, name, value.map(<[u8]>::to_vec))?;
            self.store_attributes(call, &inode, None, Some(set))
        })
    }

    fn set_acl(&self, call: &mut Call<'_>, inode: &Ref<Inode>, name: &[u8], value: &[u8]) -> Result<()> {
        if name == DEFAULT_ACL && !inode.is_directory() {
            return if matches!(Acl::parse(value), Ok(None)) { Ok(()) } else { Err(Errno::EACCES.into()) };
        }
        let (mut acl, mut access) = (Acl::parse(value)?, call.get::<Access, _>(inode)?);
        if let Some(own) = self.credentials.user_ns {
            acl = acl.map(|acl| acl.with_ids(|kind, id| own.outward(kind, id)));
        }
        if acl.as_ref().is_some_and(|acl| !acl.is_valid()) {
            return Err(Errno::EINVAL.into());
        } else if !self.credentials.owns(&access) {
            return Err(Errno::EPERM.into());
        }
        if let Some(new) = acl.as_ref().filter(|_| name == ACCESS_ACL) {
            access.mode = self.credentials.allowed_mode(new.applied_to(access.mode), &access);
            acl = acl.filter(Acl::is_extended);
        }
        let set = with_xattr(call, inode, name, acl.map(|acl| acl.encode()))?;
        access.may_have_acl = set.iter().any(|xattr| is_acl(&xattr.name));
        self.store_attributes(call, inode, Some(access), Some(set))
    }

    fn require_xattr(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        name: &[u8],
        rights: Rights,
    ) -> Result<()> {
        let writes = rights == Rights::WRITE;
        let refused = Err(if writes { Errno::EPERM } else { Errno::ENODATA }.into());
        let namespace = name.split_inclusive(|&byte| byte == b'.').next().unwrap_or_default();
        match namespace {
            _ if name.is_empty() || name.len() > MAX_NAME => Err(Errno::ERANGE.into()),
            _ if inode.synthetic().is_some() && !(inode.is_kept() && inode.is_directory())
                || writes && inode.sb.is_remote() =>
            {
                Err(Errno::EOPNOTSUPP.into())
            }
            b"user." | b"trusted." | b"security." if name == namespace => Err(Errno::EINVAL.into()),
            b"user." if matches!(inode.kind, Kind::File | Kind::Directory) => {
                if writes && inode.is_directory() && !self.credentials.has(Capabilities::FOWNER) {
                    let access: Access = call.get(inode)?;
                    if access.mode & STICKY != 0 && !self.credentials.owns(&access) {
                        return refused;
                    }
                }
                self.require(call, inode, rights)
            }
            _ if writes && name == Capabilities::XATTR => {
                let caller = &self.credentials;
                if caller.has(Capabilities::SETFCAP)
                    || caller.has_over(&call.get(inode)?, Capabilities::SETFCAP)
                {
                    Ok(())
                } else {
                    refused
                }
            }
            b"trusted." | b"security." if self.credentials.has(Capabilities::SYS_ADMIN) => Ok(()),
            b"security." if !writes => Ok(()),
            b"user." | b"trusted." | b"security." => refused,
            _ if is_acl(name) && inode.kind != Kind::Symlink => Ok(()),
            _ => Err(Errno::EOPNOTSUPP.into()),
        }
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

pub(super) fn xattrs(call: &mut Call<'_>, inode: &Ref<Inode>) -> Result<Arc<[Xattr]>> {
    Ok(inode.load_xattrs(call.get(inode)?)?)
}

/// The set of `inode` with one attribute replaced, added or removed.
pub(super) fn with_xattr(
    call: &mut Call<'_>,
    inode: &Ref<Inode>,
    name: &[u8],
    value: Option<Vec<u8>>,
) -> Result<Arc<[Xattr]>> {
    let (old, grows) = (xattrs(call, inode)?, value.is_some());
    let new = value.map(|value| Xattr { name: name.to_vec(), value });
    let set: Arc<[Xattr]> = old.iter().filter(|xattr| xattr.name != name).cloned().chain(new).collect();
    if grows {
        require_fit(&inode.sb, &set)?;
    }
    Ok(set)
}

pub(super) fn require_fit(sb: &Superblock, set: &[Xattr]) -> crate::Result<()> {
    let size = |xattr: &Xattr| {
        BYTES_PER_XATTR + xattr.name.len().next_multiple_of(4) + xattr.value.len().next_multiple_of(4)
    };
    if set.iter().map(size).sum::<usize>() > sb.limits.max_xattr_bytes { Err(Errno::ENOSPC) } else { Ok(()) }
}

impl Inode {
    /// The caller's version, with no mark.
    pub(crate) fn peek_xattrs(call: &mut Call<'_>, inode: &Ref<Self>) -> crate::Result<Arc<[Xattr]>> {
        inode.load_xattrs(call.peek(inode, |committed: &Xattrs, own| own.unwrap_or(committed).clone()))
    }

    fn load_xattrs(&self, version: Xattrs) -> crate::Result<Arc<[Xattr]>> {
        if !version.on_disk_only {
            return Ok(version.set.unwrap_or_default());
        }
        escrow_sync::memory::require(self.sb.limits.max_xattr_bytes).map_err(|_| Errno::ENOMEM)?;
        let set: Arc<[Xattr]> = self.sb.fs.read_xattrs(self.ino)?.into();
        self.xattrs.with_committed(|committed| {
            if core::mem::take(&mut committed.on_disk_only) {
                committed.set = Some(set.clone());
            }
        });
        Ok(set)
    }
}
