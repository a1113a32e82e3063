//! Users and groups. Root has every privilege, and nobody else has any.

use alloc::vec::Vec;

use escrow_abi::Errno;

use crate::Result;

#[derive(Clone, Default)]
pub struct Credentials {
    pub user: Ids,
    pub group: Ids,
    pub groups: Vec<u32>,
    /// `exec` ignores set-id bits.
    pub no_new_privileges: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ids {
    pub real: u32,
    pub effective: u32,
    pub saved: u32,
    /// What file permissions are checked against.
    pub files: u32,
}

impl Credentials {
    pub const MAX_GROUPS: usize = 65536;

    pub fn is_privileged(&self) -> bool {
        self.user.effective == 0
    }

    pub fn require_privilege(&self) -> Result<()> {
        if self.is_privileged() { Ok(()) } else { Err(Errno::EPERM) }
    }

    #[inline]
    pub fn for_files(&self) -> escrow_vfs::Credentials<'_> {
        escrow_vfs::Credentials { uid: self.user.files, gid: self.group.files, groups: &self.groups }
    }

    pub fn may_signal(&self, target: &Self) -> bool {
        let is_target = |user| user == target.user.real || user == target.user.saved;
        self.is_privileged() || is_target(self.user.real) || is_target(self.user.effective)
    }

    /// Whether it may change how `target` is scheduled.
    pub fn may_schedule(&self, target: &Self) -> bool {
        self.is_privileged() || [target.user.real, target.user.effective].contains(&self.user.effective)
    }
}

/// Each change gives the new ids, or `EPERM`. `None` keeps an id as it is.
impl Ids {
    pub fn all(id: u32) -> Self {
        Self { real: id, effective: id, saved: id, files: id }
    }

    pub fn holds(&self, id: u32) -> bool {
        [self.real, self.effective, self.saved].contains(&id)
    }

    pub fn are_all(&self, id: u32) -> bool {
        [self.real, self.effective, self.saved] == [id; 3]
    }

    /// `setuid`
    pub fn with_one(self, id: u32, privileged: bool) -> Result<Self> {
        match () {
            _ if privileged => Ok(Self::all(id)),
            _ if id == self.real || id == self.saved => Ok(Self { effective: id, files: id, ..self }),
            _ => Err(Errno::EPERM),
        }
    }

    /// `setreuid`
    pub fn with_two(self, real: Option<u32>, effective: Option<u32>, privileged: bool) -> Result<Self> {
        if !privileged && real.is_some_and(|id| id != self.real && id != self.effective) {
            return Err(Errno::EPERM);
        }
        let new = self.with_three([real, effective, None], privileged)?;
        let moves_saved = real.is_some() || effective.is_some_and(|id| id != self.real);
        Ok(if moves_saved { Self { saved: new.effective, ..new } } else { new })
    }

    /// `setresuid`
    pub fn with_three(self, ids: [Option<u32>; 3], privileged: bool) -> Result<Self> {
        if !privileged && !ids.into_iter().flatten().all(|id| self.holds(id)) {
            return Err(Errno::EPERM);
        }
        let effective = ids[1].unwrap_or(self.effective);
        let (real, saved) = (ids[0].unwrap_or(self.real), ids[2].unwrap_or(self.saved));
        Ok(Self { real, effective, saved, files: effective })
    }
}
