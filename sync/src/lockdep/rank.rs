//! The lock order. This is the one place where it is written down.

/// The main locks, outermost first. A thread that holds one must not wait for an earlier one.
///
/// A lock gets its rank where it is made: `SpinLock::new(value).ranked(Rank::DentryCounts)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// The right to reclaim memory.
    Reclaim,
    /// The right to evict clean pages.
    Eviction,
    /// A superblock's write-back.
    Writeback,
    /// A superblock's commits that are visible and not yet merged.
    Commits,
    /// A superblock's write-back snapshot.
    Snapshot,
    /// Byte ranges of a file.
    FileRange,
    /// The version counters that make a call atomic.
    Stripes,
    /// The tree of processes.
    ProcessTree,
    /// A directory's dentry counts.
    DentryCounts,
    /// A versioned payload. Two at once must differ in type.
    Payload,
    /// An address space's heap, stack and other bounds.
    ExecLayout,
    /// The radix tree of an address space.
    AddressSpace,
}

impl Rank {
    /// Whether a thread may hold several of one class. It then needs an order of its own among them.
    #[cfg(debug_assertions)]
    pub(super) fn nests(self) -> bool {
        // Superblocks go by rising number, and an address space comes before its copy.
        matches!(self, Self::Writeback | Self::Commits | Self::AddressSpace)
    }
}
