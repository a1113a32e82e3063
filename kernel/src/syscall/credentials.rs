//! Calls on a thread's user and groups.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::cond_resched;
use zerocopy::IntoBytes;

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::credentials::change;
use crate::process::{Caller, Credentials, Ids};

/// The kernel's ids for those that a program names. One of -1 means "as it is".
pub(super) fn unless_kept<const N: usize>(
    ids: [u32; N],
    from_user: impl Fn(u32) -> Result<u32>,
) -> Result<[Option<u32>; N]> {
    let mut found = [None; N];
    for (slot, id) in found.iter_mut().zip(ids).filter(|&(_, id)| id != u32::MAX) {
        *slot = Some(from_user(id)?);
    }
    Ok(found)
}

macro_rules! calls_on {
    ($ids:ident, $right:ident, $to_user:ident $from_user:ident: $real:ident $effective:ident $all:ident, $set_one:ident $set_two:ident $set_three:ident $set_files:ident) => {
        pub fn $real(caller: &mut Caller) -> Result<u32> {
            Ok(caller.$to_user(caller.credentials.$ids.real))
        }

        pub fn $effective(caller: &mut Caller) -> Result<u32> {
            Ok(caller.$to_user(caller.credentials.$ids.effective))
        }

        pub fn $all(
            caller: &mut Caller,
            real: Pointer<u32>,
            effective: Pointer<u32>,
            saved: Pointer<u32>,
        ) -> Result<()> {
            let ids = caller.credentials.$ids;
            caller.write(real, &caller.$to_user(ids.real))?;
            caller.write(effective, &caller.$to_user(ids.effective))?;
            caller.write(saved, &caller.$to_user(ids.saved))
        }

        pub fn $set_one(caller: &mut Caller, id: u32) -> Result<()> {
            let id = caller.$from_user(id)?;
            change(caller, |own| {
                own.$ids.with_one(id, own.has_in_own(Capabilities::$right)).map(|new| own.$ids = new)
            })
        }

        pub fn $set_two(caller: &mut Caller, real: u32, effective: u32) -> Result<()> {
            let [real, effective] = unless_kept([real, effective], |id| caller.$from_user(id))?;
            change(caller, |own| {
                own.$ids
                    .with_two(real, effective, own.has_in_own(Capabilities::$right))
                    .map(|new| own.$ids = new)
            })
        }

        pub fn $set_three(caller: &mut Caller, real: u32, effective: u32, saved: u32) -> Result<()> {
            let ids = unless_kept([real, effective, saved], |id| caller.$from_user(id))?;
            change(caller, |own| {
                own.$ids.with_three(ids, own.has_in_own(Capabilities::$right)).map(|new| own.$ids = new)
            })
        }

        /// It gives the old id, and has no way to report a refusal.
        pub fn $set_files(caller: &mut Caller, id: u32) -> Result<u32> {
            let (old, id) = (caller.credentials.$ids, caller.$from_user(id).ok());
            change(caller, |own| {
                let fs =
                    id.filter(|&id| own.has_in_own(Capabilities::$right) || old.holds(id)).unwrap_or(old.fs);
                own.$ids = Ids { fs, ..old };
                Ok(())
            })?;
            Ok(caller.$to_user(old.fs))
        }
    };
}

calls_on!(user, SETUID, uid_to_user uid_from_user: getuid geteuid getresuid, setuid setreuid setresuid setfsuid);
calls_on!(group, SETGID, gid_to_user gid_from_user: getgid getegid getresgid, setgid setregid setresgid setfsgid);

pub fn getgroups(caller: &mut Caller, size: i32, into: u64) -> Result<usize> {
    let groups = &caller.credentials.groups;
    match size {
        0 => Ok(groups.len()),
        _ if i64::from(size) < groups.len() as i64 => Err(Errno::EINVAL),
        _ => {
            let _charge = caller.charge_for_call(size_of_val(&groups[..]))?;
            let shown: Vec<_> =
                groups.iter().inspect(|_| cond_resched()).map(|&id| caller.gid_to_user(id)).collect();
            caller.write_bytes(into, shown.as_bytes()).map(|()| groups.len())
        }
    }
}

pub fn setgroups(caller: &mut Caller, count: u32, list: Pointer<u32>) -> Result<()> {
    caller.credentials.require_in_own(Capabilities::SETGID)?;
    if !caller.credentials.user_ns.may_set_groups() {
        return Err(Errno::EPERM);
    } else if count as usize > Credentials::MAX_GROUPS {
        return Err(Errno::EINVAL);
    }
    let _charge = caller.charge_for_call(2 * count as usize * size_of::<u32>())?;
    let mut groups = caller.read_array(list, count as usize)?;
    for group in &mut groups {
        *group = caller.gid_from_user(*group)?;
        cond_resched();
    }
    groups.sort_unstable();
    change(caller, |own| {
        own.groups = groups.into();
        Ok(())
    })
}
