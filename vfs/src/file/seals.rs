//! Seals, which forbid changes to a file in memory for good.
//!
//! They are part of the file's content. Adding one claims every byte, so the mark of any write guards them too.

use alloc::sync::{Arc, Weak};
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Ref;
use escrow_txn::{RangeUse, Target};

use super::content::{ContentShadow, END};
use super::{Content, Mapper, SIZE};
use crate::{Context, Handle, Inode, Result};

bitflags::bitflags! {
    /// As `F_ADD_SEALS` takes them.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Seals: u8 {
        const SEAL = 1;
        const SHRINK = 2;
        const GROW = 4;
        const WRITE = 8;
        /// As `WRITE`, but the mappings that exist can still store.
        const FUTURE_WRITE = 16;
    }
}

impl Seals {
    pub(super) const WRITES: Self = Self::WRITE.union(Self::FUTURE_WRITE);

    /// The seal that forbids going from one size to another.
    #[inline]
    pub(super) fn against_resize(old: u64, new: u64) -> Self {
        match new.cmp(&old) {
            core::cmp::Ordering::Less => Self::SHRINK,
            core::cmp::Ordering::Equal => Self::empty(),
            core::cmp::Ordering::Greater => Self::GROW,
        }
    }
}

/// The seals as the owner of `shadow` sees them.
#[inline]
pub(super) fn seals_of(content: &Content, shadow: Option<&ContentShadow>) -> Seals {
    shadow.map_or(content.seals, |shadow| content.seals | shadow.seals)
}

/// It stands among the file's mappers for a mapping that may store, even before that has any page.
impl Mapper for Handle {
    fn unmap(&self, _: Range<u64>) {}

    fn blocks_sealing(&self) -> bool {
        true
    }
}

impl Inode {
    /// For a new file that nobody else has yet.
    pub fn allow_sealing(&self) {
        self.content.with_committed(|content| content.seals = Seals::empty());
    }

    fn require_seals(&self) -> Result<()> {
        let has_seals = self.kind == Kind::File && self.sb.is_volatile() && self.synthetic().is_none();
        if has_seals { Ok(()) } else { Err(Errno::EINVAL) }
    }
}

impl Context<'_> {
    pub fn seals(&self, inode: &Ref<Inode>) -> Result<Seals> {
        inode.require_seals()?;
        self.for_data_of(inode).run(|call| call.view(inode, |_, _| RangeUse::Read(SIZE), seals_of))
    }

    /// For a file that is open for writing. `EBUSY` for [`Seals::WRITE`] while a mapping may store.
    pub fn add_seals(&self, inode: &Ref<Inode>, new: Seals) -> Result<()> {
        inode.require_seals()?;
        self.for_data_of(inode).run(|call| {
            let permit = |content: &mut Content, shadow: Option<&ContentShadow>| {
                let (old, mut mappers) =
                    (seals_of(content, shadow), content.mappers.iter().filter_map(Weak::upgrade));
                match () {
                    _ if old.contains(Seals::SEAL) => Err(Errno::EPERM),
                    _ if new.contains(Seals::WRITE) && mappers.any(|it| it.blocks_sealing()) => {
                        Err(Errno::EBUSY)
                    }
                    _ => Ok(()),
                }
            };
            call.claim(inode, |_, _| RangeUse::Write(0..END), permit)??;
            call.seal()?.update(inode, |target: Target<'_, Content>| match target {
                Target::InPlace { committed, .. } => committed.seals |= new,
                Target::Shadow { shadow, .. } => shadow.seals |= new,
            });
            Ok(())
        })
    }

    /// The handle to keep in a shared mapping that may store, or `None` if the file is sealed against that.
    pub fn hold_for_stores(&self, handle: &Arc<Handle>) -> Result<Option<Arc<Handle>>> {
        let inode: &Ref<Inode> = handle;
        let is_unsealed = |seals: Seals| !seals.intersects(Seals::WRITES);
        let seals = inode.content.view(None, seals_of);
        if seals.contains(Seals::SEAL) {
            return Ok(is_unsealed(seals).then(|| handle.clone()));
        }
        self.for_data_of(inode).run(|call| {
            let own = Arc::new(Handle::clone(handle));
            let register = |content: &mut Content, shadow: Option<&ContentShadow>| {
                content.add_mapper(&(Arc::downgrade(&own) as Weak<dyn Mapper>));
                seals_of(content, shadow)
            };
            let seals = call.claim(inode, |_, _| RangeUse::Write(SIZE), register)?;
            // So that a call which is adding a seal looks again.
            call.seal()?;
            Ok(is_unsealed(seals).then_some(own))
        })
    }
}
