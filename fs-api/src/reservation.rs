//! What a reservation counts, what a format can hold, and the figures of `statfs`.

use core::ops::{AddAssign, SubAssign};

/// An upper bound on some changes, in the VFS's terms. The file system works out blocks and journal space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChangeCounts {
    /// Stored inodes that change in any way, truncation and freeing included.
    pub changed_inodes: u64,
    /// New inodes of every kind.
    pub new_inodes: u64,
    /// Those of `new_inodes` that are directories.
    pub new_directories: u64,
    /// New symbolic links with a target over [`ChangeCounts::SHORT_LINK`] bytes, and changed sets of xattrs.
    pub external_blocks: u64,
    /// Names added to a directory.
    pub new_names: u64,
    /// The total length of `new_names`.
    pub new_name_bytes: u64,
    /// Names removed, or pointed at another inode.
    pub changed_names: u64,
    /// Pages of file data that need blocks. One that is overwritten in place may go uncounted.
    pub pages: u64,
    /// Pages that get blocks and no data.
    pub unwritten_pages: u64,
    /// Places where an extent may be cut in three: by a hole, or by data that needs no new block.
    pub split_extents: u64,
}

impl ChangeCounts {
    pub const SHORT_LINK: usize = 59;

    /// More of anything than a disk holds, and small enough that no bound on its cost overflows.
    pub const HUGE: u64 = 1 << 48;

    /// Whether storing it takes space for good.
    #[inline]
    pub fn grows(&self) -> bool {
        self.growth() != 0
    }

    #[inline]
    pub fn is_huge(&self) -> bool {
        self.growth() | self.changed_inodes | self.changed_names | self.split_extents >= Self::HUGE
    }

    #[inline]
    fn growth(&self) -> u64 {
        let names = self.new_names | self.new_name_bytes;
        self.new_inodes
            | self.new_directories
            | self.external_blocks
            | names
            | self.pages
            | self.unwritten_pages
    }

    fn combine(&mut self, other: Self, op: fn(u64, u64) -> u64) {
        self.changed_inodes = op(self.changed_inodes, other.changed_inodes);
        self.new_inodes = op(self.new_inodes, other.new_inodes);
        self.new_directories = op(self.new_directories, other.new_directories);
        self.external_blocks = op(self.external_blocks, other.external_blocks);
        self.new_names = op(self.new_names, other.new_names);
        self.new_name_bytes = op(self.new_name_bytes, other.new_name_bytes);
        self.changed_names = op(self.changed_names, other.changed_names);
        self.pages = op(self.pages, other.pages);
        self.unwritten_pages = op(self.unwritten_pages, other.unwritten_pages);
        self.split_extents = op(self.split_extents, other.split_extents);
    }
}

impl AddAssign for ChangeCounts {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.combine(other, |a, b| a + b);
    }
}

impl SubAssign for ChangeCounts {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.combine(other, |a, b| a - b);
    }
}

/// What the format can hold. The VFS refuses the call that would go past these, so a commit never does.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_file_size: u64,
    pub max_links: u32,
    /// Whether a directory may have more subdirectories than `max_links` allows.
    pub unlimited_subdirectories: bool,
    pub max_link_target: usize,
    /// The space for one inode's xattrs, where each takes 16 bytes, its name and its value, both rounded up to 4.
    pub max_xattr_bytes: usize,
    /// The range of seconds in a timestamp, and whether its nanoseconds are kept.
    pub seconds: (i64, i64),
    pub nanoseconds: bool,
    /// Whether `commit` is atomic across a crash, which takes a journal.
    pub atomic: bool,
}

/// The figures of `statfs`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub magic: u64,
    pub id: u64,
    pub block_size: u64,
    pub blocks: u64,
    pub free_blocks: u64,
    /// Free blocks less those kept for root.
    pub available_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}
