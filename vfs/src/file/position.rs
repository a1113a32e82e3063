//! The offset of an open file. It moves in the same atomic step as the read or write, and rolls back.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Once, Ref, Weak};
use escrow_txn::{Call, Has, Object, RangeUse, Result, Sealed, StripeId, TxId, Value, Versioned};

use super::{Content, SIZE, size_of};
use crate::{Context, Inode};

#[derive(Clone, Copy)]
struct Offset(u64);

impl Value for Offset {}

/// Every read writes to it, so it has its cache lines to itself.
#[repr(align(64))]
pub struct Position {
    offset: Versioned<Offset>,
    stripe: StripeId,
    /// The transaction that opened the file. An abort closes it, so that one needs no shadow.
    opened_in: Option<TxId>,
    inode: Weak<Inode>,
    /// Its part in a directory's count of listers.
    pub(crate) lists: Once<Ref<()>>,
}

/// Where a read or write goes.
#[derive(Clone, Copy)]
pub enum At<'a> {
    Offset(u64),
    Position(&'a Ref<Position>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whence {
    Start,
    Current,
    End,
    /// The next data, or the next hole. Holes are whole pages, and the end of the file.
    Data,
    Hole,
}

impl Object for Position {
    fn describe(&self) -> Vec<u8> {
        self.inode.upgrade().map(|inode| inode.committed_path()).unwrap_or_default()
    }
}

impl Has<Offset> for Position {
    fn versioned(&self) -> &Versioned<Offset> {
        &self.offset
    }

    fn stripe(&self) -> StripeId {
        self.stripe
    }
}

impl Position {
    pub fn new(context: &Context<'_>, inode: &Ref<Inode>) -> Ref<Self> {
        let opened_in = context.vfs_tx.map(|vfs_tx| vfs_tx.transaction.id);
        let stripe = context.vfs.domain.private_stripe();
        Ref::new(Self {
            offset: Versioned::new(Offset(0)),
            stripe,
            opened_in,
            inode: Ref::downgrade(inode),
            lists: Once::new(),
        })
    }

    /// The offset at this moment, with no promise that it holds.
    pub fn glance(&self, context: &Context<'_>) -> u64 {
        let transaction = context.changes().map(|vfs_tx| &*vfs_tx.transaction);
        self.offset.glance(transaction).0
    }

    #[inline]
    fn is_private(&self, context: &Context<'_>) -> bool {
        self.opened_in.zip(context.vfs_tx).is_some_and(|(id, own)| own.transaction.owns(id))
    }
}

impl At<'_> {
    /// See [`Position::glance`].
    #[inline]
    pub fn glance(&self, context: &Context<'_>) -> u64 {
        match *self {
            At::Offset(offset) => offset,
            At::Position(position) => position.glance(context),
        }
    }

    /// Takes back the last bytes of a read, which could not be delivered.
    pub fn move_back(&self, context: &Context<'_>, inode: &Ref<Inode>, bytes: usize) -> crate::Result<()> {
        match *self {
            At::Position(position) if bytes != 0 => {
                context.seek(inode, position, Whence::Current, -(bytes as i64)).map(drop)
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn claim(&self, context: &Context<'_>, call: &mut Call<'_>) -> Result<u64> {
        match *self {
            At::Offset(offset) => Ok(offset),
            At::Position(position) if position.is_private(context) => {
                call.will_change(position.stripe);
                Ok(position.offset.with_committed(|offset| offset.0))
            }
            At::Position(position) => Ok(call.get_for_update::<Offset, _>(position)?.0),
        }
    }

    #[inline]
    pub(crate) fn move_to(&self, context: &Context<'_>, sealed: &Sealed<'_, '_>, to: u64) {
        match *self {
            At::Offset(_) => {}
            At::Position(position) if position.is_private(context) => {
                position.offset.with_committed(|offset| offset.0 = to);
            }
            At::Position(position) => sealed.set(position, Offset(to)),
        }
    }
}

impl Context<'_> {
    pub fn seek(
        &self,
        inode: &Ref<Inode>,
        position: &Ref<Position>,
        whence: Whence,
        distance: i64,
    ) -> crate::Result<u64> {
        let (context, at) = (self.for_data_of(inode), At::Position(position));
        context.run(|call| {
            // Asking where the offset is only reads it, and so never waits outside a transaction.
            if (whence, distance) == (Whence::Current, 0) && !position.is_private(&context) {
                return Ok(call.get::<Offset, _>(position)?.0);
            }
            let current = at.claim(&context, call)?;
            let base = match whence {
                Whence::Start => 0,
                Whence::Current => current,
                _ => call.view(inode, |_: &Content, _| RangeUse::Read(SIZE), size_of)?,
            };
            let target = match whence {
                Whence::Data | Whence::Hole if distance as u64 >= base => return Err(Errno::ENXIO.into()),
                Whence::Data | Whence::Hole => {
                    Some(context.seek_in_data(call, inode, distance as u64..base, whence == Whence::Hole)?)
                }
                _ => base.checked_add_signed(distance),
            };
            let limit = if inode.is_directory() { i64::MAX as u64 } else { inode.sb.limits.max_file_size };
            let target = target.filter(|&target| target <= limit).ok_or(Errno::EINVAL)?;
            at.move_to(&context, &call.seal()?, target);
            Ok(target)
        })
    }
}
