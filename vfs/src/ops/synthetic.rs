//! `mkdir` and `rmdir` in a synthetic directory that takes them, as that of a control group does.

use escrow_abi::Errno;
use escrow_sync::Ref;
use escrow_txn::{Call, Result};

use crate::path::ResolvedPath;
use crate::walk::Found;
use crate::{Context, Events, Handle, Inode, Mount, Path, Rights};

impl Inode {
    /// See [`Synthetic::is_kept`](crate::Synthetic::is_kept).
    pub(crate) fn is_kept(&self) -> bool {
        self.synthetic().is_some_and(|source| source.is_kept())
    }
}

impl Context<'_> {
    /// For a `path` whose walk has ended in `ENOENT`, as it does at a name that a synthetic directory lacks.
    #[cold]
    pub(super) fn create_synthetic_directory(
        &self,
        call: &mut Call<'_>,
        path: Path<'_>,
        mode: u16,
    ) -> Result<Handle> {
        let bytes = path.bytes.unwrap_or_default();
        let end = bytes.iter().rposition(|&byte| byte != b'/').ok_or(Errno::ENOENT)? + 1;
        let start = bytes[..end].iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let (above, name) = (Some(&bytes[..start]).filter(|above| !above.is_empty()), &bytes[start..end]);
        let ResolvedPath { mount, inode: dir, .. } =
            self.resolve_path(call, Path { bytes: above, ..path }, true)?;
        let source = dir.synthetic().filter(|source| source.is_kept()).ok_or(Errno::ENOENT)?;
        Mount::require_writable(&mount, call)?;
        self.require(call, &dir, Rights::WRITE | Rights::EXECUTE)?;
        let made = source.create_directory(self, call, name, mode)?;
        self.announce_directory(&dir, name, Events::CREATE);
        Ok(Handle::new(ResolvedPath { mount, inode: Ref::clone(&made), dentry: None }))
    }

    /// For a walk that has ended at an inode that the kernel keeps.
    #[cold]
    pub(super) fn remove_synthetic_directory(&self, call: &mut Call<'_>, mut found: Found<'_>) -> Result<()> {
        let inode = found.existing()?;
        let source = inode.synthetic().filter(|_| !inode.is(&found.dir)).ok_or(Errno::EBUSY)?;
        Mount::require_writable(&found.mount, call)?;
        self.require_removable(call, &found.dir, &inode)?;
        source.remove_directory(call)?;
        self.announce_to_self(&inode, Events::DELETE_SELF);
        self.announce_directory(&found.dir, &inode.location.glance(None).name, Events::DELETE);
        Ok(())
    }
}
