//! `ptrace`, `process_vm_readv` and `process_vm_writev`.

use alloc::vec;

use escrow_abi::Errno;
use zerocopy::IntoBytes;

use crate::file::{Buffer, Segment};
use crate::ipc::process_memory::{Direction, ProcessMemory};
use crate::mm::uaccess::Pointer;
use crate::process::ptrace::{self, Options, Resume, Stopped};
use crate::process::regset::Regset;
use crate::process::signal::{self, RawSigInfo, SigInfo, Signal, SignalSet};
use crate::process::table::{self, Task};
use crate::process::{Caller, Pid, Process, Thread};
use crate::{Result, tx};

const TRACEME: u64 = 0;
const PEEKTEXT: u64 = 1;
const PEEKDATA: u64 = 2;
const PEEKUSER: u64 = 3;
const POKETEXT: u64 = 4;
const POKEDATA: u64 = 5;
const POKEUSER: u64 = 6;
const CONT: u64 = 7;
const KILL: u64 = 8;
const SINGLESTEP: u64 = 9;
const GETREGS: u64 = 12;
const SETREGS: u64 = 13;
const GETFPREGS: u64 = 14;
const SETFPREGS: u64 = 15;
const ATTACH: u64 = 16;
const DETACH: u64 = 17;
const OLDSETOPTIONS: u64 = 21;
const SYSCALL: u64 = 24;
const SYSEMU: u64 = 31;
const SYSEMU_SINGLESTEP: u64 = 32;
const SETOPTIONS: u64 = 0x4200;
const GETEVENTMSG: u64 = 0x4201;
const GETSIGINFO: u64 = 0x4202;
const SETSIGINFO: u64 = 0x4203;
const GETREGSET: u64 = 0x4204;
const SETREGSET: u64 = 0x4205;
const SEIZE: u64 = 0x4206;
const INTERRUPT: u64 = 0x4207;
const LISTEN: u64 = 0x4208;
const GETSIGMASK: u64 = 0x420a;
const SETSIGMASK: u64 = 0x420b;
const GET_SYSCALL_INFO: u64 = 0x420e;

const ONLY_LOOK: [u64; 10] = [
    PEEKTEXT,
    PEEKDATA,
    PEEKUSER,
    GETREGS,
    GETFPREGS,
    GETEVENTMSG,
    GETSIGINFO,
    GETREGSET,
    GETSIGMASK,
    GET_SYSCALL_INFO,
];

/// An abort undoes what a member does to a process only by ending that.
fn require_undoable(caller: &Caller, process: &Process) -> Result<()> {
    match caller.tx().is_none_or(|tx| process.is_created_in(tx)) {
        true => Ok(()),
        false => tx::permit_unsupported(caller, "ptrace on an older process"),
    }
}

fn task_named(caller: &Caller, id: Pid) -> Result<Task> {
    let id = caller.pid_from_user(id)?;
    let exited = || table::find(caller.tx(), id).map(|process| (process.clone(), process.leader()));
    table::thread(id).or_else(exited).ok_or(Errno::ESRCH)
}

pub fn ptrace(caller: &mut Caller, request: u64, id: Pid, address: u64, data: u64) -> Result<usize> {
    match request {
        TRACEME => return trace_me(caller).map(|()| 0),
        ATTACH | SEIZE => return attach(caller, task_named(caller, id)?, request, address, data).map(|()| 0),
        _ => {}
    }
    let tracee = ptrace::find(caller, caller.pid_from_user(id)?)?;
    if request == KILL {
        return signal::kill(caller, &tracee.process, None, Some(SigInfo::from_kernel(Signal::KILL)))
            .map(|()| 0);
    } else if !ONLY_LOOK.contains(&request) {
        require_undoable(caller, &tracee.process)?;
    }
    let signal =
        || data.try_into().ok().and_then(|number| Signal::unless_zero(number).ok()).ok_or(Errno::EIO);
    match request {
        INTERRUPT => tracee.interrupt(),
        DETACH => tracee.stopped().and(signal()).map(|signal| tracee.detach(signal)),
        CONT | SYSCALL | SINGLESTEP | SYSEMU | SYSEMU_SINGLESTEP => {
            let how = Resume {
                stops_at_calls: request == SYSCALL,
                skips_calls: matches!(request, SYSEMU | SYSEMU_SINGLESTEP),
                steps: matches!(request, SINGLESTEP | SYSEMU_SINGLESTEP),
            };
            tracee.stopped()?.resume(how, signal()?)
        }
        GET_SYSCALL_INFO => {
            let (words, len) = tracee.stopped()?.syscall_info()?;
            return caller.write_bytes(data, &words.as_bytes()[..len.min(address as usize)]).map(|()| len);
        }
        _ => examine(caller, &tracee.thread, &tracee.stopped()?, request, address, data),
    }
    .map(|()| 0)
}

fn trace_me(caller: &Caller) -> Result<()> {
    let parent = table::process(caller.process.parent()).ok_or(Errno::EPERM)?;
    require_undoable(caller, &caller.process)?;
    if caller.tx().is_some_and(|tx| caller.process.is_created_in(tx) && !parent.is_member_of(tx)) {
        tx::permit_unsupported(caller, "ptrace by a process outside the transaction")?;
    }
    ptrace::trace_me(caller, parent)
}

fn attach(caller: &Caller, (process, thread): Task, request: u64, address: u64, data: u64) -> Result<()> {
    let options =
        (request == SEIZE).then(|| Options::from_bits(data).filter(|_| address == 0).ok_or(Errno::EIO));
    let options = options.transpose()?;
    // A refusal comes first, since it leaves nothing to undo.
    if process.pid != caller.process.pid {
        ptrace::with_access(caller, (&process, &thread), |ids| ids.real, || Ok(()))?;
        require_undoable(caller, &process)?;
    }
    ptrace::attach(caller, (process, thread), options)
}

fn examine(
    caller: &Caller,
    thread: &Thread,
    tracee: &Stopped<'_>,
    request: u64,
    address: u64,
    data: u64,
) -> Result<()> {
    let answer = |word: u64| caller.write(Pointer::new(data), &word);
    let get = |set, to, len| caller.write_bytes(to, &tracee.registers(set)?[..len]);
    let set = |set, from, len| {
        let mut bytes = vec![0; len];
        caller.read_bytes(from, &mut bytes).and_then(|()| tracee.set_registers(set, &bytes))
    };
    match request {
        PEEKTEXT | PEEKDATA => answer(tracee.peek(caller, address)?),
        POKETEXT | POKEDATA => tracee.poke(caller, address, data),
        PEEKUSER => answer(tracee.peek_user(address)?),
        POKEUSER => tracee.poke_user(address, data),
        GETREGS => get(Regset::General, data, Regset::General.bytes()),
        SETREGS => set(Regset::General, data, Regset::General.bytes()),
        GETFPREGS => get(Regset::Floating, data, Regset::Floating.bytes()),
        SETFPREGS => set(Regset::Floating, data, Regset::Floating.bytes()),
        GETREGSET | SETREGSET => {
            let (buffer, regset): (Segment, _) = (caller.read(Pointer::new(data))?, Regset::new(address)?);
            if !buffer.len.is_multiple_of(8) {
                return Err(Errno::EINVAL);
            }
            let len = regset.bytes().min(buffer.len as usize);
            if request == GETREGSET {
                get(regset, buffer.address, len)
            } else {
                set(regset, buffer.address, len)
            }?;
            caller.write(Pointer::new(data), &Segment { len: len as u64, ..buffer })
        }
        SETOPTIONS | OLDSETOPTIONS => tracee.set_options(Options::from_bits(data).ok_or(Errno::EINVAL)?),
        GETEVENTMSG => answer(tracee.message()?),
        GETSIGINFO => caller.write(Pointer::new(data), &tracee.signal_info()?.to_raw()),
        SETSIGINFO => {
            let raw: RawSigInfo = caller.read(Pointer::new(data))?;
            tracee.set_signal_info(SigInfo::from_raw(Signal::new(raw.number())?, &raw))
        }
        GETSIGMASK | SETSIGMASK if address != size_of::<SignalSet>() as u64 => Err(Errno::EINVAL),
        GETSIGMASK => answer(thread.mask().0),
        SETSIGMASK => {
            thread.swap_mask(caller.read::<SignalSet>(Pointer::new(data))?.blockable());
            thread.runner.interrupt();
            Ok(())
        }
        LISTEN => tracee.listen(),
        _ => Err(Errno::EIO),
    }
}

pub fn process_vm_readv(
    caller: &mut Caller,
    id: Pid,
    local: Pointer<Segment>,
    count: usize,
    remote: Pointer<Segment>,
    remote_count: usize,
    flags: u64,
) -> Result<usize> {
    transfer(caller, Direction::Read, id, [(local, count), (remote, remote_count)], flags)
}

pub fn process_vm_writev(
    caller: &mut Caller,
    id: Pid,
    local: Pointer<Segment>,
    count: usize,
    remote: Pointer<Segment>,
    remote_count: usize,
    flags: u64,
) -> Result<usize> {
    transfer(caller, Direction::Write, id, [(local, count), (remote, remote_count)], flags)
}

fn transfer(
    caller: &Caller,
    direction: Direction,
    id: Pid,
    lists: [(Pointer<Segment>, usize); 2],
    flags: u64,
) -> Result<usize> {
    const MAX_SEGMENTS: usize = linux_raw_sys::general::UIO_MAXIOV as usize;
    if flags != 0 {
        return Err(Errno::EINVAL);
    }
    let [local, remote] =
        lists.map(
            |(list, count)| {
                if count > MAX_SEGMENTS { Err(Errno::EINVAL) } else { caller.read_array(list, count) }
            },
        );
    let local = local?;
    let mut buffer = Buffer::of_program(caller, &local)?;
    if buffer.remaining() == 0 {
        return Ok(0);
    }
    let remote = remote?;
    if remote.iter().any(|segment| segment.len > isize::MAX as u64) {
        return Err(Errno::EINVAL);
    }
    let (process, thread) = task_named(caller, id)?;
    let space = ptrace::with_access(
        caller,
        (&process, &thread),
        |ids| ids.real,
        || process.space().ok_or(Errno::ESRCH),
    )?;
    let memory = ProcessMemory { process, space, is_forced: false };
    let outcome =
        remote.iter().try_for_each(|&segment| memory.transfer(caller, direction, segment, &mut buffer));
    buffer.count(outcome)
}
