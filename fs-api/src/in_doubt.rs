//! Resolving the two-phase commits that a crash has left in doubt.
//!
//! From a disk with a prepare record, follow the ring. If it closes, every disk has prepared, so all commit. If it
//! reaches a disk without the prepare record, then either that one never prepared or all have committed, and in both
//! cases the journal is right as it is. If it reaches no disk, nothing is known, and nothing is written.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use escrow_abi::Errno;

use crate::{DiskId, Result, RingLink};

/// What a disk remembers of a commit that it has prepared and not finished.
#[derive(Clone, Copy)]
pub struct PrepareRecord {
    pub link: RingLink,
    /// False once another system has recovered the disk, with no regard to the ring.
    pub is_in_force: bool,
}

/// A disk that is not mounted. All but `id` and `prepare_record` are called only while it has a prepare record.
pub trait RecoveryParticipant {
    fn id(&self) -> DiskId;

    fn prepare_record(&self) -> Option<PrepareRecord>;

    fn is_read_only(&self) -> bool;

    /// Whether a tool such as e2fsck can recover it alone, so that it can be refused until one has.
    fn has_own_recovery(&self) -> bool;

    fn has_committed(&self) -> Result<bool>;

    /// Durably commits the prepared transaction, and keeps the prepare record.
    fn commit_prepared(&mut self) -> Result<()>;

    /// Durably forgets the prepare record. A transaction that has not committed is dropped with it.
    fn clear_prepare_record(&mut self) -> Result<()>;
}

/// Why a commit over several disks could not be resolved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unresolved {
    /// The disk with this UUID knows how it ended.
    InDoubt {
        peer: DiskId,
    },
    /// As `InDoubt`, but Linux or e2fsck has recovered that disk, and it no longer knows.
    Overruled {
        peer: DiskId,
    },
    Failed(Errno),
}

impl From<Errno> for Unresolved {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

impl fmt::Display for Unresolved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a commit over several disks is in doubt")?;
        match self {
            Self::InDoubt { peer } => {
                write!(f, "; attach the disk with UUID {} as well, to settle it", Uuid(peer))
            }
            Self::Overruled { peer } => write!(
                f,
                ", and another system has recovered the disk with UUID {}; run e2fsck on the others, which \
                 drops the commit there",
                Uuid(peer)
            ),
            Self::Failed(errno) => write!(f, ", and one of them cannot be used: {errno}"),
        }
    }
}

struct Uuid<'a>(&'a DiskId);

impl fmt::Display for Uuid<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dash = |at| if matches!(at, 4 | 6 | 8 | 10) { "-" } else { "" };
        self.0.iter().enumerate().try_for_each(|(at, byte)| write!(f, "{}{byte:02x}", dash(at)))
    }
}

type Disks<'a> = [Box<dyn RecoveryParticipant + 'a>];
type Outcome = core::result::Result<(), Unresolved>;

enum Ring {
    /// The indexes of its disks.
    Closed(Vec<usize>),
    Open,
    Missing(DiskId),
}

fn follow(disks: &Disks, start: usize, mut link: RingLink) -> Ring {
    let (mut ring, commit) = (Vec::from([start]), link.commit);
    let link_of =
        |index: usize| Some(disks[index].prepare_record()?.link).filter(|link| link.commit == commit);
    loop {
        let named = || (0..disks.len()).filter(move |&index| disks[index].id() == link.next);
        let mut prepared = named().filter_map(|index| Some((index, link_of(index)?)));
        match prepared.find(|(_, next)| next.position == link.next_position) {
            Some((index, _)) if ring.contains(&index) => return Ring::Closed(ring),
            Some((index, next)) => {
                ring.push(index);
                link = next;
            }
            None if named().any(|index| link_of(index).is_none()) => return Ring::Open,
            None => return Ring::Missing(link.next),
        }
    }
}

/// Commits on every disk of a closed ring, unless another system has already recovered one of them. In that case
/// a disk that `e2fsck` can recover is refused, and any other follows that system's outcome.
fn complete(disks: &mut Disks, ring: &[usize]) -> Outcome {
    let (bound, free): (Vec<usize>, Vec<usize>) = ring
        .iter()
        .partition(|&&index| disks[index].prepare_record().is_some_and(|record| record.is_in_force));
    let overruled = free.first().map(|&index| disks[index].id());
    // Only a hint: that system may have gone on to reuse the journal.
    let others_kept_it = free.iter().any(|&index| disks[index].has_committed() == Ok(true));
    for index in bound {
        match overruled {
            None => disks[index].commit_prepared()?,
            Some(_) if disks[index].has_committed()? => {}
            Some(peer) if disks[index].has_own_recovery() => return Err(Unresolved::Overruled { peer }),
            Some(_) if others_kept_it => disks[index].commit_prepared()?,
            Some(_) => {}
        }
    }
    if overruled.is_some() {
        log::warn!("another system recovered a commit over several disks; it may be on only some of them");
    }
    Ok(())
}

fn resolve_from(disks: &mut Disks, start: usize) -> Outcome {
    let Some(record) = disks[start].prepare_record() else { return Ok(()) };
    let (ring, closed) = match follow(disks, start, record.link) {
        Ring::Closed(ring) => (ring, true),
        Ring::Open => (Vec::from([start]), false),
        Ring::Missing(peer) if record.is_in_force => return Err(Unresolved::InDoubt { peer }),
        Ring::Missing(_) => return Ok(()),
    };
    if ring.iter().any(|&index| disks[index].is_read_only()) {
        return if record.is_in_force { Err(Errno::EROFS.into()) } else { Ok(()) };
    }
    if closed {
        complete(disks, &ring)?;
    }
    Ok(ring.into_iter().try_for_each(|index| disks[index].clear_prepare_record())?)
}

/// Completes or drops each commit over several disks that a crash cut short. Call it with every disk, before
/// mounting any. A disk that it cannot resolve is left as it was, for its file system to refuse.
/// The error is that of the first such disk; the others are resolved all the same.
pub fn resolve_in_doubt<'a>(disks: impl IntoIterator<Item = Box<dyn RecoveryParticipant + 'a>>) -> Outcome {
    let mut disks: Vec<_> = disks.into_iter().collect();
    let outcomes: Vec<_> = (0..disks.len()).map(|start| resolve_from(&mut disks, start)).collect();
    outcomes.into_iter().collect()
}
