//! Feature flags. The three words of the superblock form one set: compatible features in the low 32 bits,
//! then the incompatible ones, then those that are compatible for reading.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

const INCOMPAT: u32 = 32;
const RO_COMPAT: u32 = 64;

bitflags::bitflags! {
    /// Named as `mke2fs` names them.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Features: u128 {
        const HAS_JOURNAL = 0x4;
        const EXT_ATTR = 0x8;
        const DIR_INDEX = 0x20;
        const SPARSE_SUPER2 = 0x200;
        const ORPHAN_FILE = 0x1000;

        const COMPRESSION = 0x1 << INCOMPAT;
        const FILETYPE = 0x2 << INCOMPAT;
        const NEEDS_RECOVERY = 0x4 << INCOMPAT;
        const JOURNAL_DEV = 0x8 << INCOMPAT;
        const META_BG = 0x10 << INCOMPAT;
        const EXTENT = 0x40 << INCOMPAT;
        const BIT64 = 0x80 << INCOMPAT;
        const MMP = 0x100 << INCOMPAT;
        const FLEX_BG = 0x200 << INCOMPAT;
        const EA_INODE = 0x400 << INCOMPAT;
        const DIRDATA = 0x1000 << INCOMPAT;
        const METADATA_CSUM_SEED = 0x2000 << INCOMPAT;
        const LARGE_DIR = 0x4000 << INCOMPAT;
        const INLINE_DATA = 0x8000 << INCOMPAT;
        const ENCRYPT = 0x10000 << INCOMPAT;
        const CASEFOLD = 0x20000 << INCOMPAT;

        const SPARSE_SUPER = 0x1 << RO_COMPAT;
        const LARGE_FILE = 0x2 << RO_COMPAT;
        const HUGE_FILE = 0x8 << RO_COMPAT;
        const UNINIT_BG = 0x10 << RO_COMPAT;
        const DIR_NLINK = 0x20 << RO_COMPAT;
        const EXTRA_ISIZE = 0x40 << RO_COMPAT;
        const QUOTA = 0x100 << RO_COMPAT;
        const BIGALLOC = 0x200 << RO_COMPAT;
        const METADATA_CSUM = 0x400 << RO_COMPAT;
        const REPLICA = 0x800 << RO_COMPAT;
        const READ_ONLY = 0x1000 << RO_COMPAT;
        const PROJECT = 0x2000 << RO_COMPAT;
        const SHARED_BLOCKS = 0x4000 << RO_COMPAT;
        const VERITY = 0x8000 << RO_COMPAT;
        const ORPHAN_PRESENT = 0x10000 << RO_COMPAT;
    }
}

impl Features {
    /// The names of the features that forbid mounting.
    pub fn unreadable(self) -> Option<String> {
        let layout = Self::META_BG | Self::BIT64 | Self::FLEX_BG | Self::METADATA_CSUM_SEED;
        let contents = Self::FILETYPE | Self::EXTENT | Self::LARGE_DIR | Self::INLINE_DATA;
        self.difference(layout | contents | Self::NEEDS_RECOVERY).names(INCOMPAT, "incompatible")
    }

    /// The names of the features that forbid writing.
    pub fn unwritable(self) -> Option<String> {
        let layout = Self::SPARSE_SUPER | Self::UNINIT_BG | Self::METADATA_CSUM | Self::EXTRA_ISIZE;
        let contents = Self::LARGE_FILE | Self::HUGE_FILE | Self::DIR_NLINK | Self::ORPHAN_PRESENT;
        self.difference(layout | contents).names(RO_COMPAT, "read-only")
    }

    fn names(self, word: u32, class: &str) -> Option<String> {
        let name = |bit: u32| {
            let flag = Self::from_bits_retain(1 << (word + bit));
            self.contains(flag).then(|| match flag.iter_names().next() {
                Some((name, _)) => name.to_ascii_lowercase(),
                None => format!("{class} bit {:#x}", 1u32 << bit),
            })
        };
        let names: Vec<_> = (0..32).filter_map(name).collect();
        (!names.is_empty()).then(|| names.join(", "))
    }
}
