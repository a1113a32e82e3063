//! The namespaces of a thread that nothing else holds for it, and the registry of their kinds.

use alloc::sync::Arc;
use core::any::Any;

use escrow_abi::Errno;
use escrow_sync::Once;

use super::{Namespace, NsCommon, NsKind, downcast};
use crate::Result;
use crate::process::Caller;

/// A kind that an [`NsProxy`] holds.
pub trait Proxied: Namespace + Sized {
    const KIND: NsKind;

    fn initial() -> &'static Arc<Self>;

    /// The caller has the right, and is still in the old one.
    fn create(caller: &Caller, common: NsCommon) -> Result<Arc<Self>>;
}

type Slots = [Option<Arc<dyn Namespace>>; NsKind::ALL.len()];

/// A thread's is versioned as one value. `None` stands for the initial ones, which so cost nothing.
#[derive(Clone, Default)]
pub struct NsProxy(Option<Arc<Slots>>);

struct Operations {
    initial: fn() -> Arc<dyn Namespace>,
    create: fn(&Caller, NsCommon) -> Result<Arc<dyn Namespace>>,
}

static KINDS: [Once<Operations>; NsKind::ALL.len()] = [const { Once::new() }; _];

pub fn register<T: Proxied>() {
    KINDS[T::KIND as usize].call_once(|| Operations {
        initial: || T::initial().clone(),
        create: |caller, common| T::create(caller, common).map(|new| new as _),
    });
}

pub(super) fn create(caller: &Caller, common: NsCommon) -> Result<Arc<dyn Namespace>> {
    (KINDS[common.kind as usize].get().ok_or(Errno::EINVAL)?.create)(caller, common)
}

impl NsProxy {
    #[inline]
    fn slot(&self, kind: NsKind) -> Option<&Arc<dyn Namespace>> {
        self.0.as_ref()?[kind as usize].as_ref()
    }

    /// `None` for the initial one.
    #[inline]
    pub fn unless_initial<T: Proxied>(&self) -> Option<&T> {
        (&**self.slot(T::KIND)? as &dyn Any).downcast_ref()
    }

    #[inline]
    pub fn get<T: Proxied>(&self) -> &T {
        self.unless_initial::<T>().unwrap_or_else(|| T::initial())
    }

    pub fn share<T: Proxied>(&self) -> Arc<T> {
        self.slot(T::KIND).and_then(downcast).unwrap_or_else(|| T::initial().clone())
    }

    pub(in crate::process) fn of_kind(&self, kind: NsKind) -> Option<Arc<dyn Namespace>> {
        self.slot(kind).cloned().or_else(|| KINDS[kind as usize].get().map(|kind| (kind.initial)()))
    }

    pub(super) fn set(&mut self, namespace: Arc<dyn Namespace>) {
        let (kind, is_initial) = (namespace.common().kind, namespace.common().is_initial());
        Arc::make_mut(self.0.get_or_insert_default())[kind as usize] = (!is_initial).then_some(namespace);
    }
}
