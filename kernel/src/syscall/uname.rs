//! `uname`, and the calls that set the names that it reports.

use escrow_abi::{Capabilities, Errno};

use crate::mm::uaccess::Pointer;
use crate::process::namespace::Namespace;
use crate::process::namespace::uts::{MAX_NAME_LEN, Name, UtsNamespace};
use crate::process::{Caller, Personality};
use crate::{Result, system};

pub fn uname(caller: &mut Caller, into: Pointer<[[u8; MAX_NAME_LEN + 1]; 6]>) -> Result<()> {
    let [host, domain] = caller.namespaces.get::<UtsNamespace>().read(caller.actor())?;
    let personality = caller.personality();
    // Linux counts on from 2.6.60 for programs that know no later major version.
    let release = if personality.contains(Personality::UNAME26) { "2.6.61" } else { system::RELEASE };
    let machine: &[u8] = if personality.is_32_bit() { b"i686" } else { b"x86_64" };
    // Programs choose how to build and behave by the first field, and this is Linux's interface.
    let fields = [b"Linux", &host[..], release.as_bytes(), b"Escrow", machine, &domain];
    caller.write(
        into,
        &fields.map(|field| core::array::from_fn(|index| field.get(index).copied().unwrap_or(0))),
    )
}

pub fn sethostname(caller: &mut Caller, name: Pointer<u8>, len: u32) -> Result<()> {
    set_name(caller, |own| &own.host_name, name, len)
}

pub fn setdomainname(caller: &mut Caller, name: Pointer<u8>, len: u32) -> Result<()> {
    set_name(caller, |own| &own.domain_name, name, len)
}

fn set_name(caller: &Caller, field: fn(&UtsNamespace) -> &Name, name: Pointer<u8>, len: u32) -> Result<()> {
    let namespace = caller.namespaces.get::<UtsNamespace>();
    caller.credentials.require_in(namespace.common().owner(), Capabilities::SYS_ADMIN)?;
    if len as usize > MAX_NAME_LEN {
        return Err(Errno::EINVAL);
    }
    let name = caller.read_array(name, len as usize)?;
    field(namespace).update(system::domain(), caller.actor(), |value| {
        value.clone_from(&name);
        Ok(())
    })
}
