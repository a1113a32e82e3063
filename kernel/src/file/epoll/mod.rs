//! epoll: a set of files, versioned item by item.
//!
//! Reporting an edge, or a one-shot item, changes the item, so an abort brings the report back. What is ready
//! differs for a transaction that did not make the epoll, so that looks at every item, and leaves the ready
//! list to others.
//!
//! No lock here is held while a file is polled or dropped.

mod ready_list;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, WaitQueue, Woken, cond_resched};
use escrow_txn::{Actor, MapView, Transaction, VarMap};
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use self::ready_list::{PollCallback, ReadyList, WakeWaiters};
use super::loop_check::Nesting;
use super::{Fd, FileOps, Io, OpenFile, Ready};
use crate::mm::quota::Charge;
use crate::process::signal::ERESTARTNOHAND;
use crate::process::{Awaits, Caller};
use crate::{Result, system};

/// What an item and its entries in lists are taken to cost.
const ITEM_BYTES: usize = 512;
/// All that an exclusive item may ask for.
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

type View<'a> = MapView<'a, BTreeMap<Key, Item>>;

pub struct Epoll(Arc<Set>);

struct Set(VarMap<BTreeMap<Key, Item>, WakeWaiters>);

#[derive(Clone)]
struct Item {
    subscription: Arc<Subscription>,
    wanted: Event,
    /// The count of its edges when it was last reported.
    reported_at: u64,
    /// It is for one shot, and has had that.
    is_spent: bool,
}

/// What the versions of an item share.
struct Subscription {
    file: Weak<OpenFile>,
    callback: Arc<PollCallback>,
    ticket: u64,
    _nesting: Option<Nesting>,
    _charge: Charge,
}

/// The items that watch one file, by their tickets. It removes them when it closes.
#[derive(Default)]
pub(super) struct Subscribers(SpinLock<Option<Box<ByTicket>>>);

#[derive(Default)]
struct ByTicket(BTreeMap<u64, (Weak<Set>, Key)>);

impl Subscribers {
    #[inline]
    pub fn dismiss(&mut self, ops: Option<&dyn FileOps>) {
        let Some(subscribers) = self.0.get_mut().take() else { return };
        for (ticket, (set, key)) in subscribers.0 {
            ops.and_then(FileOps::events).inspect(|events| events.unsubscribe(ticket));
            let mut dropped_unlocked = Vec::new();
            if let Some(set) = set.upgrade() {
                set.0.change_all_versions(key, |item| dropped_unlocked.push(item.take()));
            }
            cond_resched();
        }
    }
}

impl Item {
    fn new(subscription: Arc<Subscription>, wanted: Event) -> Self {
        Self { subscription, wanted, reported_at: 0, is_spent: false }
    }

    fn is_changed_by_a_report(&self) -> bool {
        self.wanted.events & (linux::EPOLLET | linux::EPOLLONESHOT) != 0
    }

    fn edges(&self, wakeups: u64) -> u64 {
        let file =
            (self.wanted.events & linux::EPOLLET != 0).then(|| self.subscription.file.upgrade()).flatten();
        file.and_then(|file| file.ops.as_ref()?.edges()).unwrap_or(wakeups)
    }

    fn is_due(&self, edges: u64) -> bool {
        !self.is_spent && (self.wanted.events & linux::EPOLLET == 0 || edges > self.reported_at)
    }

    fn poll(&self, caller: &Caller) -> Option<Event> {
        let file = self.subscription.file.upgrade().filter(|file| !file.is_closed_in(caller.tx()))?;
        let events =
            u32::from(file.ready(caller).bits()) & (self.wanted.events | linux::EPOLLERR | linux::EPOLLHUP);
        (events != 0).then_some(Event { events, ..self.wanted })
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Some(file) = self.file.upgrade() {
            file.events().inspect(|events| events.unsubscribe(self.ticket));
            file.subscribers.0.lock().get_or_insert_default().0.remove(&self.ticket);
        }
        self.callback.unlist(u64::MAX);
        // A closing epoll drops all of its items at once.
        cond_resched();
    }
}

impl Drop for Set {
    fn drop(&mut self) {
        self.0.take_all();
    }
}

fn key_of(fd: Fd, file: &Arc<OpenFile>) -> Key {
    (fd, Arc::as_ptr(file).addr())
}

impl Epoll {
    pub fn new(caller: &Caller) -> Self {
        let items = VarMap::new("epoll", caller.tx_id(), BTreeMap::new(), WakeWaiters(Arc::default()));
        Self(Arc::new(Set(items)))
    }

    fn items(&self) -> &VarMap<BTreeMap<Key, Item>, WakeWaiters> {
        &self.0.0
    }

    fn ready_list(&self) -> &Arc<ReadyList> {
        &self.items().observer().0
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
        let (events, key) = (file.events().ok_or(Errno::EPERM)?, key_of(fd, file));
        let is_epoll = file.ops_as::<Self>().is_some();
        if wanted.is_exclusive() && (wanted.events & !WITH_EXCLUSIVE != 0 || is_epoll) {
            return Err(Errno::EINVAL);
        }
        let nest = || Nesting::new(own.handle.ino, file.handle.ino).ok_or(Errno::ELOOP);
        let (_nesting, _charge) =
            (is_epoll.then(nest).transpose()?, caller.charge(ITEM_BYTES, Errno::ENOSPC)?);
        let callback = PollCallback::new(key, self.ready_list().clone());
        let ticket = events.subscribe(callback.clone().into());
        let subscription =
            Arc::new(Subscription { file: Arc::downgrade(file), callback, ticket, _nesting, _charge });
        file.subscribers.0.lock().get_or_insert_default().0.insert(ticket, (Arc::downgrade(&self.0), key));
        let if_absent = |view: &View<'_>| view.get(key).map_or(Ok(key), |_| Err(Errno::EEXIST));
        let item = |_: &View<'_>, _| Some(Item::new(subscription.clone(), wanted));
        self.items().update(system::domain(), own.actor(caller), if_absent, item)?;
        subscription.callback.wake_by_ref();
        Ok(())
    }

    pub fn modify(&self, actor: Actor<'_>, fd: Fd, file: &Arc<OpenFile>, wanted: Event) -> Result<()> {
        let (key, mut callback) = (key_of(fd, file), None);
        let check = |view: &View<'_>| match view.get(key) {
            _ if wanted.is_exclusive() => Err(Errno::EINVAL),
            Some(item) if item.wanted.is_exclusive() => Err(Errno::EINVAL),
            item => item.map(|_| key).ok_or(Errno::ENOENT),
        };
        self.items().update(system::domain(), actor, check, |view, _| {
            let subscription = &view.get(key)?.subscription;
            callback = Some(subscription.callback.clone());
            Some(Item::new(subscription.clone(), wanted))
        })?;
        callback.inspect(Wake::wake_by_ref);
        Ok(())
    }

    pub fn remove(&self, actor: Actor<'_>, fd: Fd, file: &Arc<OpenFile>) -> Result<()> {
        let key = key_of(fd, file);
        let if_present = |view: &View<'_>| view.get(key).map(|_| key).ok_or(Errno::ENOENT);
        self.items().update(system::domain(), actor, if_present, |_, _| None).map(drop)
    }

    /// Each item that is ready, with its count of edges. They start after the one last reported.
    fn ready<'a>(
        &'a self,
        caller: &'a Caller,
        transaction: Option<&'a Transaction>,
    ) -> impl Iterator<Item = (Item, u64, Event)> + 'a {
        let uses_list = self.items().shadowed_in(caller.tx()).is_none();
        let mut keys = match uses_list {
            true => self.ready_list().keys(),
            false => self.items().peek(transaction, |view| view.iter().map(|(key, _)| key).collect()),
        };
        keys.sort_unstable();
        let last_reported = *self.ready_list().last_reported.lock();
        let reported = keys.partition_point(|key| *key <= last_reported);
        keys.rotate_left(reported);
        keys.into_iter().filter_map(move |key| {
            cond_resched();
            let (item, wakeups, is_claimed) = self.items().peek(transaction, |view| {
                let item = view.get(key)?;
                Some((item.clone(), item.subscription.callback.wakeups(), view.is_claimed_by_other(key)))
            })?;
            let edges = item.edges(wakeups);
            // Another's transaction may have had this report.
            let is_due = item.is_due(edges) && !(is_claimed && item.is_changed_by_a_report());
            let found = is_due.then(|| item.poll(caller)).flatten();
            if found.is_none() && uses_list && !is_claimed {
                item.subscription.callback.unlist(wakeups);
            }
            Some((item, edges, found?))
        })
    }

    /// `EAGAIN` if another thread has taken this edge, or this one shot, first.
    fn note_reported(&self, actor: Actor<'_>, item: &Item, edges: u64) -> Result<()> {
        let key = item.subscription.callback.key;
        if item.is_changed_by_a_report() {
            let if_due = |view: &View<'_>| {
                let is_due = view.get(key).is_some_and(|now| now.is_due(edges));
                if is_due && !view.is_claimed_by_other(key) { Ok(key) } else { Err(Errno::EAGAIN) }
            };
            self.items().update(system::domain(), actor, if_due, |view, _| {
                let now = view.get(key)?.clone();
                Some(Item {
                    reported_at: edges,
                    is_spent: now.wanted.events & linux::EPOLLONESHOT != 0,
                    ..now
                })
            })?;
        }
        *self.ready_list().last_reported.lock() = key;
        Ok(())
    }

    /// Gives up to `limit` events, or none once `deadline` has passed.
    pub fn wait(
        &self,
        caller: &Caller,
        actor: Actor<'_>,
        limit: usize,
        deadline: Option<u64>,
    ) -> Result<Vec<Event>> {
        let transaction = actor.tx();
        let collect = || {
            let mut found = Vec::new();
            for (item, edges, event) in self.ready(caller, transaction).take(limit) {
                match self.note_reported(actor, &item, edges) {
                    Ok(()) => found.push(event),
                    Err(Errno::EAGAIN) => {}
                    Err(errno) => return Some(if found.is_empty() { Err(errno) } else { Ok(found) }),
                }
            }
            (!found.is_empty()).then_some(Ok(found))
        };
        if let Some(found) = collect() {
            return found;
        }
        // Only for a member does it matter who could end the wait.
        let files: Vec<_> = transaction.map_or_else(Vec::new, |_| {
            self.items().peek(transaction, |view| {
                view.iter().map(|(_, item)| (item.subscription.file.clone(), item.wanted.events)).collect()
            })
        });
        let _charge = caller.charge_for_call(2 * files.len() * size_of::<super::ConnectionEnd>())?;
        for (file, wanted) in &files {
            escrow_sync::cond_resched();
            let wanted = Ready::from_bits_truncate(*wanted as u16);
            file.upgrade().map_or(Ok(()), |file| file.before_wait(caller, wanted, deadline))?;
        }
        let _awaiting = caller.awaiting(Awaits::AnyPeer(
            files.into_iter().filter_map(|(file, _)| file.upgrade()?.connection_end()).collect(),
        ));
        match caller.wait(&self.ready_list().waiters, deadline, collect) {
            Ok(found) => found,
            Err(Woken::TimedOut) => Ok(Vec::new()),
            Err(Woken::Interrupted) => Err(ERESTARTNOHAND),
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

    fn poll(&self, caller: &Caller, transaction: Option<&Transaction>) -> Ready {
        if self.ready(caller, transaction).next().is_some() { Ready::IN } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.ready_list().waiters)
    }
}
