//! The journal, which makes any number of entries in any number of logs commit at one instant.
//!
//! It is one word: the number of the last transaction, and its state. An entry of a transaction is written
//! with that number in place of its mark, and counts once the journal says that the number has committed.
//! The entries are all marked before the next transaction, and recovery marks or erases what a crash left,
//! so no number outlives its transaction.

use escrow_fs_api::{DiskId, RingLink};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::error::{Result, damaged, ensure};
use crate::format::{JOURNAL, PREPARE_RECORD, checksum};
use crate::nvdimm::{Fence, Nvdimm};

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
    CommittedInRing = 3,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredLink {
    checksum: U32,
    commit: U64,
    position: U32,
    next_position: U32,
    next: DiskId,
}

impl StoredLink {
    fn right_checksum(&self) -> u32 {
        checksum(PREPARE_RECORD, &self.as_bytes()[4..])
    }
}

pub struct Journal {
    number: u32,
    pub state: State,
}

impl Journal {
    pub fn read(nvdimm: &Nvdimm) -> Result<Self> {
        let value = nvdimm.word(JOURNAL, "wrong checksum in the journal")?;
        let states = [State::Committed, State::Prepared, State::CommittedInRing];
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
    pub fn set(&mut self, nvdimm: &Nvdimm, state: State) {
        self.state = state;
        nvdimm.put_word(JOURNAL, (state as u32) << NUMBER_BITS | self.number);
        nvdimm.fence(Fence::Journal);
    }

    /// Durably. A transaction that has only prepared is dropped with it.
    pub fn clear_prepare_record(&mut self, nvdimm: &Nvdimm) {
        if self.state == State::Prepared {
            self.number = self.number.wrapping_sub(1) & NUMBER;
        }
        self.set(nvdimm, State::Committed);
    }

    /// It means nothing until the state is `Prepared`, and must be durable by then.
    pub fn write_prepare_record(
        &self,
        nvdimm: &Nvdimm,
        RingLink { commit, position, next_position, next }: RingLink,
    ) {
        let (commit, position, next_position) = (commit.into(), position.into(), next_position.into());
        let mut stored = StoredLink { checksum: U32::ZERO, commit, position, next_position, next };
        stored.checksum = stored.right_checksum().into();
        nvdimm.put(PREPARE_RECORD, stored.as_bytes());
    }

    pub fn prepare_record(&self, nvdimm: &Nvdimm) -> Result<Option<RingLink>> {
        if self.state == State::Committed {
            return Ok(None);
        }
        let mut stored = StoredLink::new_zeroed();
        nvdimm.device.read(PREPARE_RECORD, stored.as_mut_bytes());
        ensure(stored.checksum == stored.right_checksum(), "wrong checksum in the prepare record")?;
        let StoredLink { commit, position, next_position, next, .. } = stored;
        Ok(Some(RingLink {
            commit: commit.get(),
            position: position.get(),
            next_position: next_position.get(),
            next,
        }))
    }
}
