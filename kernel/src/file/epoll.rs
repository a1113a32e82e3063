//! epoll: a set of files, with a queue of those that may be ready.
//!
//! Each interest subscribes to its file's wake-ups, which put it in the queue. Looking takes out those that
//! are not ready. What is ready differs for a transaction that did not make the epoll, so that looks at
//! every interest and leaves the queue to others. An abort brings back the interests and the edges reported.
//!
//! No lock here is held while a file is asked or dropped.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64};

use escrow_abi::Errno;
use escrow_sync::{SpinLock, WaitQueue, Woken};
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::nesting::Nesting;
use super::undo::{Undo, Within, view_of};
use super::{Fd, FileOps, Io, OpenFile, Ready};
use crate::Result;
use crate::mm::quota::Charge;
use crate::process::signal::RESTART_UNLESS_HANDLED;
use crate::process::{Awaits, Caller};

/// What an interest and its entries in lists are taken to cost.
const INTEREST_BYTES: usize = 512;
/// All that an exclusive interest may ask for.
const WITH_EXCLUSIVE: u32 = linux::EPOLLEXCLUSIVE
    | linux::EPOLLIN
    | linux::EPOLLOUT
    | linux::EPOLLERR
    | linux::EPOLLHUP
    | linux::EPOLLWAKEUP
    | linux::EPOLLET;

/// `struct epoll_event`
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct Event {
    pub events: u32,
    pub data: u64,
}

impl Event {
    fn is_exclusive(self) -> bool {
        self.events & linux::EPOLLEXCLUSIVE != 0
    }
}

/// A descriptor, and the address of the file that it led to.
type Key = (Fd, usize);

pub struct Epoll(Arc<Set>);

struct Set {
    born_in: u64,
    interests: SpinLock<BTreeMap<Key, Arc<Interest>>>,
    queue: Arc<Queue>,
}

#[derive(Default)]
struct Queue {
    /// An interest that is kept for an abort may have the key of another, so its address is added.
    waiting: SpinLock<BTreeMap<(Key, usize), Weak<Interest>>>,
    events: WaitQueue,
    /// The interest last reported. A report starts after it, so that each gets its turn.
    last_served: SpinLock<Key>,
}

struct Interest {
    file: Weak<OpenFile>,
    bell: Arc<Bell>,
    ticket: u64,
    setting: SpinLock<Setting>,
    undo: Undo,
    _nesting: Option<Nesting>,
    _charge: Charge,
}

#[derive(Clone, Copy)]
struct Setting {
    wanted: Event,
    /// How often the bell had rung when it was last reported.
    reported_at: u64,
    /// It is for one shot, and has had that.
    is_spent: bool,
}

struct Bell {
    key: Key,
    interest: Weak<Interest>,
    queue: Arc<Queue>,
    rings: AtomicU64,
    is_queued: AtomicBool,
}

/// The interests in one file, by their tickets, which it ends when it closes.
#[derive(Default)]
pub(super) struct Subscribers(SpinLock<BTreeMap<u64, (Weak<Set>, Key)>>);

impl Subscribers {
    pub fn dismiss(&mut self, events: Option<&WaitQueue>) {
        for (ticket, (set, key)) in core::mem::take(self.0.get_mut()) {
            events.inspect(|events| events.unsubscribe(ticket));
            let _dropped_unlocked = set.upgrade().map(|set| set.interests.lock().remove(&key));
            escrow_sync::cond_resched();
        }
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.rings.fetch_add(1, SeqCst);
        self.enqueue();
        self.queue.events.wake_all();
    }
}

impl Bell {
    fn place(&self) -> (Key, usize) {
        (self.key, self.interest.as_ptr().addr())
    }

    fn enqueue(&self) {
        let mut waiting = self.queue.waiting.lock();
        if !self.is_queued.swap(true, SeqCst) {
            waiting.insert(self.place(), self.interest.clone());
        }
    }

    /// Unless it has rung more than `rings` times.
    fn dequeue(&self, rings: u64) {
        let mut waiting = self.queue.waiting.lock();
        if self.rings.load(SeqCst) <= rings && self.is_queued.swap(false, SeqCst) {
            waiting.remove(&self.place());
        }
    }
}

impl Interest {
    /// What to report, if the bell has rung `rings` times.
    fn found(&self, caller: &Caller, rings: u64) -> Option<Event> {
        let setting = *self.setting.lock();
        let file = self.file.upgrade().filter(|file| setting.is_due(rings) && !file.is_closed_for(caller))?;
        let events = u32::from(file.ready(caller).bits())
            & (setting.wanted.events | linux::EPOLLERR | linux::EPOLLHUP);
        (events != 0).then_some(Event { events, ..setting.wanted })
    }

    fn save(self: &Arc<Self>, within: Within<'_>) -> Result<()> {
        let (interest, old) = (Arc::downgrade(self), *self.setting.lock());
        self.undo.save(within, move || {
            if let Some(interest) = interest.upgrade() {
                *interest.setting.lock() = old;
                interest.bell.enqueue();
                interest.bell.queue.events.wake_all();
            }
        })
    }

    /// False if another thread has taken this edge, or this one shot, first.
    fn claim(self: &Arc<Self>, within: Within<'_>, rings: u64) -> Result<bool> {
        if self.setting.lock().wanted.events & (linux::EPOLLET | linux::EPOLLONESHOT) == 0 {
            return Ok(true);
        }
        self.save(within)?;
        let mut setting = self.setting.lock();
        let is_due = setting.is_due(rings);
        if is_due {
            (setting.reported_at, setting.is_spent) =
                (rings, setting.wanted.events & linux::EPOLLONESHOT != 0);
        }
        Ok(is_due)
    }
}

impl Setting {
    fn new(wanted: Event) -> Self {
        Self { wanted, reported_at: 0, is_spent: false }
    }

    fn is_due(&self, rings: u64) -> bool {
        !self.is_spent && (self.wanted.events & linux::EPOLLET == 0 || rings > self.reported_at)
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        if let Some(file) = self.file.upgrade() {
            file.events().inspect(|events| events.unsubscribe(self.ticket));
            file.subscribers.0.lock().remove(&self.ticket);
        }
        self.bell.dequeue(u64::MAX);
        // A closing epoll drops all of its interests at once.
        escrow_sync::cond_resched();
    }
}

impl Set {
    /// Has an abort make `key` lead to `old` again.
    fn save(self: &Arc<Self>, within: Within<'_>, key: Key, old: Option<Arc<Interest>>) -> Result<()> {
        let set = Arc::downgrade(self);
        Undo::new(self.born_in).save(within, move || {
            let Some(set) = set.upgrade() else { return };
            let _dropped_unlocked = set.interests.lock().remove(&key);
            if let Some((old, _kept_open)) = old.and_then(|old| old.file.upgrade().map(|file| (old, file))) {
                let _dropped_unlocked = set.interests.lock().insert(key, old.clone());
                old.bell.enqueue();
                set.queue.events.wake_all();
            }
        })
    }

    /// Each interest that is ready, with its bell's rings. They start after the one last served.
    fn ready<'a>(&'a self, caller: &'a Caller) -> impl Iterator<Item = (Arc<Interest>, u64, Event)> + 'a {
        let uses_queue = caller.transaction_to_undo(self.born_in).is_none();
        let mut candidates: Vec<_> = match uses_queue {
            true => self.queue.waiting.lock().values().filter_map(Weak::upgrade).collect(),
            false => self.interests.lock().values().cloned().collect(),
        };
        let last_served = *self.queue.last_served.lock();
        let served = candidates.partition_point(|interest| interest.bell.key <= last_served);
        candidates.rotate_left(served);
        candidates.into_iter().filter_map(move |interest| {
            escrow_sync::cond_resched();
            let rings = interest.bell.rings.load(SeqCst);
            let is_listed =
                self.interests.lock().get(&interest.bell.key).is_some_and(|own| Arc::ptr_eq(own, &interest));
            let found = interest.found(caller, rings).filter(|_| is_listed);
            if found.is_none() && uses_queue {
                interest.bell.dequeue(rings);
            }
            Some((interest, rings, found?))
        })
    }
}

impl Epoll {
    pub fn new(caller: &Caller) -> Self {
        Self(Arc::new(Set {
            born_in: caller.transaction_id(),
            interests: SpinLock::default(),
            queue: Arc::default(),
        }))
    }

    fn interest(&self, fd: Fd, file: &Arc<OpenFile>) -> Result<Arc<Interest>> {
        self.0.interests.lock().get(&(fd, Arc::as_ptr(file).addr())).cloned().ok_or(Errno::ENOENT)
    }

    /// `own` is the epoll's own open file. `EPERM` if `file` is always ready.
    pub fn add(
        &self,
        caller: &Caller,
        own: &OpenFile,
        fd: Fd,
        file: &Arc<OpenFile>,
        wanted: Event,
    ) -> Result<()> {
        let (events, key) = (file.events().ok_or(Errno::EPERM)?, (fd, Arc::as_ptr(file).addr()));
        if wanted.is_exclusive()
            && (wanted.events & !WITH_EXCLUSIVE != 0 || file.stream_as::<Self>().is_some())
        {
            return Err(Errno::EINVAL);
        }
        if self.interest(fd, file).is_ok() {
            return Err(Errno::EEXIST);
        }
        let nest = |_| Nesting::new(own.handle.ino, file.handle.ino).ok_or(Errno::ELOOP);
        let nesting = file.stream_as::<Self>().map(nest).transpose()?;
        let charge = caller.charge(INTEREST_BYTES, Errno::ENOSPC)?;
        self.0.save(own.transaction(caller), key, None)?;
        let interest = Arc::new_cyclic(|interest| {
            let (interest, queue) = (interest.clone(), self.0.queue.clone());
            let bell = Arc::new(Bell {
                key,
                interest,
                queue,
                rings: AtomicU64::new(0),
                is_queued: AtomicBool::new(false),
            });
            Interest {
                file: Arc::downgrade(file),
                ticket: events.subscribe(bell.clone().into()),
                bell,
                setting: SpinLock::new(Setting::new(wanted)),
                undo: Undo::new(view_of(own.transaction(caller))),
                _nesting: nesting,
                _charge: charge,
            }
        });
        file.subscribers.0.lock().insert(interest.ticket, (Arc::downgrade(&self.0), key));
        let _dropped_unlocked = self.0.interests.lock().insert(key, interest.clone());
        interest.bell.wake_by_ref();
        Ok(())
    }

    pub fn modify(&self, within: Within<'_>, fd: Fd, file: &Arc<OpenFile>, wanted: Event) -> Result<()> {
        let interest = if wanted.is_exclusive() { Err(Errno::EINVAL) } else { self.interest(fd, file) }?;
        if interest.setting.lock().wanted.is_exclusive() {
            return Err(Errno::EINVAL);
        }
        interest.save(within)?;
        *interest.setting.lock() = Setting::new(wanted);
        interest.bell.wake_by_ref();
        Ok(())
    }

    pub fn remove(&self, within: Within<'_>, fd: Fd, file: &Arc<OpenFile>) -> Result<()> {
        let interest = self.interest(fd, file)?;
        self.0.save(within, interest.bell.key, Some(interest.clone()))?;
        let _dropped_unlocked = self.0.interests.lock().remove(&interest.bell.key);
        Ok(())
    }

    /// Gives up to `limit` events, or none once `deadline` has passed.
    pub fn wait(
        &self,
        caller: &Caller,
        within: Within<'_>,
        limit: usize,
        deadline: Option<u64>,
    ) -> Result<Vec<Event>> {
        let collect = || {
            let mut found = Vec::new();
            for (interest, rings, event) in self.0.ready(caller).take(limit) {
                match interest.claim(within, rings) {
                    Ok(is_won) => found.extend(is_won.then_some(event)),
                    Err(errno) => return Some(if found.is_empty() { Err(errno) } else { Ok(found) }),
                }
                *self.0.queue.last_served.lock() = interest.bell.key;
            }
            (!found.is_empty()).then_some(Ok(found))
        };
        if let Some(found) = collect() {
            return found;
        }
        // Only for a member does it matter who could end the wait.
        let count = within.map_or(0, |_| self.0.interests.lock().len());
        let _charge = caller.charge_for_call(2 * count * size_of::<super::Wire>())?;
        let files: Option<Vec<_>> = within.map(|_| {
            self.0.interests.lock().values().filter_map(|interest| interest.file.upgrade()).collect()
        });
        let _awaiting = caller
            .awaiting(Awaits::AnyPeer(files.into_iter().flatten().filter_map(|file| file.wire()).collect()));
        match caller.wait(&self.0.queue.events, deadline, collect) {
            Ok(found) => found,
            Err(Woken::TimedOut) => Ok(Vec::new()),
            Err(Woken::Interrupted) => Err(RESTART_UNLESS_HANDLED),
        }
    }
}

impl FileOps for Epoll {
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn ready_for(&self, caller: &Caller, _view: u64) -> Ready {
        if self.0.ready(caller).next().is_some() { Ready::IN } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.0.queue.events)
    }
}
