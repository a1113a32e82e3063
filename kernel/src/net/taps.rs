//! A list of sockets that each get a copy of what they ask for: packet sockets, or raw ones.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Deref;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::SpinLock;

use crate::Result;

/// Each packet goes through them all.
const MAX_TAPS: usize = 256;

pub struct Taps<T> {
    list: SpinLock<Vec<Arc<T>>>,
    has_any: AtomicBool,
}

/// Keeps an entry in its list.
pub struct Tapped<T>(Arc<Taps<T>>, Arc<T>);

impl<T> Default for Taps<T> {
    fn default() -> Self {
        Self { list: SpinLock::new(Vec::new()), has_any: AtomicBool::new(false) }
    }
}

impl<T> Taps<T> {
    pub fn add(self: &Arc<Self>, entry: T) -> Result<Tapped<T>> {
        let (entry, mut list) = (Arc::new(entry), self.list.lock());
        if list.len() >= MAX_TAPS {
            return Err(Errno::ENOBUFS);
        }
        list.push(entry.clone());
        self.has_any.store(true, Relaxed);
        Ok(Tapped(self.clone(), entry))
    }

    #[inline]
    pub fn those(&self, is_wanted: impl Fn(&T) -> bool) -> Vec<Arc<T>> {
        if !self.has_any.load(Relaxed) {
            return Vec::new();
        }
        self.list.lock().iter().filter(|entry| is_wanted(entry)).cloned().collect()
    }
}

impl<T> Deref for Tapped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.1
    }
}

impl<T> Drop for Tapped<T> {
    fn drop(&mut self) {
        let mut list = self.0.list.lock();
        list.retain(|entry| !Arc::ptr_eq(entry, &self.1));
        self.0.has_any.store(!list.is_empty(), Relaxed);
    }
}
