//! Charging pages that no disk backs to the control group of whoever asks for them.

use alloc::sync::Arc;

use escrow_sync::{OutOfMemory, Page, PageCounter, PageKind};
use smallvec::SmallVec;

use crate::Context;

pub trait MemoryController: Sync {
    /// `None` for a caller that nothing limits or counts.
    fn payer(&self, caller: &Context<'_>) -> Option<Payer>;

    /// Frees memory if the caller is at a limit, and says whether to try again. It may sleep.
    fn make_room(&self, caller: &Context<'_>) -> bool;
}

pub struct Payer {
    pub counter: Arc<PageCounter>,
    /// As [`PageCounter::charge`] takes them.
    pub limits: SmallVec<[u64; 8]>,
}

impl Payer {
    /// A page that is charged already stays with its first owner.
    pub(crate) fn pay_for(&self, page: &Page, kind: PageKind) -> Result<(), OutOfMemory> {
        page.charge_once(|| self.counter.charge(&self.limits, kind))
    }
}

impl Context<'_> {
    #[inline]
    pub(crate) fn payer(&self) -> Option<Payer> {
        self.vfs.memory_controller.get()?.payer(self)
    }

    /// Gives a function that charges a new page to the caller. Only that may run under an address space's lock.
    #[inline]
    pub fn charger(&self) -> impl Fn(Page, PageKind) -> Result<Page, OutOfMemory> {
        let payer = self.payer();
        move |page, kind| payer.as_ref().map_or(Ok(()), |payer| payer.pay_for(&page, kind)).map(|()| page)
    }

    /// See [`MemoryController::make_room`].
    #[cold]
    pub fn make_room_in_cgroup(&self) -> bool {
        self.vfs.memory_controller.get().is_some_and(|controller| controller.make_room(self))
    }
}
