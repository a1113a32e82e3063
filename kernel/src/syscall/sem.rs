//! Calls on System V semaphores.

use escrow_abi::Errno;
use zerocopy::IntoBytes;

use super::sysv::{IPC_INFO, control, info, int};
use crate::Result;
use crate::ipc::namespace::Limit;
use crate::ipc::sysv::ids;
use crate::ipc::sysv::sem::{self, MAX_VALUE, Operation, Set};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::time::clock::Timespec;

const GETPID: u32 = 11;
const GETVAL: u32 = 12;
const GETALL: u32 = 13;
const GETNCNT: u32 = 14;
const GETZCNT: u32 = 15;
const SETVAL: u32 = 16;
const SETALL: u32 = 17;
const SEM_STAT: u32 = 18;
const SEM_INFO: u32 = 19;

pub fn semget(caller: &mut Caller, key: u32, len: i32, flags: u32) -> Result<u32> {
    sem::get(caller, key, len, flags)
}

pub fn semop(caller: &mut Caller, id: i32, operations: Pointer<Operation>, count: u32) -> Result<()> {
    semtimedop(caller, id, operations, count, Pointer::new(0))
}

pub fn semtimedop(
    caller: &mut Caller,
    id: i32,
    operations: Pointer<Operation>,
    count: u32,
    timeout: Pointer<Timespec>,
) -> Result<()> {
    let timeout = caller.read_unless_null(timeout)?;
    if count == 0 {
        return Err(Errno::EINVAL);
    } else if u64::from(count) > Limit::Semopm.get(caller) {
        return Err(Errno::E2BIG);
    }
    let _charge = caller.charge_for_call(count as usize * size_of::<Operation>())?;
    let operations = caller.read_array(operations, count as usize)?;
    let deadline = timeout.map(Timespec::to_nanos).transpose()?.map(|nanos| caller.deadline_after(nanos));
    ids::find::<Set>(caller, id)?.operate(caller, &operations, deadline)
}

pub fn semctl(caller: &mut Caller, id: i32, number: i32, command: u32, argument: u64) -> Result<u32> {
    if ![GETPID, GETVAL, GETALL, GETNCNT, GETZCNT, SETVAL, SETALL].contains(&command) {
        return match command {
            IPC_INFO | SEM_INFO => semaphore_info(caller, id, command, argument),
            _ => control::<Set>(caller, id, command, argument, SEM_STAT),
        };
    }
    let set = ids::find::<Set>(caller, id)?;
    let all = 0..set.count();
    match command {
        GETPID => Ok(caller.pid_to_user(set.read(caller, set.only(number)?, |it| it.last_pid)?[0])),
        GETVAL => Ok(set.read(caller, set.only(number)?, |it| it.value)?[0].into()),
        GETALL => caller.write_bytes(argument, set.read(caller, all, |it| it.value)?.as_bytes()).map(|()| 0),
        SETVAL => {
            let value = u16::try_from(argument as i32).map_err(|_| Errno::ERANGE)?;
            set.write(caller, set.only(number)?, || Ok([value].into())).map(|()| 0)
        }
        SETALL => {
            set.write(caller, all, || caller.read_array(Pointer::new(argument), set.count())).map(|()| 0)
        }
        _ => set.sleepers(caller, number, command == GETZCNT),
    }
}

fn semaphore_info(caller: &Caller, id: i32, command: u32, buffer: u64) -> Result<u32> {
    info::<Set, _>(caller, id, buffer, |all| {
        let [in_a_set, in_all, operations, sets] =
            [Limit::Semmsl, Limit::Semmns, Limit::Semopm, Limit::Semmni].map(|limit| limit.get(caller));
        let [used_sets, used] = match command {
            SEM_INFO => [all.len() as u64, all.iter().map(|set| set.count() as u64).sum()],
            // Linux's size of an undo structure, and the largest adjustment.
            _ => [20, MAX_VALUE.into()],
        };
        [in_all, sets, in_all, in_all, in_a_set, operations, operations, used_sets, MAX_VALUE.into(), used]
            .map(int)
    })
}
