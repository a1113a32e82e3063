//! Telling watchers about changes, for `inotify`.
//!
//! A plain call reports while it is sealed, so events come in the order of the changes. A transaction keeps
//! its events, watched or not, and its commit puts them in a backlog, which later events go behind.
//! Only a watch that the transaction has added gets them at once.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_sync::{Ref, SpinLock, cond_resched};
use escrow_txn::{ChunkedVec, Transaction, TxId};

use crate::directory::Dentry;
use crate::{Context, Inode};

/// Past this many, a transaction reports [`Events::OVERFLOW`] in place of the rest.
const MOST_DEFERRED: usize = 1 << 15;

bitflags::bitflags! {
    /// The values are those of `inotify`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Events: u32 {
        const ACCESS = 0x1;
        const MODIFY = 0x2;
        const ATTRIB = 0x4;
        const CLOSE_WRITE = 0x8;
        const CLOSE_NOWRITE = 0x10;
        const OPEN = 0x20;
        const MOVED_FROM = 0x40;
        const MOVED_TO = 0x80;
        const CREATE = 0x100;
        const DELETE = 0x200;
        const DELETE_SELF = 0x400;
        const MOVE_SELF = 0x800;
        const UNMOUNT = 0x2000;
        const OVERFLOW = 0x4000;
        const IS_DIRECTORY = 0x4000_0000;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub what: Events,
    /// The name in the watched directory, if it is not about the watched inode itself.
    pub name: Option<Arc<[u8]>>,
    /// The same for the two halves of a rename, and otherwise 0.
    pub cookie: u32,
}

pub trait Watcher: Send + Sync {
    /// It must not sleep, use the VFS, or drop a [`Watch`].
    fn notify(&self, event: &Event);

    /// The transaction whose events it gets as they happen, and so not at the commit.
    fn added_in(&self) -> Option<TxId> {
        None
    }
}

/// Keeps its watcher informed until it is dropped. It does not count as a use of the file or the mount.
pub struct Watch {
    pub inode: Ref<Inode>,
    watcher: Arc<dyn Watcher>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut watchers = self.inode.watchers.lock();
        if let Some(index) = watchers.iter().position(|watcher| Arc::ptr_eq(watcher, &self.watcher)) {
            watchers.swap_remove(index);
        }
        self.inode.sb.watches.fetch_sub(1, SeqCst);
    }
}

impl Watch {
    /// The caller has checked the right to read it.
    pub fn new(inode: &Ref<Inode>, watcher: Arc<dyn Watcher>) -> Self {
        inode.sb.watches.fetch_add(1, SeqCst);
        inode.watchers.lock().push(watcher.clone());
        Self { inode: inode.clone(), watcher }
    }
}

impl Inode {
    #[inline]
    pub fn may_be_watched(&self) -> bool {
        self.sb.watches.load(SeqCst) != 0
    }

    pub(crate) fn notify(&self, event: &Event) {
        self.notify_if(event, |_| true);
    }

    /// The text of a synthetic file has changed, for everybody. It does not sleep.
    pub fn report_modified(&self) {
        if let Some((dir, name)) = self.last_name(None) {
            dir.notify(&Event { what: Events::MODIFY, name: Some(name), cookie: 0 });
        }
        self.notify(&Event::of_self(Events::MODIFY));
    }

    /// For an event that the commit of `origin` brings, or else a plain call.
    fn notify_from(&self, origin: Option<TxId>, event: &Event) {
        self.notify_if(event, |added_in| origin.is_none() || origin != added_in);
    }

    /// `is_due` gets each watcher's [`Watcher::added_in`].
    #[inline]
    fn notify_if(&self, event: &Event, is_due: impl Fn(Option<TxId>) -> bool) {
        if self.may_be_watched() {
            let watchers = self.watchers.lock();
            watchers
                .iter()
                .filter(|watcher| is_due(watcher.added_in()))
                .for_each(|watcher| watcher.notify(event));
        }
    }

    fn kind_of_event(&self, what: Events) -> Events {
        if self.is_directory() { what | Events::IS_DIRECTORY } else { what }
    }

    /// The directory that it was last named in, on its own mount, and that name.
    fn last_name(&self, transaction: Option<&Transaction>) -> Option<(Ref<Inode>, Arc<[u8]>)> {
        let location = self.location.glance(transaction);
        let parent =
            location.parent.upgrade().filter(|_| !location.name.is_empty() && !self.sb.is_root(self))?;
        Some((parent, location.name))
    }
}

impl Event {
    pub(crate) fn of_self(what: Events) -> Self {
        Self { what, name: None, cookie: 0 }
    }
}

/// An event, with the inode whose watchers are to get it.
type Addressed = (Ref<Inode>, Event);

/// The events of an open transaction.
#[derive(Default)]
pub(crate) struct Deferred {
    pub events: ChunkedVec<Addressed>,
    pub has_overflowed: bool,
}

impl Deferred {
    fn push(&mut self, transaction: &Transaction, inode: &Ref<Inode>, event: Event) {
        self.has_overflowed = self.has_overflowed
            || self.events.len() == MOST_DEFERRED
            || transaction.charge(size_of::<(Ref<Inode>, Event)>()).is_err();
        if !self.has_overflowed {
            self.events.push((inode.clone(), event));
        }
    }
}

/// Tells whoever watches anything that a transaction has used that some of its events are lost.
pub(crate) fn report_overflow(transaction: &Transaction) {
    let mut told = BTreeSet::new();
    transaction.for_each_object::<Inode>(|inode| {
        if inode.may_be_watched() {
            let parent = inode.last_name(None).map(|(parent, _)| parent);
            let is_new =
                |inode: &Ref<Inode>| !inode.watchers.lock().is_empty() && told.insert(Ref::as_ptr(inode));
            parent
                .into_iter()
                .chain([inode])
                .filter(is_new)
                .for_each(|inode| inode.notify_from(Some(transaction.id), &Event::of_self(Events::OVERFLOW)));
        }
    });
}

/// Events, with the transaction that they come from.
type Batch = (Option<TxId>, Vec<Addressed>);

/// Events that have happened and that the watchers have yet to get, in batches, oldest first.
#[derive(Default)]
pub(crate) struct Backlog {
    batches: SpinLock<VecDeque<Batch>>,
    is_in_use: AtomicBool,
}

impl Backlog {
    /// Its caller goes on to `deliver`.
    #[inline]
    pub fn append(&self, origin: TxId, Deferred { events, .. }: Deferred) {
        match events.chunk(1) {
            None => events.consume(|(inode, event)| self.notify(Some(origin), &inode, event)),
            Some(_) => {
                let mut batches = self.batches.lock();
                batches.extend(events.into_chunks().map(|chunk| (Some(origin), chunk)));
                self.is_in_use.store(true, SeqCst);
            }
        }
    }

    #[inline]
    pub fn deliver(&self) {
        while self.is_in_use.load(SeqCst) {
            self.deliver_oldest(None);
            cond_resched();
        }
    }

    #[inline]
    fn notify(&self, origin: Option<TxId>, inode: &Ref<Inode>, event: Event) {
        match inode.may_be_watched() && self.is_in_use.load(SeqCst) {
            true => self.deliver_oldest(Some((origin, alloc::vec![(inode.clone(), event)]))),
            false => inode.notify_from(origin, &event),
        }
    }

    /// A batch leaves for each that comes, so the backlog does not grow while it drains.
    fn deliver_oldest(&self, newest: Option<Batch>) {
        let mut batches = self.batches.lock();
        batches.extend(newest);
        let oldest = batches.pop_front();
        if let Some((origin, events)) = &oldest {
            events.iter().for_each(|(inode, event)| inode.notify_from(*origin, event));
        }
        self.is_in_use.store(!batches.is_empty(), SeqCst);
        drop((batches, oldest));
    }
}

impl Context<'_> {
    /// Reports what only the kernel knows of: that a file was opened, read or closed.
    pub fn report(&self, inode: &Ref<Inode>, what: Events) {
        // What changes nothing is too common to keep for a watcher who may come before the commit.
        if what == Events::CLOSE_WRITE || inode.may_be_watched() {
            self.for_data_of(inode).announce(inode, what);
        }
    }

    /// Tells the watchers of `inode` and of its directory.
    #[inline]
    pub(crate) fn announce(&self, inode: &Ref<Inode>, what: Events) {
        let event = Event::of_self(inode.kind_of_event(what));
        let repeats = |(last, sent): &(Ref<Inode>, Event)| Ref::ptr_eq(last, inode) && *sent == event;
        let is_new =
            self.changes().is_some_and(|vfs_tx| !vfs_tx.events.lock().events.last().is_some_and(repeats));
        // A member may have read the last already, so its own watches get a repeat too.
        let send = if is_new || self.changes().is_none() { Self::send } else { Self::send_to_own };
        if is_new || inode.may_be_watched() {
            if let Some((dir, name)) = inode.last_name(self.changes().map(|vfs_tx| &*vfs_tx.transaction)) {
                send(self, &dir, Event { name: Some(name), ..event });
            }
            send(self, inode, event);
        }
    }

    /// Tells the watchers of `dir` what has happened to a name of `inode`.
    pub(crate) fn announce_name(
        &self,
        dir: &Ref<Inode>,
        dentry: &Dentry,
        inode: &Inode,
        what: Events,
        cookie: u32,
    ) {
        if self.changes().is_some() || dir.may_be_watched() {
            self.send(
                dir,
                Event { what: inode.kind_of_event(what), name: Some(dentry.name.clone()), cookie },
            );
        }
    }

    /// The same for a synthetic directory in `dir`, which has no dentry.
    pub(crate) fn announce_directory(&self, dir: &Ref<Inode>, name: &[u8], what: Events) {
        self.send(dir, Event { what: what | Events::IS_DIRECTORY, name: Some(name.into()), cookie: 0 });
    }

    pub(crate) fn announce_to_self(&self, inode: &Ref<Inode>, what: Events) {
        self.send(inode, Event::of_self(what));
    }

    fn send(&self, inode: &Ref<Inode>, event: Event) {
        match self.changes() {
            Some(vfs_tx) => {
                if inode.may_be_watched() {
                    self.send_to_own(inode, event.clone());
                }
                vfs_tx.events.lock().push(&vfs_tx.transaction, inode, event)
            }
            None => self.vfs.backlog.notify(None, inode, event),
        }
    }

    fn send_to_own(&self, inode: &Ref<Inode>, event: Event) {
        let is_own = |id| self.changes().is_some_and(|vfs_tx| vfs_tx.transaction.owns(id));
        inode.notify_if(&event, |added_in| added_in.is_some_and(is_own));
    }
}
