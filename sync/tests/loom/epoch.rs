//! A stand-in for the epochs, which frees at the first moment that their contract allows.

use std::any::Any;
use std::collections::BTreeSet;

use crate::platform::{SpinLock, global};
use crate::refcache::AnyRef;

#[derive(Default)]
struct State {
    pins: u64,
    guards: BTreeSet<u64>,
    /// Each with the number of pins before it.
    retired: Vec<(u64, Box<dyn Any + Send>)>,
}

global!(fn state() -> SpinLock<State> = SpinLock::default());

pub struct Guard(u64);

/// It is overwritten as it is freed, so that a late reader goes wrong every time.
struct Poisoned<T: Copy>(Vec<T>);

impl<T: Copy> Drop for Poisoned<T> {
    fn drop(&mut self) {
        // SAFETY: the vector owns the memory, and is never read again.
        unsafe { self.0.as_mut_ptr().write_bytes(0xff, self.0.len()) };
    }
}

pub fn pin() -> Guard {
    let state = &mut *state().lock();
    state.pins += 1;
    state.guards.insert(state.pins);
    Guard(state.pins)
}

pub fn flush() {}

impl Guard {
    pub fn retire(&self, value: AnyRef) {
        self.defer(Box::new(value));
    }

    pub fn free<T: Copy + Send + 'static>(&self, memory: Vec<T>) {
        self.defer(Box::new(Poisoned(memory)));
    }

    fn defer(&self, value: Box<dyn Any + Send>) {
        let state = &mut *state().lock();
        state.retired.push((state.pins, value));
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let state = &mut *state().lock();
        state.guards.remove(&self.0);
        let oldest = state.guards.first().copied().unwrap_or(u64::MAX);
        state.retired.retain(|&(pins, _)| pins >= oldest);
    }
}
