//! inotify: watches on files, which feed a queue of events.
//!
//! The watches are versioned. An event that the committed watch wants goes to everybody, and one that only a
//! transaction's version wants is that transaction's held output. The VFS keeps a transaction's own events
//! until its commit, except from the watches that it has added.
//!
//! Lock order: an inode's watchers, the map of watches, the queue.

mod events;
pub mod limits;

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicI32};

use escrow_abi::Errno;
use escrow_sync::{Ref, SpinLock, WaitQueue};
use escrow_txn::{Actor, MapView, Transaction, TxId, VarMap};
use escrow_vfs::{Events, Inode, OpenOptions, Path, Rights, Watcher};
use linux_raw_sys::general as linux;
use linux_raw_sys::ioctl::FIONREAD;

use self::events::{Event, EventQueue};
use self::limits::Counted;
use crate::file::{FileOps, Io, Ready};
use crate::mm::quota::{Charge, Quota};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::{Result, system};

/// What a watch is taken to cost. It keeps an inode in memory.
const WATCH_BYTES: usize = 1024;

pub struct Inotify(Arc<Group>, Counted);

/// By the address of the inode.
type Watches = BTreeMap<usize, Arc<Watch>>;

struct Group {
    watches: VarMap<Watches>,
    /// The key in `watches` for each descriptor that is in any version.
    keys: SpinLock<BTreeMap<i32, usize>>,
    /// The keys of watches that have ended of themselves. The VFS lets none be dropped while it notifies.
    ended: SpinLock<Vec<usize>>,
    last_wd: AtomicI32,
    events: Arc<EventQueue>,
}

/// One version of a watch.
struct Watch {
    registration: Arc<Registration>,
    mask: u32,
    /// The transaction that made this version.
    writer: Weak<Transaction>,
    has_ended: AtomicBool,
}

/// Keeps a mark on its inode for as long as any version of the watch exists.
struct Registration {
    mark: Arc<Mark>,
    _on_inode: escrow_vfs::Watch,
    _charge: Charge,
    _counted: Counted,
}

/// What the VFS notifies.
struct Mark {
    group: Arc<Group>,
    wd: i32,
    key: usize,
    added_in: Option<TxId>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.mark.group.keys.lock().remove(&self.mark.wd);
    }
}

impl Watch {
    fn wd(&self) -> i32 {
        self.registration.mark.wd
    }

    fn wants(&self, what: Events) -> bool {
        what.bits() & (self.mask & linux::IN_ALL_EVENTS | linux::IN_UNMOUNT) != 0
    }

    fn is_ended_by(&self, what: Events) -> bool {
        what.intersects(Events::DELETE_SELF | Events::UNMOUNT)
            || self.wants(what) && self.mask & linux::IN_ONESHOT != 0
    }
}

fn unless_ended(watch: Option<&Arc<Watch>>) -> Option<&Arc<Watch>> {
    watch.filter(|watch| !watch.has_ended.load(SeqCst))
}

impl Watcher for Mark {
    fn notify(&self, event: &escrow_vfs::Event) {
        let (Group { watches, events, ended, .. }, what) = (&*self.group, event.what);
        watches.peek(None, |view| {
            let [committed, latest] = [view.get(self.key), view.get_latest(self.key)]
                .map(|watch| unless_ended(watch).filter(|watch| watch.wd() == self.wd));
            let writer = latest.and_then(|watch| watch.writer.upgrade());
            writer.iter().filter(|own| own.has_committed()).for_each(|own| events.release_held(own));
            // An event goes to everybody if it concerns the committed version.
            let post = |concerns: &dyn Fn(&Watch) -> bool, event| match (committed, latest, &writer) {
                (Some(watch), ..) if concerns(watch) => events.post(None, event),
                (_, Some(watch), Some(own)) if concerns(watch) => events.post(Some(own), event),
                _ => {}
            };
            if what.contains(Events::OVERFLOW) {
                return post(&|_| true, Event::OVERFLOW);
            }
            let (mask, cookie, name) = (what.bits(), event.cookie, event.name.clone());
            post(&|watch| watch.wants(what), Event { wd: self.wd, mask, cookie, name });
            let ending =
                [committed, latest].into_iter().flatten().skip_while(|watch| !watch.is_ended_by(what));
            if ending.inspect(|watch| watch.has_ended.store(true, SeqCst)).count() != 0 {
                post(&|watch| watch.is_ended_by(what), Event::ignored(self.wd));
                ended.lock().push(self.key);
            }
        });
    }

    fn added_in(&self) -> Option<TxId> {
        self.added_in
    }
}

impl Inotify {
    pub fn new(caller: &Caller) -> Result<Self> {
        let counted = limits::INSTANCES
            .take(caller.tx(), caller.credentials.user_ns.account(caller.credentials.user.effective))
            .ok_or(Errno::EMFILE)?;
        let (creator, max_queued) = (caller.tx_id(), limits::MAX_QUEUED_EVENTS.get(caller.tx()) as usize);
        let group = Arc::new(Group {
            watches: VarMap::new("inotify watch", creator, BTreeMap::new(), ()),
            keys: SpinLock::default(),
            ended: SpinLock::default(),
            last_wd: AtomicI32::new(0),
            events: EventQueue::new(creator, Quota::of(caller).clone(), max_queued),
        });
        Ok(Self(group, counted))
    }

    fn remove_ended(&self) {
        let ended = core::mem::take(&mut *self.0.ended.lock());
        for key in ended {
            let mut dropped_unlocked = Vec::new();
            self.0.watches.change_all_versions(key, |watch| {
                dropped_unlocked.extend(watch.take_if(|watch| watch.has_ended.load(SeqCst)))
            });
            drop(dropped_unlocked);
            escrow_sync::cond_resched();
        }
    }

    fn register(&self, inode: &Ref<Inode>, tx: Option<&Transaction>) -> Result<Arc<Registration>> {
        let counted = limits::WATCHES.take(tx, self.1.user).ok_or(Errno::ENOSPC)?;
        let charge = self.0.events.quota.charge(WATCH_BYTES).map_err(|_| Errno::ENOSPC)?;
        let last = self.0.last_wd.fetch_update(SeqCst, SeqCst, |last| last.checked_add(1));
        let (wd, key) = (last.map_err(|_| Errno::ENOSPC)? + 1, Ref::as_ptr(inode).addr());
        let mark = Arc::new(Mark { group: self.0.clone(), wd, key, added_in: tx.map(|own| own.id) });
        self.0.keys.lock().insert(wd, key);
        Ok(Arc::new(Registration {
            _on_inode: escrow_vfs::Watch::new(inode, mark.clone()),
            mark,
            _charge: charge,
            _counted: counted,
        }))
    }

    /// Adds a watch, or changes the mask of the one that the file has.
    pub fn add_watch(&self, caller: &Caller, actor: Actor<'_>, path: Path<'_>, mask: u32) -> Result<i32> {
        let (follow, directory) = (mask & linux::IN_DONT_FOLLOW == 0, mask & linux::IN_ONLYDIR != 0);
        let handle =
            caller.context().open(path, OpenOptions { follow, directory, ..OpenOptions::default() })?;
        caller.context().access(Path::of(&handle), false, Rights::READ)?;
        caller.require_memory(WATCH_BYTES)?;
        self.remove_ended();
        loop {
            match self.try_add_watch(actor, &handle, mask) {
                Err(Errno::EAGAIN) => escrow_sync::cond_resched(),
                outcome => return outcome,
            }
        }
    }

    /// A mark cannot be registered under the map's lock. `EAGAIN` if the watch has changed by then.
    fn try_add_watch(&self, actor: Actor<'_>, inode: &Ref<Inode>, mask: u32) -> Result<i32> {
        let key = Ref::as_ptr(inode).addr();
        let old = self.0.watches.peek(actor.tx(), |view| unless_ended(view.get(key)).cloned());
        let (registration, kept) = match &old {
            Some(_) if mask & linux::IN_MASK_CREATE != 0 => return Err(Errno::EEXIST),
            Some(old) => {
                (old.registration.clone(), if mask & linux::IN_MASK_ADD != 0 { old.mask } else { 0 })
            }
            None => (self.register(inode, actor.tx())?, 0),
        };
        let writer = self.0.watches.shadowed_in(actor.tx()).and(actor.transaction());
        let writer = writer.map_or(Weak::new(), Arc::downgrade);
        let new = Arc::new(Watch { registration, mask: mask | kept, writer, has_ended: false.into() });
        let if_unchanged = |view: &MapView<'_, Watches>| {
            let is_same = unless_ended(view.get(key)).map(Arc::as_ptr) == old.as_ref().map(Arc::as_ptr);
            if is_same { Ok(key) } else { Err(Errno::EAGAIN) }
        };
        self.0
            .watches
            .update(system::domain(), actor, if_unchanged, |_, _| Some(new.clone()))
            .map(|_| new.wd())
    }

    pub fn remove_watch(&self, actor: Actor<'_>, wd: i32) -> Result<()> {
        let key = *self.0.keys.lock().get(&wd).ok_or(Errno::EINVAL)?;
        let if_present = |view: &MapView<'_, Watches>| {
            unless_ended(view.get(key)).filter(|watch| watch.wd() == wd).map(|_| key).ok_or(Errno::EINVAL)
        };
        self.0.watches.update(system::domain(), actor, if_present, |_, _| None)?;
        self.0.events.post(actor.tx(), Event::ignored(wd));
        Ok(())
    }
}

/// The marks keep the group in memory.
impl Drop for Inotify {
    fn drop(&mut self) {
        drop(self.0.watches.take_all());
    }
}

impl FileOps for Inotify {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.remove_ended();
        self.0.events.read(io)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EBADF)
    }

    fn readiness(&self, transaction: Option<&Transaction>) -> Option<Ready> {
        Some(if self.0.events.is_empty(transaction) { Ready::empty() } else { Ready::IN })
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.0.events.readers)
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        caller.write(Pointer::new(argument), &(self.0.events.available(actor.tx()) as u32)).map(|()| 0)
    }
}
