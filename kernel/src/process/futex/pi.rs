//! The futexes of `PTHREAD_PRIO_INHERIT`. The word holds its owner's id, and an unlock hands it to one waiter.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use escrow_abi::Errno;
use escrow_hal::user;
use linux_raw_sys::general::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};

use super::{ANY, Futex, Key, TABLE, Table, Waiter};
use crate::Result;
use crate::mm::FaultKind;
use crate::process::{Caller, Pid, table};

/// The threads that are in [`Futex::lock_pi`]. While there are none, an exit need not look for them.
static CONTENDERS: AtomicUsize = AtomicUsize::new(0);

/// What a waiter for such a lock adds. It changes only under the table's lock.
pub(super) struct Contender {
    /// Its id, as the word is to hold it.
    word: u32,
    thread: Pid,
    owner: AtomicU32,
    /// The owner's id as the word holds it, which outlasts the owner.
    owners_word: AtomicU32,
    owner_has_died: AtomicBool,
}

impl Table {
    fn set_owner(&self, key: Key, owner: Pid, word: u32) {
        for (_, contender) in self.contenders(key) {
            contender.owner.store(owner, Relaxed);
            contender.owners_word.store(word, Relaxed);
        }
    }

    fn contenders(&self, key: Key) -> impl Iterator<Item = (&(Key, u64), &Contender)> {
        let waiters = self.queues.range((key, 0)..=(key, u64::MAX));
        waiters.filter_map(|(place, waiter)| Some((place, waiter.contender.as_ref()?)))
    }
}

impl Futex {
    /// Sets the word, if it is still `old`. The table is locked, so a word that is not writable now counts as changed.
    fn replace(self, old: u32, new: u32) -> bool {
        user::compare_exchange_u32(self.address, old, new).is_ok_and(|found| found == old)
    }

    /// Reads the word, having made it writable.
    fn load_to_change(self, caller: &Caller) -> Result<u32> {
        escrow_sync::cond_resched();
        caller.with_faults(FaultKind::Write, || user::compare_exchange_u32(self.address, 0, 0))
    }

    /// With `None` it only tries, and with `Some(None)` it waits for as long as it takes.
    pub fn lock_pi(self, caller: &Caller, deadline: Option<Option<u64>>) -> Result<()> {
        CONTENDERS.fetch_add(1, SeqCst);
        let outcome = self.contend(caller, deadline);
        CONTENDERS.fetch_sub(1, SeqCst);
        outcome
    }

    fn contend(self, caller: &Caller, deadline: Option<Option<u64>>) -> Result<()> {
        let (thread, mut dead_owner) = (caller.thread.id(), None);
        let own = caller.pid_to_user(thread);
        loop {
            let old = self.load_to_change(caller)?;
            let holder = old & FUTEX_TID_MASK;
            if holder == own {
                return Err(Errno::EDEADLK);
            }
            let mut table = TABLE.lock();
            if holder == 0 || dead_owner == Some(holder) {
                let waiters = table.contenders(self.key).next().map_or(0, |_| FUTEX_WAITERS);
                let died = if holder == 0 { old & FUTEX_OWNER_DIED } else { FUTEX_OWNER_DIED };
                if self.replace(old, own | waiters | died) {
                    table.set_owner(self.key, thread, own);
                    return Ok(());
                }
                continue;
            } else if !self.replace(old, old | FUTEX_WAITERS) {
                continue;
            }
            // Under the lock: an owner that is still listed has yet to look for its waiters.
            let owner = caller.pid_from_user(holder).ok().and_then(table::thread).ok_or(Errno::ESRCH)?.1.id();
            let deadline = deadline.ok_or(Errno::EAGAIN)?;
            let contender = Contender {
                word: own,
                thread,
                owner: owner.into(),
                owners_word: holder.into(),
                owner_has_died: false.into(),
            };
            let waiter = Waiter::new(ANY, Some(contender));
            table.enqueue(self.key, waiter.clone());
            drop(table);
            // No handler makes the call fail, and its deadline is absolute.
            let only_timeouts = |errno| if errno == Errno::ETIMEDOUT { errno } else { Errno::RESTART };
            super::sleep(caller, core::slice::from_ref(&waiter), deadline).map_err(only_timeouts)?;
            let Some(Contender { owner, owners_word, owner_has_died, .. }) = &waiter.contender else {
                continue;
            };
            if owner.load(Relaxed) == thread {
                return Ok(());
            }
            dead_owner = owner_has_died.load(Relaxed).then(|| owners_word.load(Relaxed));
        }
    }

    pub fn unlock_pi(self, caller: &Caller) -> Result<()> {
        loop {
            let old = self.load_to_change(caller)?;
            if old & FUTEX_TID_MASK != caller.pid_to_user(caller.thread.id()) {
                return Err(Errno::EPERM);
            }
            let mut table = TABLE.lock();
            let next =
                table.contenders(self.key).next().map(|(&place, next)| (place, next.word, next.thread));
            if self.replace(old, next.map_or(0, |(_, word, _)| word | FUTEX_WAITERS)) {
                if let Some((place, word, heir)) = next {
                    table.set_owner(self.key, heir, word);
                    table.queues.remove(&place).inspect(|heir| heir.wake());
                }
                return Ok(());
            }
        }
    }
}

/// Wakes those who wait for the locks of a thread that has left the table of threads, so that one of them takes each.
#[inline]
pub fn release_pi(owner: Pid) {
    if CONTENDERS.load(SeqCst) == 0 {
        return;
    }
    let is_owners =
        |waiter: &Waiter| waiter.contender.as_ref().is_some_and(|it| it.owner.load(Relaxed) == owner);
    for (_, waiter) in TABLE.lock().queues.extract_if(.., |_, waiter| is_owners(waiter)) {
        waiter.contender.iter().for_each(|contender| contender.owner_has_died.store(true, Relaxed));
        waiter.wake();
    }
}
