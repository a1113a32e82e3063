//! Recovery of commits over several disks.
//!
//! From a disk with a pledge, follow the ring. If it closes, every disk has prepared, so all commit. If it
//! reaches a disk without the pledge, then either that one never prepared or all have committed, and in both
//! cases the journal is right as it is. If it reaches no disk, nothing is known, and nothing is written.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use escrow_abi::Errno;

use crate::{DiskId, Link, Result};

/// What a disk remembers of a commit that it has prepared and not finished.
#[derive(Clone, Copy)]
pub struct Pledge {
    pub link: Link,
    /// False once another system has recovered the disk, with no regard to the ring.
    pub binding: bool,
}

/// A disk that is not mounted. All but `id` and `pledge` are called only while it has a pledge.
pub trait Member {
    fn id(&self) -> DiskId;

    fn pledge(&self) -> Option<Pledge>;

    fn is_read_only(&self) -> bool;

    /// Whether a tool such as e2fsck can recover it alone, so that it can be refused until one has.
    fn has_own_recovery(&self) -> bool;

    fn has_honoured(&self) -> Result<bool>;

    /// Durably commits what is pledged, and keeps the pledge.
    fn honour(&mut self) -> Result<()>;

    /// Durably forgets the pledge. What was not honoured is dropped with it.
    fn drop_pledge(&mut self) -> Result<()>;
}

/// Why a commit over several disks could not be settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsettled {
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

impl From<Errno> for Unsettled {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

impl fmt::Display for Unsettled {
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

type Members<'a> = [Box<dyn Member + 'a>];
type Outcome = core::result::Result<(), Unsettled>;

enum Ring {
    /// The indexes of its members.
    Closed(Vec<usize>),
    Open,
    Missing(DiskId),
}

fn follow(members: &Members, start: usize, mut link: Link) -> Ring {
    let (mut ring, commit) = (Vec::from([start]), link.commit);
    let link_of = |index: usize| Some(members[index].pledge()?.link).filter(|link| link.commit == commit);
    loop {
        let named = || (0..members.len()).filter(move |&index| members[index].id() == link.next);
        let mut pledged = named().filter_map(|index| Some((index, link_of(index)?)));
        match pledged.find(|(_, next)| next.place == link.next_place) {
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

/// Has every member of a closed ring commit, unless another system has had its say. Then one that no tool
/// could help does as that system did.
fn complete(members: &mut Members, ring: &[usize]) -> Outcome {
    let (bound, free): (Vec<usize>, Vec<usize>) =
        ring.iter().partition(|&&index| members[index].pledge().is_some_and(|pledge| pledge.binding));
    let overruled = free.first().map(|&index| members[index].id());
    // Only a hint: that system may have gone on to reuse the journal.
    let others_kept_it = free.iter().any(|&index| members[index].has_honoured() == Ok(true));
    for index in bound {
        match overruled {
            None => members[index].honour()?,
            Some(_) if members[index].has_honoured()? => {}
            Some(peer) if members[index].has_own_recovery() => return Err(Unsettled::Overruled { peer }),
            Some(_) if others_kept_it => members[index].honour()?,
            Some(_) => {}
        }
    }
    if overruled.is_some() {
        log::warn!("another system recovered a commit over several disks; it may be on only some of them");
    }
    Ok(())
}

fn settle_from(members: &mut Members, start: usize) -> Outcome {
    let Some(pledge) = members[start].pledge() else { return Ok(()) };
    let (ring, closed) = match follow(members, start, pledge.link) {
        Ring::Closed(ring) => (ring, true),
        Ring::Open => (Vec::from([start]), false),
        Ring::Missing(peer) if pledge.binding => return Err(Unsettled::InDoubt { peer }),
        Ring::Missing(_) => return Ok(()),
    };
    if ring.iter().any(|&index| members[index].is_read_only()) {
        return if pledge.binding { Err(Errno::EROFS.into()) } else { Ok(()) };
    }
    if closed {
        complete(members, &ring)?;
    }
    Ok(ring.into_iter().try_for_each(|index| members[index].drop_pledge())?)
}

/// Completes or drops each commit over several disks that a crash cut short. Call it with every disk, before
/// mounting any. A disk that it cannot settle is left as it was, for its file system to refuse.
/// The error is that of the first such disk; the others are settled all the same.
pub fn resolve_in_doubt<'a>(members: impl IntoIterator<Item = Box<dyn Member + 'a>>) -> Outcome {
    let mut members: Vec<_> = members.into_iter().collect();
    let outcomes: Vec<_> = (0..members.len()).map(|start| settle_from(&mut members, start)).collect();
    outcomes.into_iter().collect()
}
