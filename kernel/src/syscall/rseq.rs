//! `rseq`.

use escrow_abi::Errno;

use crate::Result;
use crate::process::{Caller, rseq as area};

const RSEQ_FLAG_UNREGISTER: u32 = 1;

pub fn rseq(caller: &mut Caller, address: u64, len: u32, flags: u32, signature: u32) -> Result<()> {
    match flags {
        0 => area::register(caller, address, len, signature),
        RSEQ_FLAG_UNREGISTER => area::unregister(caller, address, len, signature),
        _ => Err(Errno::EINVAL),
    }
}
