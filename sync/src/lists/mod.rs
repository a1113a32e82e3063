//! Lists whose changes compose atomically: the optimistic lock-free lists of *Operating System Transactions*.
//!
//! Writes are numbered, and a link, embedded in its item, can give its value as of any recent one. A reader takes
//! the number of the last write that committed, and never waits. A writer works on such a snapshot too, then takes
//! the next number and commits in its turn. If an earlier writer has changed a link that it used, it works again,
//! and being the oldest by then it cannot fail twice.
//!
//! Old values and removed items are freed by [`epoch`], so a writer never waits for a reader either.

mod link;

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::ControlFlow;
use core::ptr::{NonNull, null_mut};

pub use link::Link;
use link::Value;
use smallvec::SmallVec;

use crate::epoch;
use crate::platform::Ordering::{Acquire, Relaxed, Release};
use crate::platform::{AtomicU64, relax};
use crate::refcache::{AnyRef, Ref};

/// An item, which serves one [`Lists`] for life. [`linked!`](crate::linked) implements it.
///
/// # Safety
/// `link` always gives the same link, and no other item gives that one.
pub unsafe trait Linked: Send + Sync + 'static {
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

/// `N` lists that change together. They hold a reference to each item, which is on at most one of them. That of a
/// removed item goes at a later [`epoch::collect`] or [`epoch::flush`].
pub struct Lists<T: Linked, const N: usize> {
    id: u64,
    heads: [Link; N],
    committed: AtomicU64,
    /// The last number that a writer has taken.
    taken: AtomicU64,
    items: PhantomData<Ref<T>>,
}

/// The lists as they were after one write. Its holder cannot sleep.
pub struct Snapshot<'a, T: Linked, const N: usize> {
    lists: &'a Lists<T, N>,
    version: u64,
    guard: epoch::Guard,
}

/// Changes that will appear together. It suits a few, since it searches those before each.
///
/// It is only good in the write that made it, so each write has a `'write` of its own. Sections can be nested:
///
/// ```
/// # struct Item(escrow_sync::Link);
/// # unsafe impl escrow_sync::Linked for Item { fn link(&self) -> &escrow_sync::Link { &self.0 } }
/// let [first, second] = [(); 2].map(|()| escrow_sync::Lists::<Item, 1>::default());
/// first.write(|outer| second.write(|inner| _ = (&mut *outer, inner)));
/// ```
///
/// But they cannot change places:
///
/// ```compile_fail,E0521
/// # struct Item(escrow_sync::Link);
/// # unsafe impl escrow_sync::Linked for Item { fn link(&self) -> &escrow_sync::Link { &self.0 } }
/// let [first, second] = [(); 2].map(|()| escrow_sync::Lists::<Item, 1>::default());
/// first.write(|outer| second.write(|inner| std::mem::swap(&mut *outer, inner)));
/// ```
pub struct Section<'write, 'a, T: Linked, const N: usize> {
    lists: &'a Lists<T, N>,
    version: u64,
    used: SmallVec<[Used<'a>; 6]>,
    has_changes: bool,
    write: PhantomData<fn(&'write ()) -> &'write ()>,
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
        let guard = epoch::pin();
        Snapshot { lists: self, version: self.committed.load(Acquire), guard }
    }

    /// `change` may run twice, and cannot sleep.
    pub fn write<'a>(&'a self, mut change: impl for<'write> FnMut(&mut Section<'write, 'a, T, N>)) {
        // The guard also keeps what this has used, which the writers that come first may remove.
        let Snapshot { version, guard, .. } = self.read();
        let mut section =
            Section { lists: self, version, used: SmallVec::new(), has_changes: false, write: PhantomData };
        change(&mut section);
        if !section.has_changes {
            return;
        }
        let last = self.taken.fetch_add(1, Relaxed);
        while self.committed.load(Acquire) != last {
            relax();
        }
        if last != version && section.used.iter().any(|used| used.link.has_changed_since(version)) {
            (section.version, section.used) = (last, SmallVec::new());
            change(&mut section);
        }
        self.commit(last + 1, &section.used, &guard);
    }

    fn commit(&self, version: u64, used: &[Used<'_>], guard: &epoch::Guard) {
        let saved: Vec<_> = used.iter().map(|used| used.link.save()).collect();
        let mut removed = SmallVec::<[Ref<T>; 2]>::new();
        for (used, saved) in used.iter().zip(&saved) {
            used.link.install(version, used.value, saved);
            // SAFETY: it is listed, or the caller of `write` lent it.
            match (unsafe { borrow::<T>(used.item) }, used.was_listed, used.value.list.is_some()) {
                (Some(item), false, true) => core::mem::forget(Ref::clone(&item)),
                (Some(item), true, false) => removed.push(ManuallyDrop::into_inner(item)),
                _ => {}
            }
        }
        self.committed.store(version, Release);
        guard.free(saved);
        removed.into_iter().for_each(|item| guard.retire(AnyRef::new(item)));
    }

    /// Hands over every item at once, with no epoch to wait for, since there can be no reader.
    pub fn dissolve(mut self, visit: impl FnMut(Ref<T>)) {
        self.take_all(visit);
    }

    /// It leaves the items' links stale, so the lists must not be used again.
    fn take_all(&mut self, mut visit: impl FnMut(Ref<T>)) {
        for head in &mut self.heads {
            let mut next = core::mem::take(head).newest().next;
            // SAFETY: the lists hold a reference to each item, and give it up here.
            while let Some(item) = unsafe { borrow::<T>(next) }.map(ManuallyDrop::into_inner) {
                next = item.link().newest().next;
                visit(item);
            }
        }
    }
}

impl<T: Linked, const N: usize> Snapshot<'_, T, N> {
    #[inline]
    fn value_of(&self, link: &Link) -> Value {
        // SAFETY: `read` took the version after it pinned.
        unsafe { link.at(self.version) }
    }

    pub fn is_empty(&self, list: usize) -> bool {
        self.value_of(&self.lists.heads[list]).next.is_null()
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
            let value = self.value_of(hint.link().claim(self.lists.id));
            value.list == Some(list as u8) && value.rank <= rank
        };
        let mut next =
            hint.filter(helps).map_or_else(|| self.value_of(&self.lists.heads[list]).next, Ref::as_raw);
        // SAFETY: what was listed at this version is retired later, and so outlives the guard.
        while let Some(item) = unsafe { borrow::<T>(next) } {
            let value = self.value_of(item.link());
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

impl<'a, T: Linked, const N: usize> Section<'_, 'a, T, N> {
    /// Moves or adds `item` to the end of `list`, unless it is on that already.
    pub fn put(&mut self, item: &'a Ref<T>, list: usize) {
        if self.value(item.link().claim(self.lists.id), Ref::as_raw(item)).list == Some(list as u8) {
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
        let value = self.value(item.link().claim(self.lists.id), Ref::as_raw(item));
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
            // SAFETY: `write` took the version after it pinned, and is still pinned.
            let value = unsafe { link.at(self.version) };
            self.used.push(Used { link, item, was_listed: value.list.is_some(), value });
            self.used.len() - 1
        });
        &mut self.used[index].value
    }
}

impl<T: Linked, const N: usize> Drop for Lists<T, N> {
    fn drop(&mut self) {
        self.take_all(drop);
    }
}
