//! The `ioctl`s on interfaces, which every socket takes.

use escrow_abi::Errno;
use escrow_net::Stack;
use escrow_net::ioctl::{self, InterfaceRequest};
use linux_raw_sys::ioctl::SIOCGIFCONF;
use zerocopy::IntoBytes;

use super::NetNamespace;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

pub fn ioctl(caller: &Caller, net: &NetNamespace, request: u32, argument: u64) -> Result<()> {
    if request == SIOCGIFCONF {
        return list_addresses(caller, net, argument);
    }
    let is_change = ioctl::is_change(request).ok_or(Errno::ENOTTY)?;
    let mut data: InterfaceRequest = caller.read(Pointer::new(argument))?;
    let run = |stack: &mut Stack| stack.interface_ioctl(request, &mut data);
    if is_change {
        net.change(caller, run)?
    } else {
        net.with_stack(run).and_then(|()| caller.write(Pointer::new(argument), &data))
    }
}

/// `struct ifconf` is a length and a buffer. With no buffer it asks for the length.
fn list_addresses(caller: &Caller, net: &NetNamespace, argument: u64) -> Result<()> {
    let [room, buffer]: [u64; 2] = caller.read(Pointer::new(argument))?;
    let mut list = net.with_stack(|stack| stack.interface_addresses());
    if buffer != 0 {
        list.truncate((room as i32).max(0) as usize / size_of::<InterfaceRequest>());
        caller.write_bytes(buffer, list.as_bytes())?;
    }
    caller.write(Pointer::new(argument), &(list.as_bytes().len() as u32))
}
