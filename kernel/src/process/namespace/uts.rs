//! UTS namespaces: the host name and the NIS domain name, which `uname` reports.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::Once;
use escrow_txn::{Actor, Var};

use super::{Namespace, NsCommon, NsKind, Proxied};
use crate::process::Caller;
use crate::{Result, system};

pub const MAX_NAME_LEN: usize = 64;

pub struct UtsNamespace {
    common: NsCommon,
    pub host_name: Var<Vec<u8>>,
    pub domain_name: Var<Vec<u8>>,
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
            host_name: Var::new("host name", common.creator, host),
            domain_name: Var::new("domain name", common.creator, domain),
            common,
        })
    }

    /// Both names at one instant.
    pub fn read(&self, actor: Actor<'_>) -> Result<[Vec<u8>; 2]> {
        system::domain().run(actor, |call| Ok([self.host_name.get(call)?, self.domain_name.get(call)?]))
    }
}
