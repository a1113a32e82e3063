//! Extended attributes. An inode's set is versioned as a whole.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_store::{Kind, Xattr};
use escrow_txn::{Call, Result};

use crate::bill::Bill;
use crate::context::now;
use crate::inode::{Access, Touch, Xattrs, claim_touch, touch};
use crate::permission::STICKY;
use crate::{Context, Inode, Path, Rights};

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
            Ok(set.iter().find(|xattr| xattr.name == name).ok_or(Errno::ENODATA)?.value.clone())
        })
    }

    /// The names, each followed by a NUL.
    pub fn list_xattrs(&self, path: Path<'_>, follow: bool) -> crate::Result<Vec<u8>> {
        self.run(|call| {
            let inode = self.resolve(call, path, follow)?;
            let set = xattrs(call, &inode)?;
            let visible =
                set.iter().filter(|xattr| self.credentials.is_root() || !xattr.name.starts_with(b"trusted."));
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
            let inode = self.resolve(call, path, follow)?;
            inode.require_changeable()?;
            self.require_xattr(call, &inode, name, Rights::WRITE)?;
            let old = xattrs(call, &inode)?;
            match (old.iter().any(|xattr| xattr.name == name), mode) {
                (true, XattrMode::Create) => return Err(Errno::EEXIST.into()),
                (false, _) if mode == XattrMode::Replace || value.is_none() => {
                    return Err(Errno::ENODATA.into());
                }
                _ => {}
            }
            let new = value.map(|value| Xattr { name: name.to_vec(), value: value.to_vec() });
            let set: Arc<[Xattr]> =
                old.iter().filter(|xattr| xattr.name != name).cloned().chain(new).collect();
            let size = |xattr: &Xattr| {
                BYTES_PER_XATTR + xattr.name.len().next_multiple_of(4) + xattr.value.len().next_multiple_of(4)
            };
            if value.is_some() && set.iter().map(size).sum::<usize>() > inode.mount.limits.xattr_room {
                return Err(Errno::ENOSPC.into());
            }
            call.get_for_update::<Xattrs, _>(&inode)?;
            claim_touch(call, &inode)?;
            let mut bill = Bill::new(self, &inode.mount)?;
            bill.inode(&inode);
            bill.need.side_blocks += u64::from(!set.is_empty());

            let sealed = bill.seal(call)?;
            sealed.set(&inode, Xattrs { set: Some(set), on_disk_only: false, unsaved: true });
            touch(&sealed, &inode, Touch::changed(now()));
            Ok(())
        })
    }

    fn require_xattr(
        &self,
        call: &mut Call<'_>,
        inode: &Arc<Inode>,
        name: &[u8],
        rights: Rights,
    ) -> Result<()> {
        let writes = rights == Rights::WRITE;
        let refused = Err(if writes { Errno::EPERM } else { Errno::ENODATA }.into());
        let namespace = name.split_inclusive(|&byte| byte == b'.').next().unwrap_or_default();
        match namespace {
            _ if name.is_empty() || name.len() > MAX_NAME => Err(Errno::ERANGE.into()),
            _ if inode.synthetic().is_some() => Err(Errno::EOPNOTSUPP.into()),
            b"user." | b"trusted." | b"security." if name == namespace => Err(Errno::EINVAL.into()),
            b"user." if matches!(inode.kind, Kind::File | Kind::Directory) => {
                if writes && inode.is_directory() && !self.credentials.is_root() {
                    let access: Access = call.get(inode)?;
                    if access.mode & STICKY != 0 && !self.credentials.owns(&access) {
                        return refused;
                    }
                }
                self.require(call, inode, rights)
            }
            b"trusted." | b"security." if self.credentials.is_root() => Ok(()),
            b"security." if !writes => Ok(()),
            b"user." | b"trusted." | b"security." => refused,
            // Access control lists are not enforced, so none may be set. Those on the disk are kept.
            b"system." if !writes && name.starts_with(b"system.posix_acl_") => Ok(()),
            _ => Err(Errno::EOPNOTSUPP.into()),
        }
    }
}

fn xattrs(call: &mut Call<'_>, inode: &Arc<Inode>) -> Result<Arc<[Xattr]>> {
    let xattrs: Xattrs = call.get(inode)?;
    if !xattrs.on_disk_only {
        return Ok(xattrs.set.unwrap_or_default());
    }
    let set: Arc<[Xattr]> = inode.mount.store.read_xattrs(inode.ino)?.into();
    inode.xattrs.with_committed(|committed| {
        if core::mem::take(&mut committed.on_disk_only) {
            committed.set = Some(set.clone());
        }
    });
    Ok(set)
}
