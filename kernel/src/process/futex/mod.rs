//! Sleeping on a word of a program's memory.
//!
//! A waiter reads the word under the table's lock, and a waker takes that lock after changing the word.
//! So no wake-up falls between the test and the sleep.

mod pi;

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::task::Waker;

use escrow_abi::Errno;
use escrow_hal::user;
use escrow_sync::{SpinGuard, SpinLock, WaitQueue, Woken, machine};
use linux_raw_sys::general as linux;
pub use pi::release_pi;

use crate::Result;
use crate::mm::FaultKind;
use crate::mm::uaccess::Pointer;
use crate::process::signal::{ERESTARTNOHAND, ERESTARTSYS};
use crate::process::{Awaits, Caller};

pub const ANY: u32 = linux::FUTEX_BITSET_MATCH_ANY;

static TABLE: SpinLock<Table> = SpinLock::new(Table { queues: BTreeMap::new(), next_ticket: 0 });

/// What holds the word, and where in it.
type Key = (usize, u64);

struct Table {
    /// By key, and then in the order of arrival.
    queues: BTreeMap<(Key, u64), Arc<Waiter>>,
    next_ticket: u64,
}

struct Waiter {
    bits: u32,
    waker: Waker,
    /// Its place in the table, until it is woken.
    place: SpinLock<Option<(Key, u64)>>,
    contender: Option<pi::Contender>,
}

#[derive(Clone, Copy)]
pub struct Futex {
    address: u64,
    key: Key,
}

impl Waiter {
    fn new(bits: u32, contender: Option<pi::Contender>) -> Arc<Self> {
        Arc::new(Self { bits, waker: machine::get().waker(), place: SpinLock::new(None), contender })
    }

    fn is_woken(&self) -> bool {
        self.place.lock().is_none()
    }

    /// It has just been taken out of the table.
    fn wake(&self) {
        *self.place.lock() = None;
        self.waker.wake_by_ref();
    }
}

/// Takes the waiters out of the table, and gives the first that had been woken.
fn dequeue(waiters: &[Arc<Waiter>]) -> Option<usize> {
    let mut table = TABLE.lock();
    for place in waiters.iter().filter_map(|waiter| *waiter.place.lock()) {
        table.queues.remove(&place);
    }
    waiters.iter().position(|waiter| waiter.is_woken())
}

/// Sleeps until one of the waiters is woken, and gives its index. None is left in the table.
fn sleep(caller: &Caller, waiters: &[Arc<Waiter>], deadline: Option<u64>) -> Result<usize> {
    let _awaiting = caller.awaiting(Awaits::Process(caller.process.pid));
    let woken = || waiters.iter().any(|waiter| waiter.is_woken()).then_some(());
    match caller.wait(&WaitQueue::new(), deadline, woken) {
        Ok(()) if waiters.len() == 1 => Ok(0),
        Ok(()) | Err(Woken::TimedOut) => dequeue(waiters).ok_or(Errno::ETIMEDOUT),
        Err(Woken::Interrupted) => {
            dequeue(waiters).ok_or(if deadline.is_some() { ERESTARTNOHAND } else { ERESTARTSYS })
        }
    }
}

/// Waits on several words, each of which must have the value beside it. Gives the index of one that was woken.
pub fn wait_for_any(caller: &Caller, words: &[(Futex, u32)], deadline: Option<u64>) -> Result<usize> {
    let mut waiters = Vec::with_capacity(words.len());
    for &(futex, expected) in words {
        match futex.enqueue_if(caller, expected, ANY) {
            Ok(waiter) => waiters.push(waiter),
            Err(errno) => return dequeue(&waiters).ok_or(errno),
        }
    }
    sleep(caller, &waiters, deadline)
}

impl Table {
    fn enqueue(&mut self, key: Key, waiter: Arc<Waiter>) {
        self.next_ticket += 1;
        *waiter.place.lock() = Some((key, self.next_ticket));
        self.queues.insert((key, self.next_ticket), waiter);
    }

    fn take(&mut self, key: Key, count: usize, bits: u32) -> Vec<Arc<Waiter>> {
        let matching =
            self.queues.extract_if((key, 0)..=(key, u64::MAX), |_, waiter| waiter.bits & bits != 0);
        matching.take(count).map(|(_, waiter)| waiter).collect()
    }

    fn wake(&mut self, key: Key, count: usize, bits: u32) -> usize {
        let woken = self.take(key, count, bits);
        woken.iter().for_each(|waiter| waiter.wake());
        woken.len()
    }
}

impl Futex {
    pub fn new(caller: &Caller, address: u64, is_private: bool) -> Result<Self> {
        if !address.is_multiple_of(4) {
            return Err(Errno::EINVAL);
        } else if address >= user::USER_END {
            return Err(Errno::EFAULT);
        }
        let shared = if is_private { None } else { caller.space.shared_identity(address) };
        Ok(Self { address, key: shared.unwrap_or((Arc::as_ptr(&caller.space).addr(), address)) })
    }

    /// Locks the table at a moment when the word is `expected`. `EAGAIN` if it is not.
    fn lock_if(self, caller: &Caller, expected: u32) -> Result<SpinGuard<'static, Table>> {
        let (table, value) = caller.with_faults(FaultKind::Read, || {
            let table = TABLE.lock();
            user::load_u32(self.address).map(|value| (table, value))
        })?;
        if value == expected { Ok(table) } else { Err(Errno::EAGAIN) }
    }

    fn enqueue_if(self, caller: &Caller, expected: u32, bits: u32) -> Result<Arc<Waiter>> {
        let waiter = Waiter::new(bits, None);
        self.lock_if(caller, expected)?.enqueue(self.key, waiter.clone());
        Ok(waiter)
    }

    pub fn wait(self, caller: &Caller, expected: u32, bits: u32, deadline: Option<u64>) -> Result<()> {
        sleep(caller, &[self.enqueue_if(caller, expected, bits)?], deadline).map(drop)
    }

    pub fn wake(self, count: usize, bits: u32) -> usize {
        TABLE.lock().wake(self.key, count, bits)
    }

    /// Wakes some waiters and moves some more to `other`, if the word is `expected`. Gives the sum.
    pub fn requeue(
        self,
        caller: &Caller,
        expected: Option<u32>,
        counts: [usize; 2],
        other: Self,
    ) -> Result<usize> {
        let mut table =
            expected.map_or_else(|| Ok(TABLE.lock()), |expected| self.lock_if(caller, expected))?;
        let (woken, moved) = (table.wake(self.key, counts[0], ANY), table.take(self.key, counts[1], ANY));
        let total = woken + moved.len();
        moved.into_iter().for_each(|waiter| table.enqueue(other.key, waiter));
        Ok(total)
    }

    /// Carries out the operation that `FUTEX_WAKE_OP` encodes, and says whether its test holds of the old value.
    pub fn wake_op(self, caller: &Caller, encoded: u32) -> Result<bool> {
        let (operand, bound) = (((encoded << 8) as i32 >> 20) as u32, (encoded << 20) as i32 >> 20);
        let operand =
            if encoded >> 28 & linux::FUTEX_OP_OPARG_SHIFT != 0 { 1 << (operand & 31) } else { operand };
        let changes: [fn(u32, u32) -> u32; 5] =
            [|_, b| b, u32::wrapping_add, |a, b| a | b, |a, b| a & !b, |a, b| a ^ b];
        let tests = [i32::eq, i32::ne, i32::lt, i32::le, i32::gt, i32::ge];
        let (change, test) = changes
            .get(encoded as usize >> 28 & 7)
            .zip(tests.get(encoded as usize >> 24 & 15))
            .ok_or(Errno::ENOSYS)?;
        self.update(caller, |old| Some(change(old, operand))).map(|old| test(&(old as i32), &bound))
    }

    /// Changes the word atomically, unless `change` gives `None`. Gives the old value.
    fn update(self, caller: &Caller, change: impl Fn(u32) -> Option<u32>) -> Result<u32> {
        loop {
            let old = caller.with_faults(FaultKind::Read, || user::load_u32(self.address))?;
            let Some(new) = change(old) else { return Ok(old) };
            if caller.with_faults(FaultKind::Write, || user::compare_exchange_u32(self.address, old, new))?
                == old
            {
                return Ok(old);
            }
        }
    }
}

/// A thread is leaving its address space: marks the robust locks that it holds, and wakes who joins it.
pub fn release_all(caller: &Caller) {
    // Nobody is left to tell of a bad address.
    if caller.registered.robust_list != 0 {
        let _ = release_robust_locks(caller, caller.registered.robust_list);
    }
    let is_watched = caller.process.thread_count() > 1
        || caller.process.shares_memory.load(core::sync::atomic::Ordering::Relaxed);
    if let address @ 1.. = caller.registered.clear_child_tid
        && is_watched
        && caller.write(Pointer::new(address), &0u32).is_ok()
    {
        let _ = Futex::new(caller, address, false).map(|futex| futex.wake(1, ANY));
    }
}

fn release_robust_locks(caller: &Caller, head: u64) -> Result<()> {
    let [first, offset, in_progress] = caller.read(Pointer::<[u64; 3]>::new(head))?;
    let release = |entry: u64| {
        let futex = Futex::new(caller, (entry & !1).wrapping_add(offset), false)?;
        let is_own = |value: u32| value & linux::FUTEX_TID_MASK == caller.own_tid();
        let old = futex.update(caller, |value| {
            is_own(value).then_some(value & linux::FUTEX_WAITERS | linux::FUTEX_OWNER_DIED)
        })?;
        if old == 0 || is_own(old) && old & linux::FUTEX_WAITERS != 0 {
            futex.wake(1, ANY);
        }
        Ok(())
    };
    let mut entry = first;
    for _ in 0..linux::ROBUST_LIST_LIMIT {
        if entry & !1 == head {
            break;
        }
        let next = caller.read(Pointer::new(entry & !1))?;
        if entry != in_progress {
            release(entry)?;
        }
        entry = next;
    }
    if in_progress == 0 { Ok(()) } else { release(in_progress) }
}
