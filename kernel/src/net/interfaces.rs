//! The `ioctl`s on interfaces, which every socket takes, and the right to change one.

use escrow_abi::{Capabilities, Errno};
use escrow_net::ioctl::{self, InterfaceRequest};
use linux_raw_sys::ioctl::SIOCGIFCONF;
use zerocopy::IntoBytes;

use super::{netlink, stack};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::{Result, tx};

/// Runs what changes an interface, an address or a route, if the caller may.
pub fn change<T>(caller: &Caller, work: impl FnOnce() -> T) -> Result<T> {
    caller.credentials.require(Capabilities::NET_ADMIN)?;
    tx::permit_unsupported(caller, "netlink or ioctl to change an interface")?;
    let outcome = work();
    netlink::announce();
    Ok(outcome)
}

pub fn ioctl(caller: &Caller, request: u32, argument: u64) -> Result<()> {
    if request == SIOCGIFCONF {
        return list_addresses(caller, argument);
    }
    let is_change = ioctl::is_change(request).ok_or(Errno::ENOTTY)?;
    let mut data: InterfaceRequest = caller.read(Pointer::new(argument))?;
    let mut run = || stack::with(|stack| stack.interface_ioctl(request, &mut data));
    if is_change {
        change(caller, run)?
    } else {
        run().and_then(|()| caller.write(Pointer::new(argument), &data))
    }
}

/// `struct ifconf` is a length and a buffer. With no buffer it asks for the length.
fn list_addresses(caller: &Caller, argument: u64) -> Result<()> {
    let [room, buffer]: [u64; 2] = caller.read(Pointer::new(argument))?;
    let mut list = stack::with(|stack| stack.interface_addresses());
    if buffer != 0 {
        list.truncate((room as i32).max(0) as usize / size_of::<InterfaceRequest>());
        caller.write_bytes(buffer, list.as_bytes())?;
    }
    caller.write(Pointer::new(argument), &(list.as_bytes().len() as u32))
}
