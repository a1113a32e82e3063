//! Contention managers: who wins a conflict.
//!
//! Each policy is a total order with age as the tie-breaker, and a retry keeps its age. So two parties
//! never wait for each other, and among equals the oldest always finishes.

/// Who is making a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Party {
    pub pid: u32,
    pub thread: u32,
    /// The real user. Root is privileged.
    pub user: u32,
    /// As for the scheduler: lower is more urgent.
    pub nice: i8,
}

impl Party {
    /// The kernel, at work for a device. Write-back and reclaim wait for it, so it must wait for no transaction.
    pub const DEVICE: Self = Self { pid: 0, thread: 0, user: 0, nice: i8::MIN };

    #[inline]
    pub fn is_device(&self) -> bool {
        self.nice == Self::DEVICE.nice
    }

    /// Whether `other` may abort this one's transactions, and hold it up without bound.
    pub(crate) fn trusts(&self, other: &Self) -> bool {
        other.user == 0 || other.user == self.user
    }
}

/// A transaction, or a call outside any, as a contention manager sees it.
#[derive(Clone, Copy, Debug)]
pub struct Contender {
    pub party: Party,
    /// When its first attempt began, or when a plain call first had to wait.
    pub since: u64,
    /// Attempts lost so far.
    pub losses: u32,
}

pub trait ContentionManager: Sync {
    fn name(&self) -> &'static str;

    /// The lower rank wins, and between equal ranks the older.
    fn rank(&self, contender: &Contender) -> i64;

    fn beats(&self, asker: &Contender, holder: &Contender) -> bool {
        let order = |contender: &Contender| (self.rank(contender), contender.since, contender.party.thread);
        order(asker) < order(holder)
    }
}

/// The more urgent process wins, so that transactions cause no priority inversion.
struct Priority;

impl ContentionManager for Priority {
    fn name(&self) -> &'static str {
        "priority"
    }

    fn rank(&self, contender: &Contender) -> i64 {
        contender.party.nice.into()
    }
}

/// The older wins.
struct Timestamp;

impl ContentionManager for Timestamp {
    fn name(&self) -> &'static str {
        "timestamp"
    }

    fn rank(&self, _: &Contender) -> i64 {
        0
    }
}

/// As `priority`, but each lost attempt counts as one step of niceness, so that nobody loses forever.
struct Dynamic;

impl ContentionManager for Dynamic {
    fn name(&self) -> &'static str {
        "dynamic"
    }

    fn rank(&self, contender: &Contender) -> i64 {
        i64::from(contender.party.nice) - i64::from(contender.losses)
    }
}

/// The first is the default.
pub static POLICIES: [&dyn ContentionManager; 3] = [&Priority, &Timestamp, &Dynamic];
