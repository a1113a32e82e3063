//! The futexes of `PTHREAD_PRIO_INHERIT`. The word holds its owner's id, and an unlock hands it to the most urgent waiter.
//!
//! An owner runs with the highest real-time priority among its waiters, and passes that on if it waits in turn.

use alloc::sync::Arc;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_hal::user;
use escrow_sync::SpinLock;
use linux_raw_sys::general::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};

use super::{ANY, Futex, Key, TABLE, Table, Waiter};
use crate::mm::FaultKind;
use crate::process::{Caller, Thread, table};
use crate::{Result, sched};

/// A priority is passed on through this many owners.
const LONGEST_CHAIN: usize = 16;

/// The threads that are in [`Futex::lock_pi`]. While there are none, an exit need not look for them.
static CONTENDERS: AtomicUsize = AtomicUsize::new(0);

/// A thread, and its id as a word holds it.
#[derive(Clone)]
struct Party {
    thread: Arc<Thread>,
    word: u32,
}

/// What a waiter for such a lock adds.
pub(super) struct Contender {
    own: Party,
    /// It changes only under the table's lock.
    owner: SpinLock<Party>,
}

impl Contender {
    fn owner(&self) -> Party {
        self.owner.lock().clone()
    }

    fn waits_for(&self, thread: &Thread) -> bool {
        core::ptr::eq(&*self.owner.lock().thread, thread)
    }
}

/// Lower is more urgent. `None` unless it runs with a real-time priority.
fn urgency(thread: &Thread) -> Option<i8> {
    Some(thread.runner.nice.load(Relaxed)).filter(|&nice| nice < sched::LEAST_NICE)
}

impl Table {
    fn contenders(&self, key: Key) -> impl Iterator<Item = (&(Key, u64), &Contender)> {
        let waiters = self.queues.range((key, 0)..=(key, u64::MAX));
        waiters.filter_map(|(place, waiter)| Some((place, waiter.contender.as_ref()?)))
    }

    fn set_owner(&self, key: Key, owner: &Party) {
        self.contenders(key).for_each(|(_, contender)| *contender.owner.lock() = owner.clone());
        if self.contenders(key).any(|(_, contender)| urgency(&contender.own.thread).is_some()) {
            self.pass_on_priority(&owner.thread);
        }
    }

    /// Works out anew what `owner` inherits. It looks at every waiter, so it is only for real-time threads.
    fn pass_on_priority(&self, owner: &Arc<Thread>) {
        let all = || self.queues.values().filter_map(|waiter| waiter.contender.as_ref());
        let mut owner = owner.clone();
        for _ in 0..LONGEST_CHAIN {
            let highest =
                all().filter(|it| it.waits_for(&owner)).filter_map(|it| urgency(&it.own.thread)).min();
            let next = owner.inherit(highest).then(|| all().find(|it| Arc::ptr_eq(&it.own.thread, &owner)));
            let Some(next) = next.flatten() else { return };
            owner = next.owner().thread;
        }
    }

    /// `owner` has lost a waiter.
    fn take_back_priority(&self, owner: &Arc<Thread>) {
        if owner.has_inherited() {
            self.pass_on_priority(owner);
        }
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
        let (own, mut awaited) = (Party { thread: caller.thread.clone(), word: caller.own_tid() }, None);
        loop {
            let old = self.load_to_change(caller)?;
            let word = old & FUTEX_TID_MASK;
            if word == own.word {
                return Err(Errno::EDEADLK);
            }
            let mut table = TABLE.lock();
            // Under the lock: an owner that is still listed has yet to look for its waiters.
            let Some((_, thread)) = caller.pid_from_user(word).ok().and_then(table::thread) else {
                let died = match word {
                    0 => old & FUTEX_OWNER_DIED,
                    _ if awaited == Some(word) => FUTEX_OWNER_DIED,
                    _ if self.replace(old, old) => return Err(Errno::ESRCH),
                    _ => continue,
                };
                let waiters = table.contenders(self.key).next().map_or(0, |_| FUTEX_WAITERS);
                if self.replace(old, own.word | waiters | died) {
                    table.set_owner(self.key, &own);
                    return Ok(());
                }
                continue;
            };
            if !self.replace(old, old | FUTEX_WAITERS) {
                continue;
            }
            let deadline = deadline.ok_or(Errno::EAGAIN)?;
            let owner = SpinLock::new(Party { thread: thread.clone(), word });
            let waiter = Waiter::new(ANY, Some(Contender { own: own.clone(), owner }));
            table.enqueue(self.key, waiter.clone());
            if urgency(&own.thread).is_some() {
                table.pass_on_priority(&thread);
            }
            drop(table);

            let outcome = super::sleep(caller, core::slice::from_ref(&waiter), deadline);
            let Some(owner) = waiter.contender.as_ref().map(Contender::owner) else { continue };
            if Arc::ptr_eq(&owner.thread, &own.thread) {
                return Ok(());
            }
            TABLE.lock().take_back_priority(&owner.thread);
            // No handler makes the call fail, and its deadline is absolute.
            outcome.map_err(|errno| if errno == Errno::ETIMEDOUT { errno } else { Errno::RESTART })?;
            awaited = Some(owner.word);
        }
    }

    pub fn unlock_pi(self, caller: &Caller) -> Result<()> {
        loop {
            let old = self.load_to_change(caller)?;
            if old & FUTEX_TID_MASK != caller.own_tid() {
                return Err(Errno::EPERM);
            }
            let mut table = TABLE.lock();
            let next = table.contenders(self.key).min_by_key(|(_, it)| urgency(&it.own.thread).unwrap_or(0));
            let next = next.map(|(&place, next)| (place, next.own.clone()));
            if !self.replace(old, next.as_ref().map_or(0, |(_, heir)| heir.word | FUTEX_WAITERS)) {
                continue;
            }
            let Some((place, heir)) = next else { return Ok(()) };
            let woken = table.queues.remove(&place);
            woken.iter().flat_map(|woken| &woken.contender).for_each(|it| *it.owner.lock() = heir.clone());
            table.set_owner(self.key, &heir);
            // First, so that the heir is seen to outrank the caller.
            table.take_back_priority(&caller.thread);
            woken.inspect(|woken| woken.wake());
            return Ok(());
        }
    }
}

/// Wakes those who wait for the locks of a thread that has left the table of threads, so that one of them takes each.
#[inline]
pub fn release_pi(owner: &Thread) {
    if CONTENDERS.load(SeqCst) != 0 {
        let is_owners = |waiter: &Waiter| waiter.contender.as_ref().is_some_and(|it| it.waits_for(owner));
        TABLE
            .lock()
            .queues
            .extract_if(.., |_, waiter| is_owners(waiter))
            .for_each(|(_, waiter)| waiter.wake());
    }
}
