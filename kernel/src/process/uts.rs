//! The host name and the NIS domain name, which `uname` reports.

use alloc::vec::Vec;

use escrow_sync::Once;
use escrow_txn::{Actor, Var};

use crate::{Result, system};

pub const MAX_NAME_LEN: usize = 64;

pub struct UtsNamespace {
    pub host_name: Var<Vec<u8>>,
    pub domain_name: Var<Vec<u8>>,
}

/// There is only one.
pub fn namespace() -> &'static UtsNamespace {
    static ONLY: Once<UtsNamespace> = Once::new();
    ONLY.call_once(|| UtsNamespace {
        host_name: Var::new("host name", None, b"escrow".into()),
        domain_name: Var::new("domain name", None, b"(none)".into()),
    })
}

impl UtsNamespace {
    /// Both names at one instant.
    pub fn read(&self, actor: Actor<'_>) -> Result<[Vec<u8>; 2]> {
        system::domain().run(actor, |call| Ok([self.host_name.get(call)?, self.domain_name.get(call)?]))
    }
}
