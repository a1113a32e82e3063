//! `/proc/sys/user`: the limits on namespaces, in the user namespace of whoever reads or writes.

use escrow_abi::{Capabilities, Errno};

use super::{Row, line};
use crate::fs::kernfs::number;
use crate::process::Caller;
use crate::process::namespace::NsKind;
use crate::{Result, system};

macro_rules! limit {
    ($name:literal, $kind:ident) => {
        Row::setting(
            $name,
            |caller, _| line(caller.credentials.user_ns.limits.glance(caller.tx())[NsKind::$kind as usize]),
            |caller, _, new| set_limit(caller, NsKind::$kind, new),
        )
        .per_namespace()
    };
}

pub(super) static ROWS: &[Row] = &[
    limit!("max_cgroup_namespaces", Cgroup),
    limit!("max_ipc_namespaces", Ipc),
    limit!("max_mnt_namespaces", Mount),
    limit!("max_net_namespaces", Net),
    limit!("max_pid_namespaces", Pid),
    limit!("max_user_namespaces", User),
    limit!("max_uts_namespaces", Uts),
];

fn set_limit(caller: &Caller, kind: NsKind, new: &[u8]) -> Result<()> {
    caller.credentials.require_in_own(Capabilities::SYS_RESOURCE)?;
    let new = number::<i32>(new)?.try_into().map_err(|_| Errno::EINVAL)?;
    caller.credentials.user_ns.limits.update(system::domain(), caller.actor(), |limits| {
        limits[kind as usize] = new;
        Ok(())
    })
}
