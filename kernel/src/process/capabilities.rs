//! A thread's sets of capabilities, and how they follow a change of user or of program.
//!
//! The effective set is always within the permitted one, and the ambient set within both that and the
//! inheritable one.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::IdMapping;
use linux_raw_sys::general as linux;

use super::Ids;
use super::namespace::{IdKind, UserNs};
use crate::Result;

#[derive(Clone, Copy)]
pub struct CapabilitySets {
    pub effective: Capabilities,
    pub permitted: Capabilities,
    pub inheritable: Capabilities,
    pub ambient: Capabilities,
    pub bounding: Capabilities,
    pub secure_bits: SecureBits,
}

bitflags::bitflags! {
    /// The bit above each one locks it.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct SecureBits: u32 {
        const NOROOT = 1;
        const NO_SETUID_FIXUP = 1 << 2;
        const KEEP_CAPS = 1 << 4;
        const NO_CAP_AMBIENT_RAISE = 1 << 6;
        const LOCKS = 0xaa;
    }
}

/// What a program's file grants.
#[derive(Clone, Copy, Default)]
pub struct FileCapabilities {
    permitted: Capabilities,
    inheritable: Capabilities,
    /// The program knows nothing of capabilities, and starts with them in effect.
    is_effective: bool,
    /// They count in the user namespaces that this user is root of, and below those.
    pub root: u32,
}

impl Default for CapabilitySets {
    /// Those of process 1.
    fn default() -> Self {
        let (all, none) = (Capabilities::all(), Capabilities::empty());
        let secure_bits = SecureBits::empty();
        Self { effective: all, permitted: all, inheritable: none, ambient: none, bounding: all, secure_bits }
    }
}

impl CapabilitySets {
    /// `capset`
    pub fn set(&mut self, [effective, permitted, inheritable]: [Capabilities; 3]) -> Result<()> {
        let may_add_any = self.effective.contains(Capabilities::SETPCAP);
        let addable = if may_add_any { self.bounding } else { self.bounding & self.permitted };
        if !(self.inheritable | addable).contains(inheritable)
            || !self.permitted.contains(permitted)
            || !permitted.contains(effective)
        {
            return Err(Errno::EPERM);
        }
        let ambient = self.ambient & permitted & inheritable;
        *self = Self { effective, permitted, inheritable, ambient, ..*self };
        Ok(())
    }

    pub fn set_secure_bits(&mut self, new: SecureBits) -> Result<()> {
        let locks = (self.secure_bits & SecureBits::LOCKS).bits();
        if (self.secure_bits ^ new).bits() & (locks | locks >> 1) != 0 {
            return Err(Errno::EPERM);
        }
        self.secure_bits = new;
        Ok(())
    }

    /// `root` is the kernel's id for the root of its user namespace, here and below.
    pub fn follow_user(&mut self, root: Option<u32>, old: Ids, new: Ids) {
        let Some(root) = root.filter(|_| !self.secure_bits.contains(SecureBits::NO_SETUID_FIXUP)) else {
            return;
        };
        if old.holds(root) && !new.holds(root) {
            self.ambient = Capabilities::empty();
            if !self.secure_bits.contains(SecureBits::KEEP_CAPS) {
                (self.permitted, self.effective) = Default::default();
            }
        }
        self.follow(Capabilities::all(), old.effective == root, new.effective == root);
        if (Ids { fs: old.fs, ..new }) == old {
            self.follow(Capabilities::OVER_FILES, old.fs == root, new.fs == root);
        }
    }

    fn follow(&mut self, affected: Capabilities, was_root: bool, is_root: bool) {
        match (was_root, is_root) {
            (true, false) => self.effective -= affected,
            (false, true) => self.effective |= self.permitted & affected,
            _ => {}
        }
    }

    /// The sets with which `user` starts a program.
    pub fn after_exec(
        &self,
        root: Option<u32>,
        user: Ids,
        file: Option<FileCapabilities>,
        is_set_id: bool,
        may_gain: bool,
    ) -> Result<Self> {
        let granted = file.unwrap_or_default();
        let mut permitted = self.bounding & granted.permitted | self.inheritable & granted.inheritable;
        let mut is_effective = granted.is_effective;
        if is_effective && !permitted.contains(granted.permitted) {
            return Err(Errno::EPERM);
        }
        // A set-user-id program that names its capabilities gets only those.
        let is_root = Some(user.real) == root || Some(user.effective) == root && file.is_none();
        if is_root && !self.secure_bits.contains(SecureBits::NOROOT) {
            permitted = self.bounding | self.inheritable;
            is_effective |= Some(user.effective) == root;
        }
        let ambient = if is_set_id || file.is_some() { Capabilities::empty() } else { self.ambient };
        let permitted = ambient | if may_gain { permitted } else { permitted & self.permitted };
        let effective = if is_effective { permitted } else { ambient };
        Ok(Self {
            effective,
            permitted,
            ambient,
            secure_bits: self.secure_bits - SecureBits::KEEP_CAPS,
            ..*self
        })
    }
}

impl FileCapabilities {
    /// From the value of [`Capabilities::XATTR`].
    pub fn parse(value: &[u8]) -> Result<Self> {
        let word = |index| value.as_chunks().0.get(index).copied().map_or(0, u32::from_le_bytes);
        let set =
            |low| Capabilities::from_bits_truncate(u64::from(word(low + 2)) << 32 | u64::from(word(low)));
        match (word(0) & !linux::VFS_CAP_FLAGS_EFFECTIVE, value.len()) {
            (linux::VFS_CAP_REVISION_2, 20) | (linux::VFS_CAP_REVISION_3, 24) => {
                let is_effective = word(0) & linux::VFS_CAP_FLAGS_EFFECTIVE != 0;
                Ok(Self { permitted: set(1), inheritable: set(2), is_effective, root: word(5) })
            }
            _ => Err(Errno::EINVAL),
        }
    }

    /// What to store for a value that a program in `namespace` sets.
    pub fn value_from_user(namespace: &UserNs, value: &[u8]) -> Result<Vec<u8>> {
        Ok(with_root(value, namespace.id_from_user(IdKind::User, Self::parse(value)?.root)?))
    }

    /// `EOVERFLOW` if they are for a namespace that is nothing to this one.
    pub fn value_to_user(namespace: &UserNs, value: &[u8]) -> Result<Vec<u8>> {
        let root = Self::parse(value)?.root;
        let shown = namespace.inward(IdKind::User, root).or(namespace.is_ruled_by(root).then_some(0));
        Ok(with_root(value, shown.ok_or(Errno::EOVERFLOW)?))
    }
}

/// `value` is valid. Its fourth byte is its revision, and only the third names a root.
fn with_root(value: &[u8], root: u32) -> Vec<u8> {
    let mut value = value[..20].to_vec();
    value[3] = if root == 0 { 2 } else { 3 };
    value.extend(root.to_le_bytes().iter().filter(|_| root != 0));
    value
}
