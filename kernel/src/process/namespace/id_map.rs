//! How the users, or the groups, of a user namespace stand to the kernel's.

use alloc::format;
use alloc::vec::Vec;

use escrow_abi::Errno;
pub use escrow_vfs::IdKind;

use crate::Result;

const MAX_EXTENTS: usize = 340;

/// No two extents overlap, on either side.
pub(super) struct IdMap(pub Vec<Extent>);

#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub inside: u32,
    pub outside: u32,
    pub count: u32,
}

impl Extent {
    fn parse(line: &str) -> Option<Self> {
        let numbers: Option<Vec<u32>> = line.split_ascii_whitespace().map(|word| word.parse().ok()).collect();
        let [inside, outside, count] = numbers?[..] else { return None };
        inside.max(outside).checked_add(count).filter(|_| count != 0).map(|_| Self { inside, outside, count })
    }

    fn overlaps(self, other: Self) -> bool {
        let meet = |own: u32, theirs: u32| own < theirs + other.count && theirs < own + self.count;
        meet(self.inside, other.inside) || meet(self.outside, other.outside)
    }
}

impl IdMap {
    pub fn identity() -> Self {
        Self([Extent { inside: 0, outside: 0, count: u32::MAX }].into())
    }

    /// From lines of three numbers, as `uid_map` takes them.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let text = text.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii_end();
        let mut extents = Vec::<Extent>::new();
        for line in str::from_utf8(text).map_err(|_| Errno::EINVAL)?.split('\n') {
            let new = Extent::parse(line).ok_or(Errno::EINVAL)?;
            if extents.len() == MAX_EXTENTS || extents.iter().any(|old| old.overlaps(new)) {
                return Err(Errno::EINVAL);
            }
            extents.push(new);
        }
        Ok(Self(extents))
    }

    pub fn to_text(&self, outside: impl Fn(u32) -> u32) -> Vec<u8> {
        let line = |it: &Extent| format!("{:10} {:10} {:10}\n", it.inside, outside(it.outside), it.count);
        self.0.iter().flat_map(|extent| line(extent).into_bytes()).collect()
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
