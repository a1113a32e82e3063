//! The root directory, working directory and umask, which threads may share. They are versioned as one value.
//!
//! Each thread keeps its own reference to the version that it sees, and checks one counter as a call begins.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_txn::{Actor, Call, Observer, Sealed, Transaction, TxId, Var};
use escrow_vfs::Handle;

use super::namespace::mount::MntNamespace;
use crate::{Result, system};

#[derive(Clone)]
pub struct FsContext {
    pub root: Handle,
    pub directory: Handle,
    pub umask: u16,
    /// Threads that share the rest share this too, so it is here.
    pub namespace: Arc<MntNamespace>,
}

/// What `CLONE_FS` shares.
pub struct SharedFsContext(Var<Arc<FsContext>, Generation>);

#[derive(Default)]
struct Generation(AtomicU64);

impl<V> Observer<V> for Generation {
    fn changed(&self, _: &V) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl SharedFsContext {
    pub fn new(context: Arc<FsContext>, creator: Option<TxId>) -> Arc<Self> {
        Arc::new(Self(Var::observed("working directory", creator, context, Generation::default())))
    }

    /// It moves on whenever any thread's version may have changed.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.0.observer().0.load(SeqCst)
    }

    /// The version that `transaction` sees, and the generation for which that holds. There is none while a
    /// transaction has a shadow, since that may commit at any instant.
    pub fn get(&self, transaction: Option<&Transaction>) -> (Arc<FsContext>, Option<u64>) {
        let generation = Some(self.generation()).filter(|_| !self.0.is_marked());
        (self.0.glance(transaction), generation)
    }

    /// Each thread has a weak reference too. A reader of `/proc` has only a strong one, and a zombie only a weak one.
    pub fn has_other_users(this: &Arc<Self>) -> bool {
        Arc::strong_count(this) > 1 && Arc::weak_count(this) > 1
    }

    /// With [`Self::set`], it changes as part of a larger call.
    pub fn claim(&self, call: &mut Call<'_>) -> escrow_txn::Result<Arc<FsContext>> {
        self.0.get_for_update(call)
    }

    pub fn set(&self, sealed: &Sealed<'_, '_>, context: Arc<FsContext>) {
        self.0.set(sealed, context);
        self.0.observer().changed(&());
    }

    pub fn update<R>(&self, actor: Actor<'_>, change: impl Fn(&mut FsContext) -> R) -> Result<R> {
        let outcome = self.0.update(system::domain(), actor, |context| Ok(change(Arc::make_mut(context))));
        // A new shadow tells no observer.
        self.0.observer().changed(&());
        outcome
    }
}
