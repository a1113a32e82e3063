//! Calls that wait for any of several descriptors.

use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::time;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::signals::read_mask;
use crate::Result;
use crate::file::poll;
use crate::file::poll::{WATCH_BYTES, Watch};
use crate::file::{Fd, Ready};
use crate::mm::uaccess::Pointer;
use crate::process::signal::{self, SignalSet};
use crate::process::{Caller, Personality, Resource, Rlimit};
use crate::time::clock::{Timespec, Timeval};

/// What counts for each of the three sets of `select`.
const SELECTED: [Ready; 3] =
    [Ready::IN.union(Ready::HUNG_UP).union(Ready::ERROR), Ready::OUT.union(Ready::ERROR), Ready::URGENT];

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PollFd {
    fd: Fd,
    wanted: u16,
    found: u16,
}

pub fn poll(caller: &mut Caller, array: Pointer<PollFd>, count: u32, milliseconds: i32) -> Result<usize> {
    poll_until(
        caller,
        array,
        count,
        u64::try_from(milliseconds).ok().map(|limit| caller.deadline_after(limit * 1_000_000)),
    )
}

pub fn ppoll(
    caller: &mut Caller,
    array: Pointer<PollFd>,
    count: u32,
    limit: Pointer<Timespec>,
    mask: Pointer<SignalSet>,
    mask_len: usize,
) -> Result<usize> {
    let mask = read_mask(caller, mask, mask_len)?;
    timed(caller, limit, mask, Timespec::to_nanos, Timespec::from_nanos, |caller, deadline| {
        poll_until(caller, array, count, deadline)
    })
}

pub fn select(
    caller: &mut Caller,
    count: i32,
    reads: u64,
    writes: u64,
    errors: u64,
    limit: Pointer<Timeval>,
) -> Result<usize> {
    timed(caller, limit, None, Timeval::to_nanos, Timeval::from_nanos, |caller, deadline| {
        select_until(caller, count, [reads, writes, errors], deadline)
    })
}

pub fn pselect6(
    caller: &mut Caller,
    count: i32,
    reads: u64,
    writes: u64,
    errors: u64,
    limit: Pointer<Timespec>,
    mask: Pointer<[u64; 2]>,
) -> Result<usize> {
    let [mask, mask_len] = caller.read_unless_null(mask)?.unwrap_or_default();
    let mask = read_mask(caller, Pointer::new(mask), mask_len as usize)?;
    timed(caller, limit, mask, Timespec::to_nanos, Timespec::from_nanos, |caller, deadline| {
        select_until(caller, count, [reads, writes, errors], deadline)
    })
}

/// Waits under `mask` for at most `limit`, where it then writes the time left.
fn timed<T: FromBytes + IntoBytes + Immutable>(
    caller: &mut Caller,
    limit: Pointer<T>,
    mask: Option<SignalSet>,
    decode: fn(T) -> Result<u64>,
    encode: fn(u64) -> T,
    wait: impl FnOnce(&Caller, Option<u64>) -> Result<usize>,
) -> Result<usize> {
    let nanos = caller.read_unless_null(limit)?.map(decode).transpose()?;
    let deadline = nanos.map(|nanos| caller.deadline_after(nanos));
    let outcome = signal::with_mask(caller, mask, |caller| wait(caller, deadline));
    if let Some(deadline) =
        deadline.filter(|_| nanos != Some(0) && !caller.personality().contains(Personality::STICKY_TIMEOUTS))
    {
        // Programs may keep it in read-only memory.
        let _ = caller.write(limit, &encode(deadline.saturating_sub(time::now())));
    }
    outcome
}

fn poll_until(caller: &Caller, array: Pointer<PollFd>, count: u32, deadline: Option<u64>) -> Result<usize> {
    if u64::from(count) > caller.limit(Resource::NOFILE) {
        return Err(Errno::EINVAL);
    }
    let _charge = caller.charge_for_call(count as usize * WATCH_BYTES)?;
    let mut asked = caller.read_array(array, count as usize)?;
    let watch = |&PollFd { fd, wanted, .. }: &PollFd| {
        let file = caller.file(fd).ok();
        escrow_sync::cond_resched();
        let found = if file.is_none() && fd >= 0 { Ready::NOT_OPEN } else { Ready::empty() };
        Watch { file, wanted: Ready::from_bits_retain(wanted) | Ready::ERROR | Ready::HUNG_UP, found }
    };
    let mut watches: Vec<_> = asked.iter().map(watch).collect();
    poll::poll(caller, &mut watches, deadline)?;
    asked.iter_mut().zip(&watches).for_each(|(asked, watch)| asked.found = watch.found.bits());
    caller.write_bytes(array.0, asked.as_bytes())?;
    Ok(watches.iter().filter(|watch| !watch.found.is_empty()).count())
}

fn select_until(caller: &Caller, count: i32, addresses: [u64; 3], deadline: Option<u64>) -> Result<usize> {
    let count = usize::try_from(count).map_err(|_| Errno::EINVAL)?.min(Rlimit::NR_OPEN as usize);
    let words = count.div_ceil(64);
    let read = |address| {
        if address == 0 { Ok(vec![0u64; words]) } else { caller.read_array(Pointer::new(address), words) }
    };
    let asked = [read(addresses[0])?, read(addresses[1])?, read(addresses[2])?];
    let in_any_set = |word: usize| (asked[0][word] | asked[1][word] | asked[2][word]).count_ones() as usize;
    let _charge = caller.charge_for_call((0..words).map(in_any_set).sum::<usize>() * WATCH_BYTES)?;
    let is_asked = |set: usize, fd: usize| asked[set][fd / 64] >> (fd % 64) & 1 != 0;
    let wanted = |fd| (0..3).filter(|&set| is_asked(set, fd)).map(|set| SELECTED[set]).collect::<Ready>();
    let fds: Vec<_> = (0..count).filter(|&fd| !wanted(fd).is_empty()).collect();
    let watch = |&fd: &usize| {
        escrow_sync::cond_resched();
        Ok(Watch { file: Some(caller.file(fd as Fd)?), wanted: wanted(fd), found: Ready::empty() })
    };
    let mut watches = fds.iter().map(watch).collect::<Result<Vec<_>>>()?;
    poll::poll(caller, &mut watches, deadline)?;

    let mut total = 0;
    for (set, address) in addresses.into_iter().enumerate().filter(|&(_, address)| address != 0) {
        let mut found = vec![0u64; words];
        for (&fd, _) in fds
            .iter()
            .zip(&watches)
            .filter(|&(&fd, watch)| is_asked(set, fd) && watch.found.intersects(SELECTED[set]))
        {
            found[fd / 64] |= 1 << (fd % 64);
            total += 1;
        }
        caller.write_bytes(address, found.as_bytes())?;
    }
    Ok(total)
}
