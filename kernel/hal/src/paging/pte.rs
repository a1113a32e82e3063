//! Page-table entries, and walks over them. Level 0 maps pages and level 3 is the root.

use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use escrow_sync::OutOfMemory;

use crate::cpu::features::HAS_NO_EXECUTE;
use crate::memory::frames::{self, Reserve};
use crate::memory::{PAGE, direct};

pub const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 1 << 1;
pub const USER: u64 = 1 << 2;
pub const UNCACHED: u64 = 0b11 << 3;
const ACCESSED: u64 = 1 << 5;
/// Accessed and dirty. Entries are born with both, so the CPU never writes to a table.
pub const USED: u64 = ACCESSED | 1 << 6;
pub const HUGE: u64 = 1 << 7;
pub const GLOBAL: u64 = 1 << 8;
/// Ours: the entry owns its frame, present or not.
pub const OWNED: u64 = 1 << 9;
/// Ours: the rights asked for, which the hardware cannot always tell apart.
pub const READABLE: u64 = 1 << 10;
pub const EXECUTABLE: u64 = 1 << 11;
/// Ours: the replicas that may have a copy. Zero for none, one more than its number for one, or all ones.
pub const USERS: u64 = 0x7f << 52;
/// Ours: a file can supply the page again, so reclaim may drop the entry.
pub const RECLAIMABLE: u64 = 1 << 59;
/// Ours, in an entry for a user table: a bit for each eighth of that table that has ever been used.
pub const EIGHTHS: u64 = 0xff << 52;
pub const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

pub const KERNEL_TABLE: u64 = PRESENT | WRITABLE | ACCESSED;
pub const USER_TABLE: u64 = KERNEL_TABLE | USER;

pub const TOP: u32 = 3;
pub const ENTRIES: usize = 512;
/// The entries in an eighth of a table.
pub const EIGHTH: usize = ENTRIES / 8;

pub type Table = [AtomicU64; ENTRIES];

/// The no-execute bit, or zero if the CPU has none.
#[inline]
pub fn no_execute() -> u64 {
    u64::from(HAS_NO_EXECUTE.load(Relaxed)) << 63
}

/// The bytes that one entry covers.
#[inline]
pub const fn span(level: u32) -> u64 {
    PAGE << (9 * level)
}

#[inline]
pub fn index(address: u64, level: u32) -> usize {
    (address >> (12 + 9 * level)) as usize % ENTRIES
}

/// # Safety
/// `frame` holds a table for as long as the result is used.
#[inline]
pub unsafe fn table<'a>(frame: u64) -> &'a Table {
    // SAFETY: the caller's promise.
    unsafe { &*direct(frame) }
}

/// # Safety
/// As for [`table`].
#[inline]
pub unsafe fn slot<'a>(frame: u64, address: u64, level: u32) -> &'a AtomicU64 {
    // SAFETY: the caller's promise.
    unsafe { &table(frame)[index(address, level)] }
}

/// The bit of [`EIGHTHS`] for an entry's index.
#[inline]
fn eighth_of(index: usize) -> u64 {
    1 << (EIGHTHS.trailing_zeros() as usize + index / EIGHTH)
}

/// The level-0 entry for `address`, if its tables exist.
///
/// # Safety
/// `root` is a tree with no huge page at `address`, and none of it is freed while the result is used.
#[inline]
pub unsafe fn find<'a>(root: u64, address: u64) -> Option<&'a AtomicU64> {
    let mut frame = root;
    for level in [3, 2, 1] {
        // SAFETY: the frame is the root, or came from a present entry.
        let value = unsafe { slot(frame, address, level) }.load(Acquire);
        frame = (value != 0).then_some(value & ADDRESS)?;
    }
    // SAFETY: as above.
    Some(unsafe { slot(frame, address, 0) })
}

/// The entry for `address` at `level`, after making any missing tables with `flags`.
///
/// # Safety
/// As for [`find`].
#[inline]
pub unsafe fn create<'a>(
    root: u64,
    address: u64,
    level: u32,
    flags: u64,
    reserve: Reserve,
) -> Result<&'a AtomicU64, OutOfMemory> {
    // SAFETY: the caller's promise.
    unsafe { create_noting(root, address, level, flags, reserve, || {}) }
}

/// Calls `made` for each new table.
///
/// # Safety
/// As for [`find`].
#[inline(always)]
pub unsafe fn create_noting<'a>(
    root: u64,
    address: u64,
    level: u32,
    flags: u64,
    reserve: Reserve,
    made: impl Fn(),
) -> Result<&'a AtomicU64, OutOfMemory> {
    let mut frame = root;
    for above in (level + 1..TOP + 1).rev() {
        // SAFETY: the frame is the root, or came from a present entry.
        let slot = unsafe { slot(frame, address, above) };
        if slot.load(Relaxed) == 0 {
            let table = frames::allocate_zeroed(reserve)?;
            match slot.compare_exchange(0, table | flags, AcqRel, Acquire) {
                Ok(_) => made(),
                // SAFETY: another CPU was first, so nothing has seen this table.
                Err(_) => unsafe { frames::free(table) },
            }
        }
        let (value, eighth) = (slot.load(Acquire), eighth_of(index(address, above - 1)));
        if flags & USER != 0 && value & eighth == 0 {
            slot.fetch_or(eighth, Relaxed);
        }
        frame = value & ADDRESS;
    }
    // SAFETY: as above.
    Ok(unsafe { slot(frame, address, level) })
}

/// The entries in use that overlap `range` in one table, each with its part of the range.
///
/// # Safety
/// As for [`table`]. `range` is not empty, and lies within what that table of `level` covers.
pub unsafe fn in_use<'a>(
    frame: u64,
    level: u32,
    range: Range<u64>,
) -> impl Iterator<Item = (Range<u64>, &'a AtomicU64)> {
    // SAFETY: the caller's promise.
    let (slots, base) = (unsafe { table(frame) }, range.start & !(span(level + 1) - 1));
    let indices = index(range.start, level)..index(range.end - 1, level) + 1;
    indices.filter(|&index| slots[index].load(Acquire) != 0).map(move |index| {
        let start = base + index as u64 * span(level);
        (range.start.max(start)..range.end.min(start + span(level)), &slots[index])
    })
}

/// Visits each entry in use that overlaps `range`, with its level and the first address that it covers.
/// An entry comes after all those below it, and empty subtrees are skipped.
///
/// # Safety
/// `root` is a user tree, where nobody else is changing the pages of `range`. That is not empty, and lies
/// in the user half.
#[inline]
pub unsafe fn walk<E>(
    root: u64,
    range: Range<u64>,
    visit: &mut impl FnMut(u32, u64, &AtomicU64) -> Result<(), E>,
) -> Result<(), E> {
    // SAFETY: the caller's promise.
    unsafe { walk_below(root | EIGHTHS, TOP, range, visit) }
}

/// # Safety
/// As for [`walk`], where `entry` leads to a table of `level` that covers `range`.
pub unsafe fn walk_below<E>(
    entry: u64,
    level: u32,
    range: Range<u64>,
    visit: &mut impl FnMut(u32, u64, &AtomicU64) -> Result<(), E>,
) -> Result<(), E> {
    const GROUP: usize = 8;
    // SAFETY: the caller's promise.
    let slots = unsafe { table(entry & ADDRESS) };
    let (mut next, end) = (index(range.start, level), index(range.end - 1, level) + 1);
    let base = range.start & !(span(level + 1) - 1);
    // Most of a table is empty, so whole eighths and groups are passed over where they can be.
    while next < end {
        let first = next;
        if entry & eighth_of(first) == 0 {
            next = (first / EIGHTH + 1) * EIGHTH;
            continue;
        }
        next = end.min((first / GROUP + 1) * GROUP);
        let group = &slots[first..next];
        let whole = <&[AtomicU64; GROUP]>::try_from(group);
        if whole.is_ok_and(|group| group.iter().fold(0, |all, slot| all | slot.load(Relaxed)) == 0) {
            continue;
        }
        for (offset, slot) in group.iter().enumerate() {
            let value = slot.load(Acquire);
            if value == 0 {
                continue;
            }
            let start = base + (first + offset) as u64 * span(level);
            if level > 0 {
                let part = range.start.max(start)..range.end.min(start + span(level));
                // SAFETY: the entry points to the table that covers `part`.
                unsafe { walk_below(value, level - 1, part, visit)? };
            }
            visit(level, start, slot)?;
        }
    }
    Ok(())
}
