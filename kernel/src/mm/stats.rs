//! What `/proc` reports of an address space.

use escrow_sync::cond_resched;

use super::{AddressSpace, Backing, EVERYWHERE, PAGE, Vma};

/// The bytes that some kinds of VMA cover.
#[derive(Default)]
pub struct Sizes {
    pub locked: u64,
    /// Private and writable, but no stack.
    pub data: u64,
    pub stack: u64,
    /// Executable and not writable.
    pub code: u64,
}

/// The bytes that are mapped in a range.
#[derive(Clone, Copy, Default)]
pub struct Resident {
    pub all: u64,
    /// No file and no shared memory has them.
    pub anonymous: u64,
    /// Nothing else refers to them, not even the page cache.
    pub private: u64,
    /// A file can supply them again.
    pub clean: u64,
    pub locked: u64,
}

impl AddressSpace {
    pub fn sizes(&self) -> Sizes {
        let mut sizes = Sizes::default();
        for (run, mapping) in self.lock_all().overlapping(EVERYWHERE) {
            let (len, vma) = (run.end - run.start, Vma::of(run, &mapping));
            sizes.locked += if vma.is_locked { len } else { 0 };
            match vma.backing {
                Backing::Stack => sizes.stack += len,
                _ if vma.access.write && !vma.is_shared() => sizes.data += len,
                _ if vma.access.execute && !vma.access.write => sizes.code += len,
                _ => {}
            }
        }
        sizes
    }

    /// Adds the pages of `vma`, which starts at `start`, to `sum`.
    pub fn count_resident(&self, start: u64, vma: &Vma, sum: &mut Resident) {
        let mut left = start..vma.end;
        let is_own = !vma.is_shared() && !matches!(vma.backing, Backing::Vdso);
        while !left.is_empty() {
            let locked = self.lock(left.clone());
            let piece = locked.table().first_piece(left.clone());
            left.start = piece.end;
            locked.table().inspect(piece, |page, is_reclaimable| {
                let when = |holds: bool| if holds { PAGE } else { 0 };
                let is_anonymous = is_own && !is_reclaimable;
                sum.all += PAGE;
                sum.anonymous += when(is_anonymous);
                sum.private += when(is_anonymous && page.is_unique());
                sum.clean += when(is_reclaimable && !vma.is_shared());
                sum.locked += when(vma.is_locked);
            });
            drop(locked);
            cond_resched();
        }
    }
}
