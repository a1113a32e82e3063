//! Two-phase commit over several disks, with no coordinator's log.
//!
//! The disks form a ring, in which each knows the next. The commit has happened if, and only if, every disk
//! of the ring has prepared. No disk commits before that, and none forgets the ring before all have committed.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{ChangeSet, FileSystem, Result, Usage};

/// The UUID of a file system.
pub type DiskId = [u8; 16];

/// A disk's position in the ring of one commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RingLink {
    /// The same on every disk of the ring, and on no disk of another.
    pub commit: u64,
    /// Copies of one image have one UUID, so positions tell the disks apart.
    pub position: u32,
    pub next_position: u32,
    pub next: DiskId,
}

/// One file system's part in a two-phase commit. Dropping it unfinished is a failed commit.
pub trait Participant {
    /// Makes the changes and `link` durable, so that recovery can either complete them or drop them.
    fn prepare(&mut self, link: RingLink) -> Result<()>;

    /// Makes the changes durable for good.
    fn commit(&mut self) -> Result<()>;

    /// Durably forgets the link, and returns as [`FileSystem::commit`] does.
    fn finish(self: Box<Self>) -> Result<Vec<Usage>>;
}

/// As [`FileSystem::commit`] on each file system, none of which is named twice, with one result for each. A crash
/// leaves the changes on all of the file systems that have a [`FileSystem::disk_id`], or on none. If one of those
/// fails before all have committed, all fail.
pub fn commit_two_phase(parts: &[(&dyn FileSystem, &ChangeSet)]) -> Vec<Result<Vec<Usage>>> {
    let takes_part =
        |&(fs, changes): &(&dyn FileSystem, &ChangeSet)| fs.disk_id().filter(|_| !changes.is_empty());
    let ring: Vec<_> = parts.iter().filter_map(takes_part).collect();
    let mut prepared = (ring.len() > 1).then(|| {
        let participants = parts.iter().filter(|part| takes_part(part).is_some());
        commit_ring(&ring, participants.map(|(fs, changes)| fs.begin_two_phase(changes)).collect())
            .map(Vec::into_iter)
    });
    let outcome = |part @ (fs, changes): &(&dyn FileSystem, &ChangeSet)| match &mut prepared {
        _ if changes.is_empty() => Ok(Vec::new()),
        Some(Ok(committed)) if takes_part(part).is_some() => {
            committed.next().map_or(Ok(Vec::new()), |one| one.finish())
        }
        Some(Err(errno)) if takes_part(part).is_some() => Err(*errno),
        _ => fs.commit(changes),
    };
    parts.iter().map(outcome).collect()
}

type Joined<'a> = Box<dyn Participant + 'a>;

/// Every file system has begun before the first failure is seen, so that it reaches all of them.
fn commit_ring<'a>(ring: &[DiskId], joined: Vec<Result<Joined<'a>>>) -> Result<Vec<Joined<'a>>> {
    static COMMITS: AtomicU64 = AtomicU64::new(0);
    let commit =
        (escrow_sync::machine::get().wall_clock() as u64).wrapping_add(COMMITS.fetch_add(1, Relaxed));
    let mut participants = joined.into_iter().collect::<Result<Vec<_>>>()?;
    for (position, participant) in participants.iter_mut().enumerate() {
        let next = (position + 1) % ring.len();
        participant.prepare(RingLink {
            commit,
            position: position as u32,
            next_position: next as u32,
            next: ring[next],
        })?;
    }
    participants.iter_mut().try_for_each(|participant| participant.commit())?;
    Ok(participants)
}
