//! `seccomp`, and its forms in `prctl`.

use escrow_abi::{Capabilities, Errno};
use escrow_bpf::{Instruction, MAX_INSTRUCTIONS};

use super::require_only;
use crate::mm::uaccess::Pointer;
use crate::process::seccomp::{self, Filter, uapi};
use crate::process::{Caller, Pid};
use crate::{Result, tx};

/// The kernel limits no program's speculation, so there is nothing for `SPEC_ALLOW` to turn off.
const FLAGS: u32 = uapi::SECCOMP_FILTER_FLAG_TSYNC
    | uapi::SECCOMP_FILTER_FLAG_TSYNC_ESRCH
    | uapi::SECCOMP_FILTER_FLAG_LOG
    | uapi::SECCOMP_FILTER_FLAG_SPEC_ALLOW;

const ACTIONS: [u32; 7] = [
    uapi::SECCOMP_RET_KILL_PROCESS,
    uapi::SECCOMP_RET_KILL_THREAD,
    uapi::SECCOMP_RET_TRAP,
    uapi::SECCOMP_RET_ERRNO,
    uapi::SECCOMP_RET_TRACE,
    uapi::SECCOMP_RET_LOG,
    uapi::SECCOMP_RET_ALLOW,
];

pub fn seccomp(caller: &mut Caller, operation: u32, flags: u32, argument: u64) -> Result<Pid> {
    match (operation, flags) {
        (uapi::SECCOMP_SET_MODE_STRICT, 0) if argument == 0 => seccomp::set_strict(caller).map(|()| 0),
        (uapi::SECCOMP_SET_MODE_FILTER, _) => add_filter(caller, flags, Pointer::new(argument)),
        (uapi::SECCOMP_GET_ACTION_AVAIL, 0) => {
            ACTIONS.contains(&caller.read(Pointer::new(argument))?).then_some(0).ok_or(Errno::EOPNOTSUPP)
        }
        _ => Err(Errno::EINVAL),
    }
}

/// `PR_SET_SECCOMP`
pub(super) fn set_seccomp_mode(caller: &Caller, mode: u64, program: u64) -> Result<u32> {
    match mode.try_into() {
        Ok(uapi::SECCOMP_MODE_STRICT) => seccomp::set_strict(caller).map(|()| 0),
        Ok(uapi::SECCOMP_MODE_FILTER) => add_filter(caller, 0, Pointer::new(program)),
        _ => Err(Errno::EINVAL),
    }
}

/// `program` is a `struct sock_fprog`.
fn add_filter(caller: &Caller, flags: u32, program: Pointer<[u64; 2]>) -> Result<Pid> {
    require_only(flags, FLAGS)?;
    let has = |flag: u32| flags & flag != 0;
    let [len, address] = caller.read(program)?;
    let len = usize::from(len as u16);
    if !(1..=MAX_INSTRUCTIONS).contains(&len) {
        return Err(Errno::EINVAL);
    }
    // A filter that outlasts an abort must not rest on a capability that the abort could take away.
    let outlasts_abort = !tx::can_undo_exec(caller);
    if !caller.credentials.no_new_privileges
        && (outlasts_abort || !caller.credentials.has_in_own(Capabilities::SYS_ADMIN))
    {
        return Err(Errno::EACCES);
    } else if address == 0 {
        return Err(Errno::EINVAL);
    }
    let _charge = caller.charge_for_call(len * size_of::<Instruction>())?;
    let instructions = caller.read_array(Pointer::new(address), len)?;
    let filter = Filter::new(caller, &instructions, has(uapi::SECCOMP_FILTER_FLAG_LOG))?;
    let for_all_threads = has(uapi::SECCOMP_FILTER_FLAG_TSYNC);
    let has_outsider =
        |tx| caller.process.with_threads(|all| all.iter().any(|thread| !thread.is_member_of(tx)));
    if for_all_threads && caller.tx().is_some_and(has_outsider) {
        tx::permit_unsupported(caller, "a seccomp filter for threads outside")?;
    }
    match seccomp::add_filter(caller, filter, for_all_threads)? {
        Some(_) if has(uapi::SECCOMP_FILTER_FLAG_TSYNC_ESRCH) => Err(Errno::ESRCH),
        obstacle => Ok(caller.pid_to_user(obstacle.unwrap_or(0))),
    }
}
