//! The page that programs map as their vDSO.

use core::arch::global_asm;
use core::sync::atomic::AtomicI64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_sync::{OutOfMemory, Page};

use crate::time;

global_asm!(include_str!("vdso.s"));

unsafe extern "C" {
    static escrow_vdso_start: u8;
    static escrow_vdso_facts: u8;
    static escrow_vdso_end: u8;
}

/// Among the facts, it comes after the two numbers of [`time::scale`].
const WALL_CLOCK_OFFSET: usize = 16;
const SLEW_OFFSET: usize = 24;

pub struct Vdso(Page);

fn offset_of(label: *const u8) -> usize {
    label.addr() - (&raw const escrow_vdso_start).addr()
}

impl Vdso {
    pub fn new() -> Result<Self, OutOfMemory> {
        // SAFETY: the labels enclose one stretch of read-only data.
        let image = unsafe {
            core::slice::from_raw_parts(&raw const escrow_vdso_start, offset_of(&raw const escrow_vdso_end))
        };
        let vdso = Self(Page::zeroed()?);
        vdso.0.write(0, image);
        vdso.0.write(
            offset_of(&raw const escrow_vdso_facts),
            time::scale().map(u64::to_le_bytes).as_flattened(),
        );
        vdso.set_wall_clock_at_boot(time::boot_wall_clock());
        Ok(vdso)
    }

    /// It must never be mapped writable.
    pub fn page(&self) -> &Page {
        &self.0
    }

    pub(crate) fn slew(&self) -> &time::Slew {
        let start =
            self.0.span(offset_of(&raw const escrow_vdso_facts) + SLEW_OFFSET, size_of::<time::Slew>());
        // SAFETY: it is in the page and aligned, it is made of atomic words, and programs only load those.
        unsafe { &*start.cast() }
    }

    pub fn set_wall_clock_at_boot(&self, nanos: i64) {
        let word = self.0.span(offset_of(&raw const escrow_vdso_facts) + WALL_CLOCK_OFFSET, size_of::<i64>());
        // SAFETY: the word is in the page and aligned, and programs only load it whole.
        unsafe { AtomicI64::from_ptr(word.cast()) }.store(nanos, Relaxed);
    }
}
