//! Which parts of an address space go into a core.

use core::ops::Range;

use super::vma::{DONT_DUMP, Mapping};
use super::{AddressSpace, Backing, PAGE, UNLIMITED, Vma};
use crate::Result;

impl AddressSpace {
    /// `MADV_DODUMP` and `MADV_DONTDUMP`. `ENOMEM` if the range has a gap.
    pub fn set_dumped(&self, range: Range<u64>, is_dumped: bool) -> Result<()> {
        let mut locked = self.lock_with_room(range.clone(), 0, UNLIMITED)?;
        locked.change_each(range.clone(), |locked, run, mapping| {
            let tag = if is_dumped { mapping.tag & !DONT_DUMP } else { mapping.tag | DONT_DUMP };
            locked.set(run, &Mapping { tag, ..mapping });
        });
        locked.require_covered(range)
    }

    /// The first page of `vma`, from `from` on, that has contents which no file could supply. `vma` begins at `start`.
    pub fn next_own_page(&self, start: u64, vma: &Vma, from: u64) -> Option<u64> {
        match &vma.backing {
            _ if from >= vma.end => None,
            Backing::SharedFile(_) => None,
            Backing::Vdso => Some(from),
            Backing::SharedMemory(memory) => {
                let index = |address: u64| vma.first_page + (address - start) / PAGE;
                let found =
                    memory.0.lock().range(index(from)..index(vma.end)).next().map(|(&index, _)| index);
                found.map(|index| start + (index - vma.first_page) * PAGE)
            }
            _ => self.lock(from..vma.end).table().first_unreclaimable(from..vma.end),
        }
    }
}
