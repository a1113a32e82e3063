//! POSIX access control lists, kept as extended attributes in Linux's encoding.
//!
//! The mode's three classes always equal the list's owner, mask and other entries. Whatever changes a list
//! also writes the inode's [`Access`], so a permission check need mark only that.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Xattr;
use escrow_sync::Ref;
use escrow_txn::Call;

use crate::inode::Access;
use crate::{Credentials, IdKind, Inode, Result, Rights};

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// What a directory hands down to the inodes made in it.
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;

/// Entries come in this order.
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(Clone, Copy)]
struct Grant {
    tag: u16,
    rights: u16,
    id: u32,
}

#[derive(Clone)]
pub(crate) struct Acl(Vec<Grant>);

impl Acl {
    /// `None` for a list with no entries.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let (version, entries) = bytes.split_first_chunk::<4>().ok_or(Errno::EINVAL)?;
        let (entries, excess) = entries.as_chunks::<8>();
        if *version != VERSION {
            return Err(Errno::EOPNOTSUPP);
        }
        let grant = |&[a, b, c, d, id @ ..]: &[u8; 8]| {
            let (tag, rights) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
            Grant {
                tag,
                rights,
                id: if matches!(tag, USER | GROUP) { u32::from_le_bytes(id) } else { NO_ID },
            }
        };
        let acl = Self(entries.iter().map(grant).collect());
        match (excess, entries) {
            ([], []) => Ok(None),
            ([], _) if acl.is_valid() => Ok(Some(acl)),
            _ => Err(Errno::EINVAL),
        }
    }

    /// An entry for an id that `translate` does not know names nobody, and so is not valid.
    pub fn with_ids(mut self, translate: impl Fn(IdKind, u32) -> Option<u32>) -> Self {
        for grant in self.0.iter_mut().filter(|grant| grant.id != NO_ID) {
            let kind = if grant.tag == USER { IdKind::User } else { IdKind::Group };
            grant.id = translate(kind, grant.id).unwrap_or(NO_ID);
        }
        self
    }

    pub fn is_valid(&self) -> bool {
        let count = |tag| self.0.iter().filter(|grant| grant.tag == tag).count();
        let (named, masks) = (count(USER) + count(GROUP), count(MASK));
        [OWNER, OWNING_GROUP, OTHER].map(count) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && self.0.len() == 3 + masks + named
            && self.0.is_sorted_by_key(|grant| grant.tag)
            && self.0.iter().all(|grant| grant.rights <= 7)
            && self.0.iter().filter(|grant| grant.id != NO_ID).count() == named
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_vec();
        for grant in &self.0 {
            bytes.extend([grant.tag.to_le_bytes(), grant.rights.to_le_bytes()].as_flattened());
            bytes.extend(grant.id.to_le_bytes());
        }
        bytes
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// Where the mode holds an entry's rights.
    fn shift_of(&self, tag: u16) -> Option<u16> {
        match tag {
            OWNER => Some(6),
            MASK => Some(3),
            OWNING_GROUP if !self.is_extended() => Some(3),
            OTHER => Some(0),
            _ => None,
        }
    }

    /// `mode` with the list's permission bits.
    pub fn applied_to(&self, mode: u16) -> u16 {
        let bits = self.0.iter().filter_map(|grant| Some(grant.rights << self.shift_of(grant.tag)?));
        mode & !0o777 | bits.sum::<u16>()
    }

    pub fn with_mode(&self, mode: u16) -> Self {
        let follow = |&grant: &Grant| Grant {
            rights: self.shift_of(grant.tag).map_or(grant.rights, |shift| mode >> shift & 7),
            ..grant
        };
        Self(self.0.iter().map(follow).collect())
    }

    /// For a caller who is not the owner.
    pub fn allows(&self, caller: &Credentials<'_>, access: &Access, wanted: Rights) -> bool {
        let covers = |rights| Rights::from_bits_truncate(rights).contains(wanted);
        let masked = |grant: &Grant| covers(grant.rights & access.mode >> 3);
        if let Some(own) = self.0.iter().find(|grant| grant.tag == USER && grant.id == caller.uid) {
            return masked(own);
        }
        let is_for_caller = |grant: &&Grant| match grant.tag {
            OWNING_GROUP => caller.in_group(access.gid),
            tag => tag == GROUP && caller.in_group(grant.id),
        };
        let mut groups = self.0.iter().filter(is_for_caller).peekable();
        if groups.peek().is_some() { groups.any(masked) } else { covers(access.mode) }
    }

    /// One of the lists of `inode`, whose `access` the call has read.
    #[inline]
    pub fn of(call: &mut Call<'_>, inode: &Ref<Inode>, access: &Access, name: &[u8]) -> Result<Option<Self>> {
        if !access.may_have_acl {
            return Ok(None);
        }
        let set = Inode::peek_xattrs(call, inode)?;
        let stored = set.iter().find(|xattr| xattr.name == name);
        stored.map_or(Ok(None), |xattr| Self::parse(&xattr.value).or(Err(Errno::EUCLEAN)))
    }

    /// The mode and the attributes of an inode that is made with `mode` under this default list.
    pub fn hand_down(&self, mode: u16, is_directory: bool) -> (u16, Vec<Xattr>) {
        let mode = mode & self.applied_to(mode);
        let access = self.is_extended().then(|| (ACCESS_ACL, self.with_mode(mode).encode()));
        let lists = access.into_iter().chain(is_directory.then(|| (DEFAULT_ACL, self.encode())));
        (mode, lists.map(|(name, value)| Xattr { name: name.to_vec(), value }).collect())
    }
}
