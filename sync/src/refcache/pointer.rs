//! Shared pointers like `Arc` and its `Weak`, on counts that can be cached.

use alloc::boxed::Box;
use core::any::TypeId;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, offset_of};
use core::ops::Deref;
use core::ptr::NonNull;

use super::Count;

#[repr(C)]
struct Inner<T> {
    strong: Count,
    /// The strong references together hold one.
    weak: Count,
    value: ManuallyDrop<T>,
}

/// What a [`Ref`] may point to. A review can drop it later, on any thread.
pub trait Shareable: Send + Sync + 'static {}

impl<T: Send + Sync + 'static> Shareable for T {}

#[repr(transparent)]
pub struct Ref<T>(NonNull<Inner<T>>, PhantomData<T>);

pub struct Weak<T>(Option<NonNull<Inner<T>>>);

// SAFETY: only `new` makes one from nothing, and it asks for `Send + Sync`. The counts are atomic.
unsafe impl<T> Send for Ref<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Ref<T> {}
// SAFETY: as above.
unsafe impl<T> Send for Weak<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Weak<T> {}

impl<T> Inner<T> {
    fn weak(this: NonNull<Self>) -> NonNull<Count> {
        // SAFETY: the field lies within the allocation.
        unsafe { this.byte_add(offset_of!(Self, weak)).cast() }
    }

    /// # Safety
    /// `strong` is that of an `Inner<T>`, and has just reached zero.
    #[inline(never)]
    unsafe fn drop_value(strong: NonNull<Count>) {
        let this = strong.cast::<Self>();
        // SAFETY: nothing can reach the value any more.
        unsafe { ManuallyDrop::drop(&mut (*this.as_ptr()).value) };
        drop(Weak(Some(this)));
    }

    /// # Safety
    /// `weak` is that of an `Inner<T>`, and has just reached zero.
    unsafe fn deallocate(weak: NonNull<Count>) {
        // SAFETY: `Ref::new` leaked this box, and no pointer to it is left.
        drop(unsafe { Box::from_raw(weak.byte_sub(offset_of!(Self, weak)).cast::<Self>().as_ptr()) });
    }
}

impl<T: Shareable> Ref<T> {
    pub fn new(value: T) -> Self {
        let inner = Inner { strong: Count::one(), weak: Count::one(), value: ManuallyDrop::new(value) };
        Self(NonNull::from(Box::leak(Box::new(inner))), PhantomData)
    }
}

impl<T> Ref<T> {
    #[inline]
    fn strong(&self) -> &Count {
        // SAFETY: this reference keeps the allocation alive.
        unsafe { &self.0.as_ref().strong }
    }

    #[inline]
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.0 == other.0
    }

    #[inline]
    pub fn as_ptr(this: &Self) -> *const T {
        &raw const **this
    }

    #[inline]
    pub fn downgrade(this: &Self) -> Weak<T> {
        Weak::clone(&ManuallyDrop::new(Weak(Some(this.0))))
    }

    /// Exact, and so slow while the count is cached.
    pub fn strong_count(this: &Self) -> usize {
        this.strong().exact()
    }

    /// Has the value dropped with its last reference, and not at a later review.
    pub fn retire(this: &Self) {
        this.strong().retire();
    }

    /// Gives each CPU its own part of the count now, and not once it is seen to bounce.
    pub fn spread(this: &Self) {
        // SAFETY: this is a reference, and the value is `Shareable`.
        unsafe { Count::cache(this.0.cast(), Inner::<T>::drop_value) }
    }

    #[inline]
    pub(crate) fn as_raw(this: &Self) -> *mut () {
        this.0.as_ptr().cast()
    }

    /// # Safety
    /// `raw` is from [`Ref::as_raw`]. Drop the result only in place of a reference that was forgotten.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: NonNull<()>) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self(raw.cast(), PhantomData))
    }
}

impl<T> Deref for Ref<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this reference keeps the value alive.
        unsafe { &self.0.as_ref().value }
    }
}

impl<T> Clone for Ref<T> {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: this is a reference, and the value is `Shareable`.
        unsafe { Count::increment(self.0.cast(), Inner::<T>::drop_value) };
        Self(self.0, PhantomData)
    }
}

impl<T> Drop for Ref<T> {
    #[inline]
    fn drop(&mut self) {
        if self.strong().decrement() {
            // SAFETY: this was the last reference.
            unsafe { Inner::<T>::drop_value(self.0.cast()) }
        }
    }
}

impl<T: Shareable + Default> Default for Ref<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> Weak<T> {
    /// A value that only awaits its review comes back to life.
    #[inline]
    pub fn upgrade(&self) -> Option<Ref<T>> {
        let inner = self.0?;
        // SAFETY: this reference keeps the counts alive, and the value is `Shareable`.
        unsafe { Count::revive(inner.cast(), Inner::<T>::drop_value) }.then(|| Ref(inner, PhantomData))
    }

    pub fn is_gone(&self) -> bool {
        // SAFETY: this reference keeps the counts alive.
        self.0.is_none_or(|inner| unsafe { inner.cast::<Count>().as_ref() }.is_zero())
    }

    #[inline]
    pub fn ptr_eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// As [`Ref::as_ptr`], or null. No other value has that address while this exists.
    #[inline]
    pub fn as_ptr(&self) -> *const T {
        let value = |inner: NonNull<Inner<T>>| inner.as_ptr().wrapping_byte_add(offset_of!(Inner<T>, value));
        self.0.map_or(core::ptr::null(), |inner| value(inner).cast())
    }
}

impl<T> Default for Weak<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Clone for Weak<T> {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: this is a reference, and any thread may free memory.
        self.0.inspect(|&inner| unsafe { Count::increment(Inner::weak(inner), Inner::<T>::deallocate) });
        Self(self.0)
    }
}

impl<T> Drop for Weak<T> {
    #[inline]
    fn drop(&mut self) {
        let Some(weak) = self.0.map(Inner::weak) else { return };
        // SAFETY: this reference keeps the count alive, and the memory goes only with the last one.
        unsafe {
            if weak.as_ref().decrement() {
                Inner::<T>::deallocate(weak);
            }
        }
    }
}

/// A [`Ref`] to a value of any type.
pub struct AnyRef {
    inner: NonNull<()>,
    kind: &'static (TypeId, unsafe fn(NonNull<()>)),
}

// SAFETY: it is a `Ref`.
unsafe impl Send for AnyRef {}
// SAFETY: as above.
unsafe impl Sync for AnyRef {}

impl AnyRef {
    #[inline]
    pub fn new<T: Shareable>(typed: Ref<T>) -> Self {
        unsafe fn release<T>(inner: NonNull<()>) {
            // SAFETY: this stands for the reference that `new` forgot.
            drop(ManuallyDrop::into_inner(unsafe { Ref::<T>::from_raw(inner) }));
        }
        Self { inner: ManuallyDrop::new(typed).0.cast(), kind: const { &(TypeId::of::<T>(), release::<T>) } }
    }

    #[inline]
    pub fn downcast<T: Shareable>(&self) -> Option<&Ref<T>> {
        // SAFETY: a `Ref<T>` is just this pointer.
        (self.kind.0 == TypeId::of::<T>()).then(|| unsafe { &*(&raw const self.inner).cast() })
    }
}

impl Drop for AnyRef {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `new` chose the function for this pointer's type.
        unsafe { self.kind.1(self.inner) }
    }
}
