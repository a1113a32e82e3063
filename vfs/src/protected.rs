//! The `fs.protected_*` sysctls, which keep a user from being led to another's file. All are off by default.

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Ref;
use escrow_txn::{Call, Error, Result, Sysctl};

use crate::inode::Access;
use crate::permission::{STICKY, without_privileges};
use crate::{Context, Inode, Rights};

pub static SYMLINKS: Sysctl = Sysctl::new(0, 0..=1);
pub static HARDLINKS: Sysctl = Sysctl::new(0, 0..=1);
/// For these two, 2 also covers directories that only a group can write to.
pub static FIFOS: Sysctl = Sysctl::new(0, 0..=2);
pub static REGULAR: Sysctl = Sysctl::new(0, 0..=2);

const ALL_WRITE: u16 = 0o002;
const GROUP_WRITE: u16 = 0o020;

impl Context<'_> {
    /// For a link that a path ends with.
    #[inline]
    pub(crate) fn may_follow(&self, call: &mut Call<'_>, dir: &Ref<Inode>, link: &Ref<Inode>) -> Result<()> {
        if SYMLINKS.get(self.view()) == 0 { Ok(()) } else { self.refuse_planted(call, dir, link, ALL_WRITE) }
    }

    /// For `O_CREAT` of a name that exists.
    #[inline]
    pub(crate) fn may_open_instead(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        found: &Ref<Inode>,
    ) -> Result<()> {
        let level = match found.kind {
            Kind::File => REGULAR.get(self.view()),
            Kind::Fifo => FIFOS.get(self.view()),
            _ => 0,
        };
        match level {
            0 => Ok(()),
            1 => self.refuse_planted(call, dir, found, ALL_WRITE),
            _ => self.refuse_planted(call, dir, found, ALL_WRITE | GROUP_WRITE),
        }
    }

    /// `EACCES` if a third user owns `found`, in a sticky directory with any of the bits `writers`.
    fn refuse_planted(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        found: &Ref<Inode>,
        writers: u16,
    ) -> Result<()> {
        let Access { uid: owner, .. } = call.get(found)?;
        if owner == self.credentials.uid {
            return Ok(());
        }
        let Access { mode, uid, .. } = call.get(dir)?;
        if mode & STICKY != 0 && mode & writers != 0 && uid != owner {
            Err(Errno::EACCES.into())
        } else {
            Ok(())
        }
    }

    /// Another user's file must be regular, grant no privilege, and be the caller's to read and write.
    pub(crate) fn may_link(&self, call: &mut Call<'_>, inode: &Ref<Inode>) -> Result<()> {
        if HARDLINKS.get(self.view()) == 0 {
            return Ok(());
        }
        let access: Access = call.get(inode)?;
        if self.credentials.owns(&access) {
            return Ok(());
        } else if inode.kind != Kind::File || without_privileges(access.mode) != access.mode {
            return Err(Errno::EPERM.into());
        }
        match self.require(call, inode, Rights::READ | Rights::WRITE) {
            Err(Error::Failed(_)) => Err(Errno::EPERM.into()),
            outcome => outcome,
        }
    }
}
