//! `mmap`, and the other calls on the address space.

use alloc::sync::Arc;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;
use linux_raw_sys::general as linux;

use super::mlock::require_may_lock;
use super::require_only;
use crate::file::{Fd, OpenFile};
use crate::fs::devfs;
use crate::mm::{AddressSpace, Backing, PAGE, Placement, Remap, Vma, reclaim};
use crate::process::{Caller, Resource};
use crate::{Result, system};

/// `MAP_32BIT` keeps below this.
const LOW_TOP: u64 = 1 << 31;
/// What `MAP_SHARED_VALIDATE` accepts. No file has `MAP_SYNC`, since every mapping is of the page cache.
const KNOWN_FLAGS: u32 = linux::MAP_TYPE
    | linux::MAP_FIXED
    | linux::MAP_FIXED_NOREPLACE
    | linux::MAP_32BIT
    | linux::MAP_GROWSDOWN
    | linux::MAP_DENYWRITE
    | linux::MAP_EXECUTABLE
    | linux::MAP_LOCKED
    | linux::MAP_NORESERVE
    | linux::MAP_POPULATE
    | linux::MAP_NONBLOCK
    | linux::MAP_STACK
    | linux::MAP_HUGETLB
    | linux::MAP_HUGE_2MB
    | linux::MAP_HUGE_1GB;

fn access(protection: u32) -> Result<Access> {
    require_only(protection, linux::PROT_READ | linux::PROT_WRITE | linux::PROT_EXEC | linux::PROT_SEM)?;
    let has = |bit| protection & bit != 0;
    Ok(Access { read: has(linux::PROT_READ), write: has(linux::PROT_WRITE), execute: has(linux::PROT_EXEC) })
}

fn whole_pages(len: u64) -> Option<u64> {
    len.checked_next_multiple_of(PAGE).filter(|&len| len <= USER_END)
}

/// `too_far` is the error for a range that leaves a program's half of the addresses.
fn range(start: u64, len: u64, too_far: Errno) -> Result<Range<u64>> {
    if !start.is_multiple_of(PAGE) {
        return Err(Errno::EINVAL);
    }
    whole_pages(len)
        .and_then(|len| start.checked_add(len))
        .filter(|&end| end <= USER_END)
        .map(|end| start..end)
        .ok_or(too_far)
}

fn limit(caller: &Caller) -> u64 {
    caller.limit(Resource::AS)
}

pub fn mmap(
    caller: &mut Caller,
    hint: u64,
    len: u64,
    protection: u32,
    flags: u32,
    fd: Fd,
    offset: u64,
) -> Result<u64> {
    let file = (flags & linux::MAP_ANONYMOUS == 0).then(|| caller.file(fd)).transpose()?;
    map(caller, hint, len, protection, flags, file, offset)
}

pub(super) fn map(
    caller: &Caller,
    hint: u64,
    len: u64,
    protection: u32,
    flags: u32,
    file: Option<Arc<OpenFile>>,
    offset: u64,
) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let is_shared = match flags & linux::MAP_TYPE {
        linux::MAP_SHARED_VALIDATE if file.is_none() => return Err(Errno::EINVAL),
        linux::MAP_SHARED_VALIDATE if has(!KNOWN_FLAGS) => return Err(Errno::EOPNOTSUPP),
        linux::MAP_SHARED | linux::MAP_SHARED_VALIDATE => true,
        linux::MAP_PRIVATE => false,
        _ => return Err(Errno::EINVAL),
    };
    let is_fixed = has(linux::MAP_FIXED | linux::MAP_FIXED_NOREPLACE);
    if has(linux::MAP_GROWSDOWN) && (is_shared || file.is_some()) {
        return Err(Errno::EINVAL);
    }
    if len == 0 || !offset.is_multiple_of(PAGE) || is_fixed && !hint.is_multiple_of(PAGE) {
        return Err(Errno::EINVAL);
    }
    let (len, access) =
        (whole_pages(len).filter(|_| !has(linux::MAP_HUGETLB)).ok_or(Errno::ENOMEM)?, access(protection)?);
    if has(linux::MAP_LOCKED) || caller.space.locks_future_vmas() {
        require_may_lock(caller, len, 0..0, Errno::EAGAIN)?;
    }
    if has(linux::MAP_LOCKED) && access != Access::default() && !reclaim::could_ever_supply(len) {
        return Err(Errno::EAGAIN);
    }
    let vma = match file.filter(|file| !devfs::is_zero(file)) {
        Some(file) => vma_of_file(caller, &file, offset..offset.saturating_add(len), access, is_shared)?,
        None if access.write && !has(linux::MAP_NORESERVE) && !reclaim::may_promise(len) => {
            return Err(Errno::ENOMEM);
        }
        None if is_shared => Vma::new(Backing::SharedMemory(Arc::default()), access),
        None if has(linux::MAP_GROWSDOWN) => Vma::new(Backing::Stack, access),
        None => Vma::new(Backing::Zeros, access),
    };
    let vma = Vma { is_locked: has(linux::MAP_LOCKED), ..vma };
    let placement = match () {
        _ if has(linux::MAP_FIXED_NOREPLACE) => Placement::Exactly(hint),
        _ if is_fixed => Placement::Over(hint),
        _ if has(linux::MAP_32BIT) => Placement::Below(LOW_TOP),
        _ => Placement::Near(hint & !(PAGE - 1)),
    };
    let start = caller.space.map(placement, len, vma, limit(caller))?;
    if has(linux::MAP_LOCKED) || has(linux::MAP_POPULATE) && !has(linux::MAP_NONBLOCK) {
        // As on Linux the mapping stands, and a page that is missing comes in on its first touch.
        let _ = caller.populate(start..start + len, false);
    }
    Ok(start)
}

fn vma_of_file(
    caller: &Caller,
    file: &OpenFile,
    bytes: Range<u64>,
    access: Access,
    is_shared: bool,
) -> Result<Vma> {
    let (flags, mut handle) = (file.flags(caller), file.handle.clone());
    let write =
        !is_shared || flags.writes() && !handle.has_flag(escrow_fs_api::FileFlags::APPEND_ONLY, caller.tx());
    let mut allowed = Access {
        read: true,
        write,
        execute: !handle.mount().has_flag(escrow_vfs::MountFlags::NO_EXEC, caller.tx()),
    };
    match () {
        _ if caller.is_cancelled() => return Err(Errno::ECANCELED),
        _ if bytes.end > i64::MAX as u64 => return Err(Errno::EOVERFLOW),
        _ if !flags.reads() || access.write && !allowed.write => return Err(Errno::EACCES),
        _ if access.execute && !allowed.execute => return Err(Errno::EPERM),
        _ if !file.is_regular() || file.ignores_transaction => return Err(Errno::ENODEV),
        _ if is_shared && write => match caller.context().hold_for_stores(&handle)? {
            Some(held) => handle = held,
            None if access.write => return Err(Errno::EPERM),
            None => allowed.write = false,
        },
        _ if is_shared => {}
        _ => caller.context().will_map(&handle, bytes.clone())?,
    }
    file.note_access(caller);
    let backing = if is_shared { Backing::SharedFile(handle) } else { Backing::PrivateFile(handle) };
    Ok(Vma { allowed, first_page: bytes.start / PAGE, made_in: caller.tx_id(), ..Vma::new(backing, access) })
}

pub fn munmap(caller: &mut Caller, start: u64, len: u64) -> Result<()> {
    if len == 0 { Err(Errno::EINVAL) } else { caller.space.unmap(range(start, len, Errno::EINVAL)?) }
}

pub fn mprotect(caller: &mut Caller, start: u64, len: u64, protection: u32) -> Result<()> {
    let (mut range, access) =
        (range(start, len, Errno::ENOMEM)?, access(protection & !linux::PROT_GROWSDOWN)?);
    if protection & linux::PROT_GROWSDOWN != 0 {
        let holds_it = |(first, vma): &(u64, Vma)| {
            matches!(vma.backing, Backing::Stack) && (*first..vma.end).contains(&start)
        };
        range.start = caller.space.vmas().into_iter().find(holds_it).ok_or(Errno::EINVAL)?.0;
    }
    if range.is_empty() { Ok(()) } else { caller.space.protect(range, access) }
}

pub fn brk(caller: &mut Caller, wanted: u64) -> Result<u64> {
    Ok(caller.space.brk(wanted, limit(caller)))
}

pub fn mremap(
    caller: &mut Caller,
    start: u64,
    old_len: u64,
    new_len: u64,
    flags: u32,
    to: u64,
) -> Result<u64> {
    let how = match flags {
        0 => Remap::InPlace,
        linux::MREMAP_MAYMOVE => Remap::Anywhere,
        _ if flags == linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED => {
            Remap::To(range(to, new_len, Errno::EINVAL)?.start)
        }
        _ => return Err(Errno::EINVAL),
    };
    let (old, len) = (range(start, old_len, Errno::EINVAL)?, whole_pages(new_len).ok_or(Errno::ENOMEM)?);
    if old.is_empty() || len == 0 {
        return Err(Errno::EINVAL);
    } else if !reclaim::may_promise(len.saturating_sub(old.end - old.start)) {
        return Err(Errno::ENOMEM);
    }
    caller.space.remap(old, len, how, limit(caller))
}

pub fn madvise(caller: &mut Caller, start: u64, len: u64, advice: u32) -> Result<()> {
    advise(&caller.space, start, len, advice)
}

pub(super) fn advise(space: &AddressSpace, start: u64, len: u64, advice: u32) -> Result<()> {
    let range = range(start, len, Errno::EINVAL)?;
    match advice {
        linux::MADV_DONTNEED | linux::MADV_FREE => space.discard(range),
        linux::MADV_NORMAL..=linux::MADV_WILLNEED => space.shared_files_in(range).map(drop),
        linux::MADV_DONTDUMP | linux::MADV_DODUMP => space.set_dumped(range, advice == linux::MADV_DODUMP),
        linux::MADV_COLD | linux::MADV_PAGEOUT => space.deactivate(range, advice == linux::MADV_PAGEOUT),
        _ => Err(Errno::EINVAL),
    }
}

/// Shows other pages of the file or memory that is shared at `start`.
pub fn remap_file_pages(
    caller: &mut Caller,
    start: u64,
    len: u64,
    protection: u32,
    first_page: u64,
    _flags: u32,
) -> Result<()> {
    let range = range(start & !(PAGE - 1), len & !(PAGE - 1), Errno::EINVAL)?;
    let len = range.end - range.start;
    if protection != 0 || len == 0 || first_page > (i64::MAX as u64 - len) / PAGE {
        return Err(Errno::EINVAL);
    }
    let covers = |(start, vma): &(u64, Vma)| (*start..vma.end) == range && vma.is_shared();
    let (start, vma) = caller.space.first_vma_in(range.clone()).filter(covers).ok_or(Errno::EINVAL)?;
    caller.space.map(Placement::Over(start), len, Vma { first_page, ..vma }, u64::MAX).map(drop)
}

pub fn mincore(caller: &mut Caller, start: u64, len: u64, into: u64) -> Result<()> {
    const STEP: u64 = PAGE * PAGE;
    let range = range(start, len, Errno::ENOMEM)?;
    range.clone().step_by(STEP as usize).try_for_each(|part| {
        caller.write_bytes(
            into.wrapping_add((part - start) / PAGE),
            &caller.space.mincore(part..range.end.min(part + STEP))?,
        )
    })
}

pub fn msync(caller: &mut Caller, start: u64, len: u64, flags: u32) -> Result<()> {
    require_only(
        flags,
        linux::MS_INVALIDATE | if flags & linux::MS_ASYNC != 0 { linux::MS_ASYNC } else { linux::MS_SYNC },
    )?;
    let files = caller.space.shared_files_in(range(start, len, Errno::ENOMEM)?)?;
    let is_stored = |file: &Arc<escrow_vfs::Handle>| {
        !file.sb.is_volatile() && caller.tx_group().is_none_or(|own| own.vfs_tx.is_outside(file))
    };
    if flags & linux::MS_SYNC != 0 {
        files.iter().filter(|file| is_stored(file)).for_each(|file| system::vfs().sync_file_system(&file.sb));
    }
    files.iter().try_for_each(|file| file.sb.health())
}
