//! An object's annotation: one mark for each transaction that has used it.
//!
//! It is a linked list, since most objects have no mark and nearly all others have one.

use alloc::boxed::Box;
use alloc::sync::Arc;

use crate::{Payload, Transaction};

pub(crate) struct Marks<T: Payload>(Option<Box<Mark<T>>>);

pub(crate) struct Mark<T: Payload> {
    pub holder: Arc<Transaction>,
    pub footprint: T::Footprint,
    pub shadow: Option<Box<T::Shadow>>,
    /// The holder's budget covers a shadow.
    pub is_claimed: bool,
    /// It had a shadow, which is now part of the committed data.
    pub is_published: bool,
    next: Marks<T>,
}

impl<T: Payload> Mark<T> {
    #[inline]
    pub fn new(holder: Arc<Transaction>) -> Box<Self> {
        let (footprint, next) = (T::Footprint::default(), Marks::new());
        Box::new(Self { holder, footprint, shadow: None, is_claimed: false, is_published: false, next })
    }

    #[inline]
    pub fn is_of(&self, transaction: &Transaction) -> bool {
        transaction.owns(self.holder.id)
    }

    /// Whether its shadow is the committed version, and has yet to be merged.
    #[inline]
    pub fn is_unpublished(&self) -> bool {
        self.shadow.is_some() && self.holder.has_committed()
    }
}

impl<T: Payload> Marks<T> {
    pub const fn new() -> Self {
        Self(None)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Mark<T>> {
        core::iter::successors(self.0.as_deref(), |mark| mark.next.0.as_deref())
    }

    #[inline]
    pub fn of(&self, transaction: &Transaction) -> Option<&Mark<T>> {
        self.iter().find(|mark| mark.is_of(transaction))
    }

    #[inline]
    pub fn of_mut(&mut self, transaction: &Transaction) -> Option<&mut Mark<T>> {
        self.link_to(|mark| mark.is_of(transaction)).0.as_deref_mut()
    }

    pub fn for_each_shadow(&mut self, mut visit: impl FnMut(&mut T::Shadow)) {
        let mut link = self;
        while let Some(mark) = &mut link.0 {
            mark.shadow.as_deref_mut().map(&mut visit);
            link = &mut mark.next;
        }
    }

    /// The mark of `transaction`, which is new if it had none.
    #[inline]
    pub fn get_or_add(&mut self, transaction: &Arc<Transaction>) -> &mut Mark<T> {
        self.link_to(|mark| mark.is_of(transaction)).0.get_or_insert_with(|| Mark::new(transaction.clone()))
    }

    #[inline]
    pub fn push(&mut self, mut mark: Box<Mark<T>>) {
        mark.next = Self(self.0.take());
        self.0 = Some(mark);
    }

    #[inline]
    pub fn remove(&mut self, is_wanted: impl Fn(&Mark<T>) -> bool) -> Option<Box<Mark<T>>> {
        let link = self.link_to(is_wanted);
        let mut mark = link.0.take()?;
        link.0 = mark.next.0.take();
        Some(mark)
    }

    /// The link to the first mark that is wanted, or else the end of the list.
    #[inline]
    fn link_to(&mut self, is_wanted: impl Fn(&Mark<T>) -> bool) -> &mut Self {
        let mut link = self;
        while link.0.as_deref().is_some_and(|mark| !is_wanted(mark)) {
            link = &mut link.0.as_mut().expect("it was there a line ago").next;
        }
        link
    }
}
