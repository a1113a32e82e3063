//! The parts of an inode that are versioned apart, because different calls use them.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicI64, Ordering::Relaxed};

use escrow_fs_api::{FileFlags, Timestamp, Xattr};
use escrow_sync::{PerCpu, Ref, Weak, machine};
use escrow_txn::{Call, Mode, Modes, Payload, Result, Sealed, Shadows, Target, Value};

use crate::Inode;
use crate::context::timestamp;

/// What a permission check reads.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// False only if it has no access control list of either kind.
    pub may_have_acl: bool,
    pub flags: FileFlags,
}

/// The number of names. A directory has 1 until it is removed.
#[derive(Clone, Copy)]
pub(crate) struct Links(pub u32);

/// Where a directory is, and so what `..` means. For other inodes, the name last given.
#[derive(Clone, Default)]
pub(crate) struct Location {
    pub parent: Weak<Inode>,
    pub name: Arc<[u8]>,
}

#[derive(Clone)]
pub(crate) struct Xattrs {
    pub set: Option<Arc<[Xattr]>>,
    /// `set` has not been read yet.
    pub on_disk_only: bool,
    pub dirty: bool,
}

impl Xattrs {
    /// The memory that a set takes. Each name and value is a block of its own, which the heap rounds up.
    pub fn bytes_of(set: &[Xattr]) -> usize {
        let block = |len: usize| len.next_power_of_two().max(16);
        set.iter().map(|xattr| size_of::<Xattr>() + block(xattr.name.len()) + block(xattr.value.len())).sum()
    }

    pub fn changed_to(set: Arc<[Xattr]>) -> Self {
        Self { set: Some(set), on_disk_only: false, dirty: true }
    }
}

/// A directory's set of names as a whole. Listing reads it, and every change to a dentry commutes on it.
#[derive(Clone)]
pub(crate) struct Listing;

impl Value for Access {}
impl Value for Links {}
impl Value for Location {}
impl Value for Xattrs {}
impl Value for Listing {}

/// What changes as a side effect, in ways that commute.
#[derive(Clone, Copy)]
pub(crate) struct Times {
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// `None` where the disk has stopped counting.
    pub subdirectories: Option<u32>,
}

/// The payload that holds the [`Times`].
pub(crate) struct Stamps {
    times: Times,
    /// When each CPU last overwrote data in place, if that was since `times` changed.
    overwritten: Option<PerCpu<AtomicI64>>,
}

const NEVER: i64 = i64::MIN;

/// A change to [`Times`]. A transaction's shadow is the sum of its changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Touch {
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    pub changed: Timestamp,
    /// The times were chosen by the caller, not read from the clock.
    pub explicit: bool,
    pub subdirectories: i32,
}

impl Touch {
    pub fn changed(now: Timestamp) -> Self {
        Self { changed: now, ..Self::default() }
    }

    pub fn modified(now: Timestamp) -> Self {
        Self { modified: Some(now), ..Self::changed(now) }
    }

    pub fn with_subdirectories(self, subdirectories: i32) -> Self {
        Self { subdirectories, ..self }
    }

    fn then(&mut self, later: Self) {
        *self = Self {
            accessed: later.accessed.or(self.accessed),
            modified: later.modified.or(self.modified),
            changed: later.changed,
            explicit: self.explicit || later.explicit,
            subdirectories: self.subdirectories + later.subdirectories,
        };
    }
}

impl Times {
    fn apply(&mut self, touch: &Touch) {
        self.accessed = touch.accessed.unwrap_or(self.accessed);
        self.modified = touch.modified.unwrap_or(self.modified);
        self.changed = touch.changed;
        self.subdirectories =
            self.subdirectories.map(|count| count.saturating_add_signed(touch.subdirectories));
    }

    /// As a transaction with this shadow sees them. Time never runs backwards for another's sake: where
    /// someone else has touched the inode since, and not in the future, theirs stands.
    fn with(mut self, shadow: Option<&Touch>) -> Self {
        let Some(touch) = shadow else { return self };
        let theirs = self;
        self.apply(touch);
        if theirs.changed > touch.changed && theirs.changed <= crate::context::now() {
            self.changed = theirs.changed;
            if !touch.explicit {
                self.modified = self.modified.max(theirs.modified);
            }
        }
        self
    }
}

impl Stamps {
    pub fn new(times: Times) -> Self {
        Self { times, overwritten: None }
    }

    /// As the holder of `shadow` sees them.
    #[inline]
    pub fn with(&self, shadow: Option<&Touch>) -> Times {
        let mut times = self.times;
        let latest =
            self.overwritten.as_ref().and_then(|per_cpu| per_cpu.iter().map(|at| at.load(Relaxed)).max());
        if let Some(latest) = latest.filter(|&latest| latest != NEVER) {
            times.apply(&Touch::modified(timestamp(latest)));
        }
        times.with(shadow)
    }

    pub fn set(&mut self, times: Times) {
        let per_cpu = self.overwritten.iter().flat_map(PerCpu::iter);
        per_cpu.filter(|at| at.load(Relaxed) != NEVER).for_each(|at| at.store(NEVER, Relaxed));
        self.times = times;
    }

    pub fn set_accessed(&mut self, now: Timestamp) {
        self.times.accessed = now;
    }

    pub fn allow_overwrites(&mut self) {
        self.overwritten.get_or_insert_with(|| PerCpu::new(|| AtomicI64::new(NEVER)));
    }

    /// What sets the time of modification to the present, with no cache line shared. `None` until allowed.
    #[inline]
    pub fn overwrite_stamp(&self) -> Option<impl FnOnce()> {
        let this_cpu = self.overwritten.as_ref()?.here();
        Some(|| _ = this_cpu.fetch_max(machine::get().wall_clock(), Relaxed))
    }
}

impl Payload for Stamps {
    type Footprint = Modes;
    type Shadow = Touch;

    fn shadow(&self) -> Touch {
        Touch::default()
    }

    fn publish(&mut self, shadow: &mut Touch, _: &Modes, _: Shadows<'_, Self>) -> bool {
        self.set(self.with(Some(shadow)));
        true
    }
}

#[inline]
pub(crate) fn claim_touch(call: &mut Call<'_>, inode: &Ref<Inode>) -> Result<()> {
    call.claim(inode, |_: &Stamps, _| Mode::Commute, |_, _| ())
}

#[inline]
pub(crate) fn touch(sealed: &Sealed<'_, '_>, inode: &Ref<Inode>, touch: Touch) {
    sealed.update(inode, |target: Target<'_, Stamps>| match target {
        Target::InPlace { committed, .. } => {
            let mut times = committed.with(None);
            times.apply(&touch);
            committed.set(times);
        }
        Target::Shadow { shadow, .. } => shadow.then(touch),
    });
}
