//! Listing a directory.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::ControlFlow;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Kind};
use escrow_sync::{Ref, memory};
use escrow_txn::{Call, Result};

use crate::directory::FIRST_HASHED_POSITION;
use crate::inode::{Body, Links, Listing, OnDisk};
use crate::walk::parent_of;
use crate::{At, Context, Inode, Position};

/// A dentry takes up to 25 times its space on the disk, so a directory whose size there is over one part
/// in this many of memory is not loaded whole.
const LARGE_DIRECTORY_SHARE: usize = 256;

#[derive(Clone)]
pub struct Listed {
    pub position: u64,
    pub name: Arc<[u8]>,
    pub ino: Ino,
    pub kind: Kind,
}

impl Context<'_> {
    /// The next entries of `dir`, for as long as their `cost` fits in `room`. `EINVAL` if not even one does.
    pub fn list(
        &self,
        dir: &Ref<Inode>,
        position: &Ref<Position>,
        room: usize,
        cost: impl Fn(&[u8]) -> usize,
    ) -> crate::Result<Vec<Listed>> {
        let at = At::Position(position);
        self.run(|call| {
            if let Links(0) = call.get(dir)? {
                return Err(Errno::ENOENT.into());
            }
            let start = at.claim(self, call)?;
            let (mut listed, mut room) = (Vec::new(), room);
            let stopped = self.visit_all(call, dir, position, start, |dentry| {
                match room.checked_sub(cost(&dentry.name)) {
                    Some(left) => {
                        room = left;
                        listed.push(dentry);
                        ControlFlow::Continue(())
                    }
                    None => ControlFlow::Break(()),
                }
            })?;
            match listed.last() {
                Some(last) => at.move_to(self, &call.seal()?, last.position + 1),
                None if stopped.is_break() => return Err(Errno::EINVAL.into()),
                None => {}
            }
            Ok(listed)
        })
    }

    pub(super) fn is_empty(&self, call: &mut Call<'_>, dir: &Ref<Inode>) -> Result<bool> {
        match &dir.body {
            Body::Directory(directory) => {
                self.vfs.revalidate_listing(dir, directory)?;
                call.get::<Listing, _>(dir)?;
                Ok(!self.vfs.has_names(call, dir, directory)?)
            }
            Body::Synthetic { source, .. } => Ok(source.list(self)?.is_empty()),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }

    fn visit_all(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        reader: &Ref<Position>,
        start: u64,
        mut visit: impl FnMut(Listed) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        for (position, name) in
            [(0, &b"."[..]), (1, b"..")].into_iter().filter(|(position, _)| *position >= start)
        {
            let ino = if position == 0 || dir.sb.is_root(dir) { dir.ino } else { parent_of(call, dir)?.ino };
            if visit(Listed { position, name: name.into(), ino, kind: Kind::Directory }).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        self.visit_names(call, dir, reader, start, visit)
    }

    fn visit_names(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        reader: &Ref<Position>,
        start: u64,
        mut visit: impl FnMut(Listed) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let directory = match &dir.body {
            Body::Directory(directory) => directory,
            Body::Synthetic { source, .. } if dir.is_directory() => {
                return Ok(source
                    .list(self)?
                    .into_iter()
                    .filter(|dentry| dentry.position >= start)
                    .try_for_each(visit));
            }
            _ => return Err(Errno::ENOTDIR.into()),
        };
        if start <= 2 {
            self.vfs.revalidate_listing(dir, directory)?;
        }
        // This one read stands for all the dentries, since a change to any of them claims it.
        call.get::<Listing, _>(dir)?;
        let is_too_large = || {
            let size = if let OnDisk::Stored { usage, .. } = *dir.on_disk.read() { usage.size } else { 0 };
            size > (memory::total() / LARGE_DIRECTORY_SHARE) as u64
        };
        let goes_by_hash = match start {
            FIRST_HASHED_POSITION.. => true,
            ..=2 => !directory.is_complete() && is_too_large(),
            _ => false,
        };
        if goes_by_hash {
            return self.vfs.visit_by_hash(call, (dir, directory), reader, start, visit);
        }
        reader.lists.call_once(|| directory.listers.add());
        self.vfs.load_dentries(dir, directory)?;
        let transaction = call.transaction().map(|transaction| &**transaction);
        Ok(directory.visit_from(start, |position, dentry| match dentry.visible_to(transaction) {
            Some((ino, kind)) => visit(Listed { position, name: dentry.name.clone(), ino, kind }),
            None => ControlFlow::Continue(()),
        }))
    }
}
