//! The shapes of work, and what the host must know to size them. `tests/pressure/guest` does the work.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Shape {
    EmptyFiles,
    SmallFiles,
    Attributes,
    DeepTrees,
    LongNames,
    HardLinks,
    Renames,
    Deletes,
    SparseWrites,
    Mappings,
}

impl Shape {
    /// A little less than the bytes of memory that one of it takes until it is stored, so that memory divided
    /// by this does not fit.
    pub(super) fn weight(self) -> u64 {
        match self {
            Self::HardLinks => 640,
            Self::EmptyFiles | Self::Renames | Self::Deletes => 1280,
            Self::LongNames => 1536,
            Self::SmallFiles | Self::DeepTrees => 2048,
            Self::SparseWrites | Self::Mappings => 3072,
            Self::Attributes => 4096,
        }
    }

    /// Whether all of the count is made beforehand, so that too high a count wastes time.
    pub(super) fn needs_stock(self) -> bool {
        matches!(self, Self::Renames | Self::Deletes)
    }

    /// Whether it is mostly file data, which a transaction may send to the disk and so never meet its limit.
    pub(super) fn is_data(self) -> bool {
        matches!(self, Self::SparseWrites | Self::Mappings)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}
