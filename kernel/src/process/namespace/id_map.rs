//! How the users, or the groups, of a user namespace stand to the kernel's.

use alloc::vec::Vec;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IdKind {
    User,
    Group,
}

/// No two extents overlap, on either side.
pub(super) struct IdMap(pub Vec<Extent>);

#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub inside: u32,
    pub outside: u32,
    pub count: u32,
}

impl IdMap {
    pub fn identity() -> Self {
        Self([Extent { inside: 0, outside: 0, count: u32::MAX }].into())
    }

    /// The first of `count` ids, if one extent has them all.
    pub fn outward(&self, id: u32, count: u32) -> Option<u32> {
        self.0.iter().find_map(|extent| {
            let offset = id.checked_sub(extent.inside)?;
            (count <= extent.count.checked_sub(offset)?).then(|| extent.outside + offset)
        })
    }

    pub fn inward(&self, id: u32) -> Option<u32> {
        self.0.iter().find_map(|extent| {
            id.checked_sub(extent.outside)
                .filter(|&offset| offset < extent.count)
                .map(|offset| extent.inside + offset)
        })
    }
}
