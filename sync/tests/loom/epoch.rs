//! A stand-in for the epochs, which frees at the first moment that their contract allows.
//!
//! Loom does not see its lock, which would order all that the threads do. It sees the fences that the crate has.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Mutex;

use crate::platform::{Ordering::SeqCst, fence, global};
use crate::refcache::AnyRef;

#[derive(Default)]
struct State {
    pins: u64,
    guards: BTreeSet<u64>,
    /// Each with the number of pins before it.
    retired: Vec<(u64, Box<dyn Any + Send>)>,
}

global!(fn state() -> Mutex<State> = Mutex::default());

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
    let guard = {
        let state = &mut *state().lock().unwrap();
        state.pins += 1;
        state.guards.insert(state.pins);
        Guard(state.pins)
    };
    fence(SeqCst);
    guard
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
        fence(SeqCst);
        let state = &mut *state().lock().unwrap();
        state.retired.push((state.pins, value));
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut state = state().lock().unwrap();
        state.guards.remove(&self.0);
        let oldest = state.guards.first().copied().unwrap_or(u64::MAX);
        let expired: Vec<_> = state.retired.extract_if(.., |(pins, _)| *pins < oldest).collect();
        drop(state);
        drop(expired);
    }
}
