//! Recovery of commits over several disks.
//!
//! From a disk with a pledge, follow the ring. If it closes, every disk has prepared, so all commit. If it
//! reaches a disk without the pledge, then either that one never prepared or all have committed, and in both
//! cases the journal is right as it is. If it reaches no disk, nothing is known, and nothing is written.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_store::{BlockDevice, DiskId, Link};

use crate::disk::Disk;
use crate::error::{Fault, MountError};
use crate::journal::{Journal, Pledge};
use crate::mount::open_unreplayed;

struct Member<'a> {
    disk: Disk<'a>,
    id: DiskId,
    journal: Option<Journal>,
}

impl Member<'_> {
    fn pledge(&self) -> Option<Pledge> {
        self.journal.as_ref()?.pledge()
    }

    fn link_in(&self, commit: u64) -> Option<Link> {
        self.pledge().map(|pledge| pledge.link).filter(|link| link.commit == commit)
    }
}

enum Ring {
    /// The indexes of its members.
    Closed(Vec<usize>),
    Open,
    Missing(DiskId),
}

fn follow(members: &[Member], start: usize, mut link: Link) -> Ring {
    let mut ring = Vec::from([start]);
    loop {
        let named = || members.iter().enumerate().filter(move |(_, member)| member.id == link.next);
        let mut pledged = named().filter_map(|(index, member)| Some((index, member.link_in(link.commit)?)));
        match pledged.find(|(_, next)| next.place == link.next_place) {
            Some((index, _)) if ring.contains(&index) => return Ring::Closed(ring),
            Some((index, next)) => {
                ring.push(index);
                link = next;
            }
            None if named().any(|(_, member)| member.link_in(link.commit).is_none()) => return Ring::Open,
            None => return Ring::Missing(link.next),
        }
    }
}

/// Gives every journal of a closed ring its commit block, unless another system has had its say.
fn complete(members: &[Member], ring: &[usize]) -> Result<(), MountError> {
    let pledges = || {
        let members = ring.iter().map(|&index| &members[index]);
        members.filter_map(|member| Some((member, member.journal.as_ref()?, member.pledge()?)))
    };
    let overruled = pledges().find(|(.., pledge)| !pledge.binding).map(|(member, ..)| member.id);
    for (member, journal, pledge) in pledges().filter(|(.., pledge)| pledge.binding) {
        match overruled {
            None => journal.honour(member.disk, pledge)?,
            Some(_) if journal.has_honoured(member.disk, pledge)? => {}
            Some(peer) => return Err(MountError::Overruled { peer }),
        }
    }
    if overruled.is_some() {
        log::warn!(
            "ext: another system recovered a commit over several disks; it may be on only some of them"
        );
    }
    Ok(())
}

fn settle_from(members: &mut [Member], start: usize) -> Result<(), MountError> {
    let Some(pledge) = members[start].pledge() else { return Ok(()) };
    let (ring, closed) = match follow(members, start, pledge.link) {
        Ring::Closed(ring) => (ring, true),
        Ring::Open => (Vec::from([start]), false),
        Ring::Missing(peer) if pledge.binding => return Err(MountError::InDoubt { peer }),
        Ring::Missing(_) => return Ok(()),
    };
    if ring.iter().any(|&index| members[index].disk.device.is_read_only()) {
        return if pledge.binding { Err(Fault::from(Errno::EROFS).into()) } else { Ok(()) };
    }
    if closed {
        complete(members, &ring)?;
    }
    for index in ring {
        let Member { disk, journal, .. } = &mut members[index];
        journal.iter_mut().try_for_each(|journal| journal.drop_pledge(*disk))?;
    }
    Ok(())
}

/// Completes or drops each commit over several disks that a crash cut short. Call it with every disk, before
/// mounting any. A disk that it cannot settle is left as it was, and [`crate::Ext::mount`] refuses it.
/// The error is that of the first such disk; the others are settled all the same.
pub fn settle(devices: &[Arc<dyn BlockDevice>]) -> Result<(), MountError> {
    // A disk that cannot be opened counts as missing. Its own mount gives the reason.
    let open = |device| {
        let (volume, superblock, journal) = open_unreplayed(device).ok()?;
        Some(Member { disk: Disk { device, volume: volume.region }, id: superblock.uuid(), journal })
    };
    let mut members: Vec<_> = devices.iter().filter_map(|device| open(&**device)).collect();
    let outcomes: Vec<_> = (0..members.len()).map(|start| settle_from(&mut members, start)).collect();
    outcomes.into_iter().collect()
}
