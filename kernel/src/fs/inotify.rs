//! inotify: watches on files, and the queue of what has happened to them.
//!
//! The VFS keeps a transaction's events until its commit, even from its own members. A watch that a
//! transaction removes goes on collecting events, in case it aborts.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};

use escrow_abi::Errno;
use escrow_sync::{Ref, SpinLock, WaitQueue};
use escrow_vfs::{Event, Events, Inode, Watch, Watcher};
use linux_raw_sys::general as linux;
use linux_raw_sys::ioctl::FIONREAD;
use zerocopy::IntoBytes;

use crate::Result;
use crate::file::undo::{Undo, Within, unless_maker, view_of};
use crate::file::{FileOps, Io, Ready};
use crate::ipc::mailbox::{Letter, Mailbox};
use crate::mm::quota::{Charge, Quota};
use crate::mm::user::Pointer;
use crate::process::Caller;

const MOST_QUEUED: usize = 16384;
/// The size of `struct inotify_event`, to a multiple of which names are padded.
const HEADER_LEN: usize = 16;
/// What each is taken to cost. A watch keeps an inode in memory.
pub const WATCH_BYTES: usize = 1024;
const NOTICE_BYTES: usize = 128;

pub struct Notifier {
    born_in: u64,
    queue: Queue,
    watches: Arc<Watches>,
    last_id: AtomicI32,
    events: Arc<WaitQueue>,
}

#[derive(Default)]
struct Watches {
    /// By the address of the inode, and then by id.
    by_inode: SpinLock<BTreeMap<(usize, i32), Arc<Mark>>>,
    by_id: SpinLock<BTreeMap<i32, Registered>>,
}

type Registered = (Arc<Mark>, Watch, Charge);

#[derive(Clone)]
struct Queue {
    notices: Arc<Mailbox<Notice>>,
    quota: Quota,
    /// The watches that have ended of themselves. The VFS lets none be dropped while it notifies.
    ended: Arc<SpinLock<Vec<i32>>>,
}

struct Mark {
    id: i32,
    mask: AtomicU32,
    has_ended: AtomicBool,
    /// The transaction whose members find it removed, or 0.
    removed_in: AtomicU64,
    queue: Queue,
}

#[derive(Clone)]
struct Notice {
    /// The watch, the events and the cookie.
    head: [u32; 3],
    name: Option<Arc<[u8]>>,
    _charge: Option<Arc<Charge>>,
}

impl Letter for Notice {}

impl Notice {
    fn padded_name_len(&self) -> usize {
        self.name.as_ref().map_or(0, |name| (name.len() + 1).next_multiple_of(HEADER_LEN))
    }

    fn len(&self) -> usize {
        HEADER_LEN + self.padded_name_len()
    }

    fn encode(&self) -> Vec<u8> {
        let name_len = self.padded_name_len() as u32;
        let mut bytes =
            [self.head.as_bytes(), name_len.as_bytes(), self.name.as_deref().unwrap_or_default()].concat();
        bytes.resize(self.len(), 0);
        bytes
    }
}

impl Queue {
    /// A notice that repeats the last is dropped. One that finds no room becomes an overflow.
    fn post(&self, within: Within<'_>, head: [u32; 3], name: Option<Arc<[u8]>>) {
        let post = |notice: Notice, capacity| {
            let is_same = |last: &Notice| last.head == notice.head && last.name == notice.name;
            match self.notices.look(view_of(within), |mut all| all.next_back().is_some_and(is_same)) {
                true => Ok(()),
                false => self.notices.post(within, &notice, capacity),
            }
        };
        let bytes = NOTICE_BYTES + name.as_ref().map_or(0, |name| name.len());
        let charge = escrow_sync::memory::require(bytes)
            .map_err(crate::mm::no_memory)
            .and_then(|()| self.quota.charge(bytes));
        let posted = charge
            .and_then(|charge| post(Notice { head, name, _charge: Some(Arc::new(charge)) }, MOST_QUEUED));
        if posted.is_err() {
            let _ = post(
                Notice { head: [u32::MAX, linux::IN_Q_OVERFLOW, 0], name: None, _charge: None },
                MOST_QUEUED + 1,
            );
        }
    }
}

impl Watcher for Mark {
    fn notify(&self, event: &Event) {
        let (mask, what) = (self.mask.load(SeqCst), event.what.bits());
        let is_wanted = what & (mask & linux::IN_ALL_EVENTS | linux::IN_UNMOUNT) != 0;
        if self.has_ended.load(SeqCst) {
            return;
        } else if event.what.contains(Events::OVERFLOW) {
            return self.queue.post(None, [u32::MAX, linux::IN_Q_OVERFLOW, 0], None);
        } else if is_wanted {
            self.queue.post(None, [self.id as u32, what, event.cookie], event.name.clone());
        }
        if event.what.intersects(Events::DELETE_SELF | Events::UNMOUNT)
            || is_wanted && mask & linux::IN_ONESHOT != 0
        {
            self.has_ended.store(true, SeqCst);
            self.queue.ended.lock().push(self.id);
            self.announce_end(None);
        }
    }
}

impl Mark {
    fn announce_end(&self, within: Within<'_>) {
        self.queue.post(within, [self.id as u32, linux::IN_IGNORED, 0], None);
    }

    fn exists_for(&self, view: u64) -> bool {
        !self.has_ended.load(SeqCst) && (view == 0 || self.removed_in.load(SeqCst) != view)
    }
}

impl Watches {
    fn remove(&self, id: i32) {
        let removed = self.by_id.lock().remove(&id);
        if let Some((_, watch, _)) = removed {
            self.by_inode.lock().remove(&(Ref::as_ptr(&watch.inode).addr(), id));
        }
    }
}

impl Notifier {
    pub fn new(caller: &Caller) -> Self {
        let (born_in, events) = (caller.transaction_id(), Arc::<WaitQueue>::default());
        let queue = Queue {
            notices: Mailbox::new(born_in, events.clone()),
            quota: Quota::of(caller).clone(),
            ended: Arc::default(),
        };
        Self { born_in, queue, watches: Arc::default(), last_id: AtomicI32::new(0), events }
    }

    fn sweep(&self) {
        let ended = core::mem::take(&mut *self.queue.ended.lock());
        ended.into_iter().for_each(|id| self.watches.remove(id));
    }

    /// Adds a watch, or changes the mask of the one that `inode` has.
    pub fn watch(&self, within: Within<'_>, inode: &Ref<Inode>, mask: u32) -> Result<i32> {
        self.sweep();
        let (address, undo) = (Ref::as_ptr(inode).addr(), Undo::new(self.born_in));
        let mut by_inode = self.watches.by_inode.lock();
        let mut marks = by_inode.range((address, 0)..=(address, i32::MAX)).map(|(_, mark)| mark);
        if let Some(mark) = marks.find(|mark| mark.exists_for(view_of(within))) {
            if mask & linux::IN_MASK_CREATE != 0 {
                return Err(Errno::EEXIST);
            }
            let (restored, old) = (mark.clone(), mark.mask.load(SeqCst));
            undo.save(within, move || restored.mask.store(old, SeqCst))?;
            mark.mask.store(mask | if mask & linux::IN_MASK_ADD != 0 { old } else { 0 }, SeqCst);
            return Ok(mark.id);
        }
        let charge = self.queue.quota.charge(WATCH_BYTES).map_err(|_| Errno::ENOSPC)?;
        let id = self.last_id.load(SeqCst).checked_add(1).ok_or(Errno::ENOSPC)?;
        self.last_id.store(id, SeqCst);
        let (watches, notices) = (self.watches.clone(), self.queue.notices.clone());
        undo.save(within, move || {
            watches.remove(id);
            notices.discard(|notice| notice.head[0] == id as u32);
        })?;
        let (mask, queue) = (AtomicU32::new(mask), self.queue.clone());
        let mark = Arc::new(Mark {
            id,
            mask,
            has_ended: AtomicBool::new(false),
            removed_in: AtomicU64::new(0),
            queue,
        });
        by_inode.insert((address, id), mark.clone());
        self.watches.by_id.lock().insert(id, (mark.clone(), Watch::new(inode, mark), charge));
        Ok(id)
    }

    pub fn unwatch(&self, within: Within<'_>, id: i32) -> Result<()> {
        let mark = self.watches.by_id.lock().get(&id).map(|(mark, ..)| mark.clone());
        let mark = mark.filter(|mark| mark.exists_for(view_of(within))).ok_or(Errno::EINVAL)?;
        match unless_maker(within, self.born_in) {
            Some(own) => {
                let watches = self.watches.clone();
                own.at_commit(move || watches.remove(id))?;
                mark.removed_in.store(own.id(), SeqCst);
            }
            None => self.watches.remove(id),
        }
        mark.announce_end(within);
        Ok(())
    }
}

impl FileOps for Notifier {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.sweep();
        let (notices, mut is_too_long) = (&self.queue.notices, false);
        while let Some(taken) = notices.take_part(io.transaction, |first| {
            is_too_long = first.len() > io.buffer.remaining();
            (!is_too_long).then(|| (first.clone(), None))
        })? {
            escrow_sync::cond_resched();
            let before = io.buffer.done();
            io.buffer.put(&taken.letter.encode()).inspect_err(|_| {
                io.buffer.set_done(before);
                notices.put_back(&taken);
            })?;
        }
        if io.buffer.done() != 0 {
            Ok(())
        } else {
            Err(if is_too_long { Errno::EINVAL } else { Errno::EAGAIN })
        }
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EBADF)
    }

    fn ready(&self, view: u64) -> Ready {
        if self.queue.notices.has_letters(view) { Ready::IN } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.events)
    }

    fn ioctl(&self, caller: &Caller, view: u64, request: u32, argument: u64) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        let bytes: usize = self.queue.notices.look(view, |all| all.map(Notice::len).sum());
        caller.write(Pointer::new(argument), &(bytes as u32)).map(|()| 0)
    }
}
