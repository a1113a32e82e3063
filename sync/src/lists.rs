//! Lists whose changes compose atomically: the optimistic lock-free lists of *Operating System Transactions*.
//!
//! A link, embedded in its item, has versions that are stamped with epochs. A reader takes the committed epoch,
//! follows each link's newest version up to that, and never waits. A writer works on such a snapshot too, then
//! takes the next epoch and commits in its turn. If an earlier writer has changed a link that it used, it works
//! again, and being the oldest by then it cannot fail twice.
//!
//! A writer's versions are private until its turn, so two versions in a link are enough: it overwrites the
//! older one, once the readers from before the last epoch have gone.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::ControlFlow;
use core::ptr::{NonNull, null_mut};

use smallvec::SmallVec;

use crate::platform::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::platform::{AtomicPtr, AtomicU64, AtomicUsize, relax};
use crate::refcache::Ref;

/// An item, which serves one [`Lists`] for life. [`linked!`](crate::linked) implements it.
///
/// # Safety
/// `link` always gives the same link, and no other item gives that one.
pub unsafe trait Linked {
    fn link(&self) -> &Link;
}

/// Makes a struct an item of lists, through one of its fields.
#[macro_export]
macro_rules! linked {
    ($item:ty, $field:ident) => {
        // SAFETY: the pattern shows that the link is a field of the item itself.
        unsafe impl $crate::Linked for $item {
            #[inline]
            fn link(&self) -> &$crate::Link {
                let Self { $field: link, .. } = self;
                // Unlike a reference, a pointer is not coerced through `Deref`.
                let _: *const $crate::Link = &raw const *link;
                link
            }
        }
    };
}

#[derive(Default)]
pub struct Link {
    versions: [Version; 2],
    /// The id of its [`Lists`], or 0.
    owner: core::sync::atomic::AtomicU64,
}

#[derive(Default)]
struct Version {
    epoch: AtomicU64,
    previous: AtomicPtr<()>,
    next: AtomicPtr<()>,
    place: AtomicU64,
}

/// A link's value. The neighbours are raw `Ref`s, or null for the head.
#[derive(Clone, Copy)]
struct Value {
    previous: *mut (),
    next: *mut (),
    /// An item's list, or `None` if it is on none.
    list: Option<u8>,
    /// It rises along a list. A head has the next to give out.
    rank: u64,
}

impl Link {
    /// The index of the newest version up to `epoch`.
    #[inline]
    fn index_at(&self, epoch: u64) -> usize {
        let [first, second] = self.versions.each_ref().map(|version| version.epoch.load(Relaxed));
        usize::from(first > epoch || second > first && second <= epoch)
    }

    #[inline]
    fn at(&self, epoch: u64) -> Value {
        let version = &self.versions[self.index_at(epoch)];
        let place = version.place.load(Relaxed);
        let (previous, next) = (version.previous.load(Relaxed), version.next.load(Relaxed));
        Value { previous, next, list: (place as u8).checked_sub(1), rank: place >> 8 }
    }

    fn has_changed_since(&self, epoch: u64) -> bool {
        self.versions.iter().any(|version| version.epoch.load(Relaxed) > epoch)
    }

    fn install(&self, epoch: u64, value: Value) {
        let version = &self.versions[1 - self.index_at(epoch)];
        version.epoch.store(epoch, Relaxed);
        version.previous.store(value.previous, Relaxed);
        version.next.store(value.next, Relaxed);
        version.place.store(value.rank << 8 | value.list.map_or(0, |list| u64::from(list) + 1), Relaxed);
    }
}

/// `N` lists that change together. They hold a reference to each item, which is on at most one of them.
pub struct Lists<T: Linked, const N: usize> {
    id: u64,
    heads: [Link; N],
    committed: AtomicU64,
    /// The last epoch that a writer has taken.
    taken: AtomicU64,
    /// By the parity of their epoch.
    readers: [AtomicUsize; 2],
    items: PhantomData<Ref<T>>,
}

/// The lists as they were at one epoch. Its holder must not sleep, or write to them.
pub struct Snapshot<'a, T: Linked, const N: usize> {
    lists: &'a Lists<T, N>,
    epoch: u64,
}

/// Changes that will appear together. It suits a few, since it searches those before each.
pub struct Section<'a, T: Linked, const N: usize> {
    lists: &'a Lists<T, N>,
    epoch: u64,
    used: SmallVec<[Used<'a>; 6]>,
    has_changes: bool,
}

struct Used<'a> {
    link: &'a Link,
    /// Null for a head.
    item: *mut (),
    was_listed: bool,
    value: Value,
}

impl<T: Linked, const N: usize> Default for Lists<T, N> {
    fn default() -> Self {
        static IDS: core::sync::atomic::AtomicU64 = core::sync::atomic::AtomicU64::new(1);
        Self {
            id: IDS.fetch_add(1, core::sync::atomic::Ordering::Relaxed),
            heads: core::array::from_fn(|_| Link::default()),
            committed: AtomicU64::new(0),
            taken: AtomicU64::new(0),
            readers: Default::default(),
            items: PhantomData,
        }
    }
}

/// # Safety
/// `item` is null, or a raw `Ref<T>` that stays alive while the result is used.
#[inline]
unsafe fn borrow<T>(item: *mut ()) -> Option<ManuallyDrop<Ref<T>>> {
    // SAFETY: the caller's promise, and the result is not dropped.
    NonNull::new(item).map(|item| unsafe { Ref::from_raw(item) })
}

impl<T: Linked, const N: usize> Lists<T, N> {
    #[inline]
    pub fn read(&self) -> Snapshot<'_, T, N> {
        loop {
            let snapshot = Snapshot { lists: self, epoch: self.committed.load(Acquire) };
            self.readers_of(snapshot.epoch).fetch_add(1, SeqCst);
            if self.committed.load(SeqCst) == snapshot.epoch {
                return snapshot;
            }
        }
    }

    #[inline]
    fn readers_of(&self, epoch: u64) -> &AtomicUsize {
        &self.readers[epoch as usize % 2]
    }

    /// `change` may run twice, and must not sleep.
    pub fn write<'a>(&'a self, mut change: impl FnMut(&mut Section<'a, T, N>)) {
        let snapshot = self.read();
        let mut section =
            Section { lists: self, epoch: snapshot.epoch, used: SmallVec::new(), has_changes: false };
        change(&mut section);
        if !section.has_changes {
            return;
        }
        let last = self.taken.fetch_add(1, Relaxed);
        let is_next = last == snapshot.epoch;
        // The writers that come first may remove what this one has used.
        // SAFETY: each is in the snapshot, or the caller lent it for `'a`.
        let keep = |used: &Used<'_>| unsafe { borrow::<T>(used.item) }.map(|item| Ref::clone(&item));
        let _kept: SmallVec<[_; 6]> = section.used.iter().filter(|_| !is_next).filter_map(keep).collect();
        drop(snapshot);
        while self.committed.load(Acquire) != last {
            relax();
        }
        if !is_next && section.used.iter().any(|used| used.link.has_changed_since(section.epoch)) {
            (section.epoch, section.used) = (last, SmallVec::new());
            change(&mut section);
        }
        self.commit(last + 1, &section.used);
    }

    fn commit(&self, epoch: u64, used: &[Used<'_>]) {
        while self.readers_of(epoch).load(SeqCst) != 0 {
            relax();
        }
        let mut removed = SmallVec::<[Ref<T>; 2]>::new();
        for used in used {
            used.link.install(epoch, used.value);
            // SAFETY: it is listed, or the caller of `write` lent it.
            match (unsafe { borrow::<T>(used.item) }, used.was_listed, used.value.list.is_some()) {
                (Some(item), false, true) => core::mem::forget(Ref::clone(&item)),
                (Some(item), true, false) => removed.push(ManuallyDrop::into_inner(item)),
                _ => {}
            }
        }
        self.committed.swap(epoch, SeqCst);
        // Readers of the epoch before can still reach them. The next writer waits for those too.
        let has_readers =
            || self.readers_of(epoch - 1).load(SeqCst) != 0 && self.committed.load(Acquire) == epoch;
        while !removed.is_empty() && has_readers() {
            relax();
        }
    }

    fn link_of<'a>(&self, item: &'a T) -> &'a Link {
        use core::sync::atomic::Ordering::Relaxed;
        let link = item.link();
        if link.owner.load(Relaxed) != self.id {
            let owner = link.owner.compare_exchange(0, self.id, Relaxed, Relaxed).err();
            assert!(owner.is_none_or(|owner| owner == self.id), "an item serves one set of lists");
        }
        link
    }
}

impl<T: Linked, const N: usize> Snapshot<'_, T, N> {
    pub fn is_empty(&self, list: usize) -> bool {
        self.lists.heads[list].at(self.epoch).next.is_null()
    }

    /// Shows `visit` each item from `rank` on, with its rank. If `hint` is on the list at or before that, the
    /// search starts there.
    pub fn visit_from<B>(
        &self,
        list: usize,
        rank: u64,
        hint: Option<&Ref<T>>,
        mut visit: impl FnMut(u64, &Ref<T>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let helps = |hint: &&Ref<T>| {
            let value = self.lists.link_of(hint).at(self.epoch);
            value.list == Some(list as u8) && value.rank <= rank
        };
        let mut next =
            hint.filter(helps).map_or_else(|| self.lists.heads[list].at(self.epoch).next, Ref::as_raw);
        // SAFETY: what was listed at this epoch stays alive until its readers have gone.
        while let Some(item) = unsafe { borrow::<T>(next) } {
            let value = item.link().at(self.epoch);
            if value.rank >= rank {
                visit(value.rank, &item)?;
            }
            next = value.next;
        }
        ControlFlow::Continue(())
    }

    pub fn for_each(&self, list: usize, mut visit: impl FnMut(&Ref<T>)) {
        _ = self.visit_from(list, 0, None, |_, item| {
            visit(item);
            ControlFlow::<()>::Continue(())
        });
    }
}

impl<T: Linked, const N: usize> Drop for Snapshot<'_, T, N> {
    #[inline]
    fn drop(&mut self) {
        self.lists.readers_of(self.epoch).fetch_sub(1, Release);
    }
}

impl<'a, T: Linked, const N: usize> Section<'a, T, N> {
    /// Moves or adds `item` to the end of `list`, unless it is on that already.
    pub fn put(&mut self, item: &'a Ref<T>, list: usize) {
        if self.value(self.lists.link_of(item), Ref::as_raw(item)).list == Some(list as u8) {
            return;
        }
        self.remove(item);
        let (raw, list) = (Ref::as_raw(item), list as u8);
        let head = self.neighbour(list, null_mut());
        let (previous, rank) = (core::mem::replace(&mut head.previous, raw), head.rank);
        head.rank += 1;
        self.neighbour(list, previous).next = raw;
        *self.value(item.link(), raw) = Value { previous, next: null_mut(), list: Some(list), rank };
    }

    pub fn remove(&mut self, item: &'a Ref<T>) {
        let value = self.value(self.lists.link_of(item), Ref::as_raw(item));
        if let (Some(list), Value { previous, next, .. }) = (value.list.take(), *value) {
            self.neighbour(list, previous).next = next;
            self.neighbour(list, next).previous = previous;
        }
    }

    /// For a change to it.
    fn neighbour(&mut self, list: u8, item: *mut ()) -> &mut Value {
        self.has_changes = true;
        // SAFETY: `write` keeps what a section has reached alive for as long as it uses the section.
        let link = unsafe { borrow::<T>(item).map(|item| &*core::ptr::from_ref(item.link())) };
        self.value(link.unwrap_or(&self.lists.heads[usize::from(list)]), item)
    }

    fn value(&mut self, link: &'a Link, item: *mut ()) -> &mut Value {
        let index = self.used.iter().position(|used| core::ptr::eq(used.link, link)).unwrap_or_else(|| {
            let value = link.at(self.epoch);
            self.used.push(Used { link, item, was_listed: value.list.is_some(), value });
            self.used.len() - 1
        });
        &mut self.used[index].value
    }
}

impl<T: Linked, const N: usize> Drop for Lists<T, N> {
    fn drop(&mut self) {
        for head in &self.heads {
            let mut next = head.at(u64::MAX).next;
            // SAFETY: the lists hold a reference to each item, and give it up here.
            while let Some(item) = unsafe { borrow::<T>(next) }.map(ManuallyDrop::into_inner) {
                next = item.link().at(u64::MAX).next;
            }
        }
    }
}
