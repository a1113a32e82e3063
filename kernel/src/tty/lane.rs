//! One direction of a terminal, as each transaction sees it. View 0 is that of everybody outside.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;

#[derive(Default)]
pub struct Lane<T> {
    shared: VecDeque<T>,
    views: BTreeMap<u64, View<T>>,
}

#[derive(Default)]
struct View<T> {
    written: VecDeque<T>,
    consumed: Vec<T>,
}

impl<T: Copy + Default> Lane<T> {
    pub fn len(&self, view: u64) -> usize {
        self.shared.len() + self.views.get(&view).map_or(0, |view| view.written.len())
    }

    pub fn iter(&self, view: u64) -> impl Iterator<Item = T> {
        self.shared.iter().chain(self.views.get(&view).into_iter().flat_map(|view| &view.written)).copied()
    }

    pub fn is_held_by_other_than(&self, view: u64) -> bool {
        self.views.iter().any(|(&id, other)| id != view && !other.written.is_empty())
    }

    pub fn extend(&mut self, view: u64, items: impl IntoIterator<Item = T>) {
        match view {
            0 => self.shared.extend(items),
            _ => self.views.entry(view).or_default().written.extend(items),
        }
    }

    /// Takes up to `count` from the front.
    pub fn take(&mut self, view: u64, count: usize) -> Vec<T> {
        let mut taken: Vec<T> = self.shared.drain(..count.min(self.shared.len())).collect();
        if view != 0 {
            let View { written, consumed } = self.views.entry(view).or_default();
            consumed.extend(&taken);
            taken.extend(written.drain(..written.len().min(count - taken.len())));
        }
        taken
    }

    pub fn forget_held(&mut self, view: u64) {
        self.views.entry(view).and_modify(|view| view.written.clear());
    }

    pub fn settle(&mut self, view: u64, committed: bool) {
        match self.views.remove(&view) {
            Some(view) if committed => self.shared.extend(view.written),
            Some(view) => view.consumed.into_iter().rev().for_each(|item| self.shared.push_front(item)),
            None => {}
        }
    }
}
