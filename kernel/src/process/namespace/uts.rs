//! UTS namespaces: the host name and the NIS domain name, which `uname` reports.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::{Once, WaitQueue};
use escrow_txn::{Actor, Var};

use super::{Namespace, NsCommon, NsKind, Proxied};
use crate::process::Caller;
use crate::{Result, system};

pub const MAX_NAME_LEN: usize = 64;

/// A change wakes whoever polls its sysctl.
pub type Name = Var<Vec<u8>, Arc<WaitQueue>>;

pub struct UtsNamespace {
    common: NsCommon,
    pub host_name: Name,
    pub domain_name: Name,
}

impl Namespace for UtsNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

impl Proxied for UtsNamespace {
    const KIND: NsKind = NsKind::Uts;

    fn initial() -> &'static Arc<Self> {
        static INITIAL: Once<Arc<UtsNamespace>> = Once::new();
        INITIAL.call_once(|| Self::new(NsCommon::initial(Self::KIND), [b"escrow".into(), b"(none)".into()]))
    }

    fn create(caller: &Caller, common: NsCommon) -> Result<Arc<Self>> {
        Ok(Self::new(common, caller.namespaces.get::<Self>().read(caller.actor())?))
    }
}

impl UtsNamespace {
    fn new(common: NsCommon, [host, domain]: [Vec<u8>; 2]) -> Arc<Self> {
        Arc::new(Self {
            host_name: Var::observed("host name", common.creator, host, Arc::new(WaitQueue::new())),
            domain_name: Var::observed("domain name", common.creator, domain, Arc::new(WaitQueue::new())),
            common,
        })
    }

    /// Both names at one instant.
    pub fn read(&self, actor: Actor<'_>) -> Result<[Vec<u8>; 2]> {
        system::domain().run(actor, |call| Ok([self.host_name.get(call)?, self.domain_name.get(call)?]))
    }
}
