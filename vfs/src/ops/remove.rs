//! Removing names.

use alloc::boxed::Box;

use escrow_abi::Errno;
use escrow_fs_api::Timestamp;
use escrow_sync::Ref;
use escrow_txn::{Call, Result, Sealed};

use super::claim_name;
use crate::context::now;
use crate::directory::{Binding, Dentry};
use crate::inode::{Links, Touch, claim_touch, touch};
use crate::mount::Edit;
use crate::reservation::MetadataReservation;
use crate::walk::{Found, Last};
use crate::{Context, Events, Inode, Mount, Path};

/// An inode that is about to lose one name.
pub(super) struct Unlinking<'b> {
    inode: &'b Ref<Inode>,
    links: u32,
    /// Of what other namespaces have mounted on the name.
    unmounts: Option<Box<Edit<'b>>>,
}

impl Context<'_> {
    pub fn unlink(&self, path: Path<'_>) -> crate::Result<()> {
        self.run(|call| {
            let found = self.find(call, path, false)?;
            match found.last {
                Last::Fixed if found.dir.synthetic().is_some() => Err(Errno::EPERM.into()),
                Last::Name => self.remove(call, found, false),
                Last::MountPoint if !found.is_directory() => Err(Errno::EBUSY.into()),
                _ => Err(Errno::EISDIR.into()),
            }
        })
    }

    pub fn remove_directory(&self, path: Path<'_>) -> crate::Result<()> {
        self.run(|call| {
            let found = self.find(call, path, false)?;
            match found.last {
                Last::Name => self.remove(call, found, true),
                Last::Fixed if found.dir.is_kept() => self.remove_synthetic_directory(call, found),
                Last::Dot => Err(Errno::EINVAL.into()),
                Last::DotDot => Err(Errno::ENOTEMPTY.into()),
                Last::MountPoint if !found.is_directory() => Err(Errno::ENOTDIR.into()),
                Last::MountPoint | Last::Fixed => Err(Errno::EBUSY.into()),
            }
        })
    }

    fn remove(&self, call: &mut Call<'_>, mut found: Found<'_>, is_directory: bool) -> Result<()> {
        Mount::require_writable(&found.mount, call)?;
        let inode = found.existing()?;
        let (dir, dentry) = (&*found.dir, found.dentry.as_ref().ok_or(Errno::EBUSY)?);
        self.require_removable(call, dir, &inode)?;
        let mut reservation = MetadataReservation::new(self, &dir.sb)?;
        let unlinking =
            self.claim_unlink(call, &mut reservation, (&found.mount, dentry), &inode, is_directory)?;
        claim_name(call, &mut reservation, dir, dentry)?;

        let (sealed, now) = (reservation.seal(call)?, now());
        self.bind(&sealed, [(dentry, Binding::Absent)]);
        unlinking.finish(self, &sealed, now);
        self.announce_name(dir, dentry, &inode, Events::DELETE, 0);
        touch(&sealed, dir, Touch::modified(now).with_subdirectories(-i32::from(is_directory)));
        Ok(())
    }

    /// Checks that `inode` is what the caller takes it for, and can go.
    pub(super) fn claim_unlink<'b>(
        &'b self,
        call: &mut Call<'_>,
        reservation: &mut MetadataReservation<'b>,
        (mount, dentry): (&Mount, &Ref<Dentry>),
        inode: &'b Ref<Inode>,
        is_directory: bool,
    ) -> Result<Unlinking<'b>> {
        match (is_directory, inode.is_directory()) {
            (true, false) => return Err(Errno::ENOTDIR.into()),
            (false, true) => return Err(Errno::EISDIR.into()),
            _ => {}
        }
        let unmounts = self.claim_unmounts(call, mount, inode, dentry)?;
        if is_directory && !self.is_empty(call, inode)? {
            return Err(Errno::ENOTEMPTY.into());
        }
        let Links(links) = call.get_for_update(inode)?;
        claim_touch(call, inode)?;
        reservation.inode(inode);
        Ok(Unlinking { inode, links, unmounts })
    }
}

impl Unlinking<'_> {
    pub fn finish(self, context: &Context<'_>, sealed: &Sealed<'_, '_>, now: Timestamp) {
        self.unmounts.inspect(|unmounts| unmounts.apply(sealed));
        sealed.set(self.inode, Links(self.links.saturating_sub(1)));
        touch(sealed, self.inode, Touch::changed(now));
        if !self.inode.is_directory() {
            context.announce_to_self(self.inode, Events::ATTRIB);
        }
        if self.links <= 1 {
            context.announce_to_self(self.inode, Events::DELETE_SELF);
        }
        if let Some(transaction) = sealed.transaction() {
            self.inode.drop_if_scratch(transaction);
        }
    }
}
