//! Calls on resource limits.

use escrow_abi::{Capabilities, Errno};

use super::pid::process_named;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::{Caller, Credentials, Pid, Resource, Rlimit};

pub fn getrlimit(caller: &mut Caller, resource: u32, into: Pointer<Rlimit>) -> Result<()> {
    caller.write(into, &caller.process.limits.get(caller.actor(), Resource::new(resource)?)?)
}

pub fn setrlimit(caller: &mut Caller, resource: u32, new: Pointer<Rlimit>) -> Result<()> {
    let (resource, new) = (Resource::new(resource)?, caller.read(new)?);
    caller.process.limits.set(caller.actor(), &caller.credentials, resource, new).map(drop)
}

pub fn prlimit64(
    caller: &mut Caller,
    pid: Pid,
    resource: u32,
    new: Pointer<Rlimit>,
    old: Pointer<Rlimit>,
) -> Result<()> {
    let (process, resource, own) =
        (process_named(caller, pid)?, Resource::new(resource)?, &caller.credentials);
    let may_change = |theirs: &Credentials| {
        theirs.user.are_all(own.user.real) && theirs.group.are_all(own.group.real)
            || own.has_in(&theirs.user_ns, Capabilities::SYS_RESOURCE)
    };
    if process.pid != caller.process.pid && !process.leader().permits(caller.tx(), may_change) {
        return Err(Errno::EPERM);
    }
    let before = match caller.read_unless_null(new)? {
        Some(new) => process.limits.set(caller.actor(), own, resource, new)?,
        None => process.limits.get(caller.actor(), resource)?,
    };
    caller.write_unless_null(old, &before)
}
