//! A buffer of whole messages, connections or events.

use alloc::collections::VecDeque;

use super::Buffer;

pub trait Message: Clone + Send + 'static {
    /// How much of a capacity it takes. A transaction is charged as many bytes, and those of the value.
    fn weight(&self) -> usize {
        1
    }
}

pub struct Messages<T> {
    list: VecDeque<T>,
    weight: usize,
}

impl<T> Default for Messages<T> {
    fn default() -> Self {
        Self { list: VecDeque::new(), weight: 0 }
    }
}

impl<T: Message> Messages<T> {
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> + ExactSizeIterator {
        self.list.iter()
    }

    pub fn front(&self) -> Option<&T> {
        self.list.front()
    }

    pub fn pop_front(&mut self) -> Option<T> {
        let first = self.list.pop_front()?;
        self.weight -= first.weight();
        self.trim();
        Some(first)
    }

    pub fn retain(&mut self, is_wanted: impl FnMut(&T) -> bool) {
        self.list.retain(is_wanted);
        self.weight = self.list.iter().map(T::weight).sum();
        self.trim();
    }

    /// Only messages are paid for, so a list that was once long must not keep its capacity.
    fn trim(&mut self) {
        if self.list.capacity() > 4 * self.list.len().max(2) {
            self.list.shrink_to(2 * self.list.len());
        }
    }
}

impl<T: Message> Buffer for Messages<T> {
    type Item = T;

    fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    fn bytes(&self) -> usize {
        self.list.len() * size_of::<T>() + self.weight
    }

    fn cost(message: &T) -> usize {
        size_of::<T>() + message.weight()
    }

    fn push_back(&mut self, message: T) {
        self.weight += message.weight();
        self.list.push_back(message);
    }

    fn push_front(&mut self, message: T) {
        self.weight += message.weight();
        self.list.push_front(message);
    }

    fn append(&mut self, later: &mut Self) {
        self.weight += core::mem::take(&mut later.weight);
        self.list.append(&mut later.list);
    }
}
