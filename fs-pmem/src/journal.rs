//! The journal, which makes any number of entries in any number of logs commit at one instant.
//!
//! It is one word: the number of the last transaction, and its state. An entry of a transaction is written
//! with that number in place of its mark, and counts once the journal says that the number has committed.
//! The entries are all marked before the next transaction, and recovery marks or erases what a crash left,
//! so no number outlives its transaction.

use escrow_fs_api::{DiskId, Link};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::error::{Result, damaged, ensure};
use crate::format::{JOURNAL, PLEDGE, checksum};
use crate::medium::{Fence, Medium};

const NUMBER_BITS: u32 = 30;
const NUMBER: u32 = (1 << NUMBER_BITS) - 1;
/// With a transaction's number, it stands in for a mark.
const PENDING: u32 = 1 << NUMBER_BITS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Committed = 1,
    /// It is part of a commit over several disks, and commits if all of them have prepared.
    Prepared = 2,
    /// It has committed, and the other disks may still have to.
    Honoured = 3,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredLink {
    checksum: U32,
    commit: U64,
    place: U32,
    next_place: U32,
    next: DiskId,
}

impl StoredLink {
    fn right_checksum(&self) -> u32 {
        checksum(PLEDGE, &self.as_bytes()[4..])
    }
}

pub struct Journal {
    number: u32,
    pub state: State,
}

impl Journal {
    pub fn read(medium: &Medium) -> Result<Self> {
        let value = medium.word(JOURNAL, "wrong checksum in the journal")?;
        let states = [State::Committed, State::Prepared, State::Honoured];
        let state = states.into_iter().find(|&state| state as u32 == value >> NUMBER_BITS);
        Ok(Self { number: value & NUMBER, state: state.ok_or(damaged("the journal is blank"))? })
    }

    /// Starts a transaction, and gives what its entries carry in place of a mark.
    pub fn begin(&mut self) -> u32 {
        self.number = (self.number + 1) & NUMBER;
        PENDING | self.number
    }

    /// Whether an entry that carries this in place of a mark has committed.
    pub fn has_committed(&self, pending: u32) -> Result<bool> {
        ensure(pending & !NUMBER == PENDING, "a commit mark makes no sense")?;
        Ok(pending & NUMBER == self.number && self.state != State::Prepared)
    }

    /// Durably.
    pub fn set(&mut self, medium: &Medium, state: State) {
        self.state = state;
        medium.put_word(JOURNAL, (state as u32) << NUMBER_BITS | self.number);
        medium.fence(Fence::Journal);
    }

    /// Durably. A transaction that has only prepared is dropped with it.
    pub fn drop_pledge(&mut self, medium: &Medium) {
        if self.state == State::Prepared {
            self.number = self.number.wrapping_sub(1) & NUMBER;
        }
        self.set(medium, State::Committed);
    }

    /// It means nothing until the state is `Prepared`, and must be durable by then.
    pub fn put_pledge(&self, medium: &Medium, Link { commit, place, next_place, next }: Link) {
        let (commit, place, next_place) = (commit.into(), place.into(), next_place.into());
        let mut stored = StoredLink { checksum: U32::ZERO, commit, place, next_place, next };
        stored.checksum = stored.right_checksum().into();
        medium.put(PLEDGE, stored.as_bytes());
    }

    pub fn pledge(&self, medium: &Medium) -> Result<Option<Link>> {
        if self.state == State::Committed {
            return Ok(None);
        }
        let mut stored = StoredLink::new_zeroed();
        medium.device.read(PLEDGE, stored.as_mut_bytes());
        ensure(stored.checksum == stored.right_checksum(), "wrong checksum in the pledge")?;
        let StoredLink { commit, place, next_place, next, .. } = stored;
        Ok(Some(Link { commit: commit.get(), place: place.get(), next_place: next_place.get(), next }))
    }
}
