//! The flags that `chattr` sets and `lsattr` shows.

bitflags::bitflags! {
    /// The values are those of `FS_IOC_GETFLAGS`, and of ext4's inodes.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct FileFlags: u32 {
        const SECURE_DELETION = 0x1;
        const UNDELETE = 0x2;
        const COMPRESS = 0x4;
        const SYNC = 0x8;
        const IMMUTABLE = 0x10;
        const APPEND_ONLY = 0x20;
        const NO_DUMP = 0x40;
        const NO_ACCESS_TIME = 0x80;
        const JOURNAL_DATA = 0x4000;
        const NO_TAIL = 0x8000;
        const DIRECTORY_SYNC = 0x1_0000;
        const TOP_DIRECTORY = 0x2_0000;
        /// It is mapped by extents, or will be once it has blocks. No program sets or clears it.
        const EXTENTS = 0x8_0000;
    }
}

impl FileFlags {
    /// Those that forbid changes, and that it takes `CAP_LINUX_IMMUTABLE` to set or clear.
    pub const GUARDS: Self = Self::IMMUTABLE.union(Self::APPEND_ONLY);
    /// Those that any file system can keep, since the VFS does all that they ask.
    pub const GENERIC: Self = Self::GUARDS.union(Self::NO_DUMP).union(Self::NO_ACCESS_TIME);
}
