//! Cgroup namespaces. One shows its group as the root, and its processes cannot reach above that.

use alloc::sync::Arc;

use escrow_sync::{Once, SpinLock};

use super::Cgroup;
use crate::Result;
use crate::process::Caller;
use crate::process::namespace::{Namespace, NsCommon, NsKind, Proxied};

pub struct CgroupNamespace {
    common: NsCommon,
    /// It changes only before the first process runs.
    pub(super) root: SpinLock<Arc<Cgroup>>,
}

impl CgroupNamespace {
    pub fn root(&self) -> Arc<Cgroup> {
        self.root.lock().clone()
    }
}

impl Namespace for CgroupNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

impl Proxied for CgroupNamespace {
    const KIND: NsKind = NsKind::Cgroup;

    fn initial() -> &'static Arc<Self> {
        static INITIAL: Once<Arc<CgroupNamespace>> = Once::new();
        INITIAL.call_once(|| {
            Arc::new(Self {
                common: NsCommon::initial(Self::KIND),
                root: SpinLock::new(super::root().clone()),
            })
        })
    }

    fn create(caller: &Caller, common: NsCommon) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { common, root: SpinLock::new(caller.process.cgroup.get(caller.tx())) }))
    }
}
