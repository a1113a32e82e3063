//! Calls on sockets.

use escrow_abi::Errno;

use crate::Result;
use crate::files::Fd;
use crate::process::Caller;

/// As on a Linux that was built with no address family.
pub fn socket(_: &mut Caller, _family: u32) -> Result<Fd> {
    Err(Errno::EAFNOSUPPORT)
}
