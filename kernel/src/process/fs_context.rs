//! The root directory, working directory and umask, which threads may share.
//!
//! Each thread keeps its own reference, and checks one counter as a call begins.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

use escrow_sync::SpinLock;
use escrow_vfs::Handle;

use super::Caller;
use crate::Result;

#[derive(Clone)]
pub struct Place {
    pub root: Handle,
    pub directory: Handle,
    pub umask: u16,
}

pub struct SharedPlace {
    born_in: u64,
    version: AtomicU64,
    place: SpinLock<Arc<Place>>,
}

impl SharedPlace {
    pub fn new(place: Arc<Place>, born_in: u64) -> Arc<Self> {
        Arc::new(Self { born_in, version: AtomicU64::new(0), place: SpinLock::new(place) })
    }

    pub fn current(&self) -> (Arc<Place>, u64) {
        let place = self.place.lock();
        (place.clone(), self.version.load(Acquire))
    }

    fn change(&self, change: impl FnOnce(&mut Place)) {
        let mut place = self.place.lock();
        let mut changed = Place::clone(&place);
        change(&mut changed);
        let old = core::mem::replace(&mut *place, Arc::new(changed));
        self.version.fetch_add(1, Release);
        drop(place);
        drop(old);
    }
}

impl Caller {
    #[inline]
    pub fn refresh_place(&mut self) {
        if self.shared_place.version.load(Acquire) != self.place_version {
            (self.place, self.place_version) = self.shared_place.current();
        }
    }

    /// Sets one field, so that an abort leaves what other threads have done to the rest.
    pub fn set_place<T: Clone + Send + 'static>(
        &mut self,
        field: fn(&mut Place) -> &mut T,
        new: T,
    ) -> Result<()> {
        let (shared, old) =
            (Arc::downgrade(&self.shared_place), field(&mut Place::clone(&self.place)).clone());
        self.on_abort(self.shared_place.born_in, move || {
            if let Some(shared) = shared.upgrade() {
                shared.change(|place| *field(place) = old);
            }
        })?;
        self.shared_place.change(|place| *field(place) = new);
        self.refresh_place();
        Ok(())
    }
}
