//! The commands of `fcntl` on a file's owner, its signal and its lease.

use alloc::sync::Arc;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use crate::Result;
use crate::file::fasync::{self, OwnerKind};
use crate::file::{Fd, OpenFile, lease};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::signal::Signal;

/// The choice that has this number.
fn choose<T: Copy>(choices: [T; 3], number: u32) -> Result<T> {
    choices.get(number as usize).copied().ok_or(Errno::EINVAL)
}

pub fn control(caller: &Caller, file: &Arc<OpenFile>, fd: Fd, command: u32, argument: u64) -> Result<u64> {
    let (owner, number) = (Pointer::<[u32; 2]>::new(argument), argument as u32);
    let get_owner = || fasync::settings(caller, file).map(|it| (it.kind, caller.pid_to_user(it.owner)));
    let set_owner = |kind, id| fasync::set_owner(caller, file, kind, caller.pid_from_user(id)?);
    match command {
        linux::F_GETOWN => {
            let negated = |(kind, id): (_, u32)| {
                if matches!(kind, OwnerKind::Group) { -i64::from(id) } else { id.into() }
            };
            return get_owner().map(|owner| negated(owner) as u64);
        }
        linux::F_GETSIG => {
            return Ok(fasync::settings(caller, file)?.signal.map_or(0, Signal::number).into());
        }
        linux::F_GETLEASE => return Ok(lease::get(caller, file)? as u64),
        linux::F_GETOWN_EX => get_owner().and_then(|(kind, id)| caller.write(owner, &[kind as u32, id])),
        linux::F_SETOWN => match number as i32 {
            i32::MIN => Err(Errno::EINVAL),
            id => set_owner(if id < 0 { OwnerKind::Group } else { OwnerKind::Process }, id.unsigned_abs()),
        },
        linux::F_SETOWN_EX => {
            let [kind, id] = caller.read(owner)?;
            set_owner(choose([OwnerKind::Thread, OwnerKind::Process, OwnerKind::Group], kind)?, id)
        }
        linux::F_SETSIG => fasync::set_signal(caller, file, Signal::unless_zero(number)?),
        _ => lease::set(
            caller,
            file,
            fd,
            choose([lease::Kind::Read, lease::Kind::Write, lease::Kind::None], number)?,
        ),
    }
    .map(|()| 0)
}
