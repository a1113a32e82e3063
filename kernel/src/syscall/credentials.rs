//! Calls on a thread's user and groups.

use escrow_abi::{Capabilities, Errno};
use zerocopy::IntoBytes;

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::credentials::change;
use crate::process::{Caller, Credentials, Ids};

/// An id of -1 means "as it is".
pub(super) fn unless_kept(id: u32) -> Option<u32> {
    (id != u32::MAX).then_some(id)
}

macro_rules! calls_on {
    ($ids:ident, $right:ident: $real:ident $effective:ident $all:ident, $set_one:ident $set_two:ident $set_three:ident $set_files:ident) => {
        pub fn $real(caller: &mut Caller) -> Result<u32> {
            Ok(caller.credentials.$ids.real)
        }

        pub fn $effective(caller: &mut Caller) -> Result<u32> {
            Ok(caller.credentials.$ids.effective)
        }

        pub fn $all(
            caller: &mut Caller,
            real: Pointer<u32>,
            effective: Pointer<u32>,
            saved: Pointer<u32>,
        ) -> Result<()> {
            let ids = caller.credentials.$ids;
            caller.write(real, &ids.real)?;
            caller.write(effective, &ids.effective)?;
            caller.write(saved, &ids.saved)
        }

        pub fn $set_one(caller: &mut Caller, id: u32) -> Result<()> {
            let id = unless_kept(id).ok_or(Errno::EINVAL)?;
            change(caller, |own| {
                own.$ids.with_one(id, own.has(Capabilities::$right)).map(|new| own.$ids = new)
            })
        }

        pub fn $set_two(caller: &mut Caller, real: u32, effective: u32) -> Result<()> {
            let [real, effective] = [real, effective].map(unless_kept);
            change(caller, |own| {
                own.$ids.with_two(real, effective, own.has(Capabilities::$right)).map(|new| own.$ids = new)
            })
        }

        pub fn $set_three(caller: &mut Caller, real: u32, effective: u32, saved: u32) -> Result<()> {
            let ids = [real, effective, saved].map(unless_kept);
            change(caller, |own| {
                own.$ids.with_three(ids, own.has(Capabilities::$right)).map(|new| own.$ids = new)
            })
        }

        /// It gives the old id, and has no way to report a refusal.
        pub fn $set_files(caller: &mut Caller, id: u32) -> Result<u32> {
            let old = caller.credentials.$ids;
            change(caller, |own| {
                let fs = unless_kept(id)
                    .filter(|&id| own.has(Capabilities::$right) || old.holds(id))
                    .unwrap_or(old.fs);
                own.$ids = Ids { fs, ..old };
                Ok(())
            })?;
            Ok(old.fs)
        }
    };
}

calls_on!(user, SETUID: getuid geteuid getresuid, setuid setreuid setresuid setfsuid);
calls_on!(group, SETGID: getgid getegid getresgid, setgid setregid setresgid setfsgid);

pub fn getgroups(caller: &mut Caller, size: i32, into: u64) -> Result<usize> {
    let groups = &caller.credentials.groups;
    match size {
        0 => Ok(groups.len()),
        _ if i64::from(size) < groups.len() as i64 => Err(Errno::EINVAL),
        _ => caller.write_bytes(into, groups.as_bytes()).map(|()| groups.len()),
    }
}

pub fn setgroups(caller: &mut Caller, count: u32, list: Pointer<u32>) -> Result<()> {
    caller.credentials.require(Capabilities::SETGID)?;
    if count as usize > Credentials::MAX_GROUPS {
        return Err(Errno::EINVAL);
    }
    let _charge = caller.charge_for_call(2 * count as usize * size_of::<u32>())?;
    let mut groups = caller.read_array(list, count as usize)?;
    groups.sort_unstable();
    change(caller, |own| {
        own.groups = groups.into();
        Ok(())
    })
}
