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
    let is_same_user =
        |theirs: &Credentials| theirs.user.are_all(own.user.real) && theirs.group.are_all(own.group.real);
    if process.pid != caller.process.pid
        && !own.has(Capabilities::SYS_RESOURCE)
        && !process.leader().permits(caller.tx(), is_same_user)
    {
        return Err(Errno::EPERM);
    }
    let before = match caller.read_unless_null(new)? {
        Some(new) => process.limits.set(caller.actor(), own, resource, new)?,
        None => process.limits.get(caller.actor(), resource)?,
    };
    caller.write_unless_null(old, &before)
}
