//! Replacing a process's program.
//!
//! The new address space is built whole beside the old one, so a failure leaves the caller as it was.

mod elf;
mod program_headers;
mod stack;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::paging::Access;
use escrow_hal::task::{self, FpuState};
use escrow_hal::user::{Registers, USER_END};
use escrow_vfs::{Handle, IdMapping, Path, Rights};
use linux_raw_sys::general as linux;
pub use stack::Strings;

use self::elf::Program;
use super::signal::Signal;
use crate::file::fd_table;
use crate::mm::{AddressSpace, Backing, ExecLayout, PAGE, Placement, Vma};
use crate::process::{
    Attributes, Caller, Comm, Credentials, ExitStatus, FileCapabilities, INIT, Ids, Personality, Registered,
    Resource, credentials, exit, futex, ptrace, table,
};
use crate::tx;
use crate::{Result, random, system};

/// A script's interpreter may be a script, this many times over.
const MAX_SCRIPT_DEPTH: usize = 5;
/// A script's first line counts up to here.
const SCRIPT_LINE_LEN: usize = 256;
/// Where a position-independent program goes, before the random part.
const PROGRAM_BASE: u64 = 0x5555_5555_4000;
const STACK_GAP: core::ops::RangeInclusive<u64> = 128 << 20..=1 << 40;

pub struct Request<'a> {
    pub path: Path<'a>,
    pub follow: bool,
    /// What the program, or a script's interpreter, is told that the file is called.
    pub name: &'a [u8],
    pub arguments: Strings,
    pub environment: Strings,
}

/// A program that is ready to take the caller's place.
pub struct Image {
    space: Arc<AddressSpace>,
    registers: Registers,
    credentials: Credentials,
    comm: Comm,
    /// What [`may_gain_rights`] said before the credentials were chosen.
    could_gain_rights: bool,
    /// A program that its user may only run must not be read through its memory.
    is_readable: bool,
}

pub fn first_program(caller: &mut Caller, words: &[Vec<u8>]) -> Result<()> {
    let (name, mut arguments) = (words.first().ok_or(Errno::ENOENT)?, Strings::default());
    words.iter().rev().for_each(|word| arguments.prepend(word));
    let path = Path::new(&caller.fs.root, name);
    let image =
        load(caller, Request { path, follow: true, name, arguments, environment: Strings::default() })?;
    start(caller, image)
}

pub fn load(caller: &Caller, mut request: Request<'_>) -> Result<Image> {
    let context = caller.context();
    let could_gain_rights = may_gain_rights(caller);
    let mut found = open_program(caller, request.path, request.follow)?;
    let mut script_name = request.name.to_vec();
    for _ in 0..MAX_SCRIPT_DEPTH {
        let (file, mode, user, group) = found;
        let head = elf::read_head(&context, &file)?;
        let Some(line) = head.strip_prefix(b"#!") else {
            let credentials = credentials_for(caller, &file, mode.into(), user, group, could_gain_rights)?;
            let is_readable =
                mode & 0o444 == 0o444 || context.access(Path::of(&file), true, Rights::READ).is_ok();
            let image = load_binary(
                caller,
                &request,
                Program::parse(&context, file, &head)?,
                credentials,
                could_gain_rights,
            )?;
            return Ok(Image { is_readable, ..image });
        };
        let (interpreter, argument) = parse_script_line(line)?;
        request.arguments.remove_first();
        [Some(&*script_name), argument, Some(interpreter)]
            .into_iter()
            .flatten()
            .for_each(|word| request.arguments.prepend(word));
        found = open_program(caller, Path::new(&caller.fs.directory, interpreter), true)?;
        script_name = interpreter.to_vec();
    }
    Err(Errno::ELOOP)
}

/// With its mode, owner and group.
fn open_program(caller: &Caller, path: Path<'_>, follow: bool) -> Result<(Handle, u16, u32, u32)> {
    let found = caller.context().open_to_execute(path, follow)?;
    crate::file::require_no_writer(&found.0, caller.tx())?;
    caller.context().note_access(&found.0);
    Ok(found)
}

/// The interpreter, and the rest of the line as one argument.
fn parse_script_line(text: &[u8]) -> Result<(&[u8], Option<&[u8]>)> {
    let is_blank = |byte: &u8| b" \t".contains(byte);
    let trim = |text: &'_ [u8]| {
        let start = text.iter().position(|byte| !is_blank(byte)).unwrap_or(0);
        start..text.iter().rposition(|byte| !is_blank(byte)).map_or(0, |last| last + 1)
    };
    let limit = SCRIPT_LINE_LEN - "#!".len() - 1;
    let line = text.split(|byte| b"\n\0".contains(byte)).next().unwrap_or_default();
    let (is_cut, line) = (line.len() > limit, &line[..line.len().min(limit)]);
    let line = &line[trim(line)];
    match line.iter().position(is_blank).map(|end| line.split_at(end)) {
        Some((interpreter, rest)) => Ok((interpreter, Some(&rest[trim(rest)]))),
        None if line.is_empty() || is_cut => Err(Errno::ENOEXEC),
        None => Ok((line, None)),
    }
}

fn may_gain_rights(caller: &Caller) -> bool {
    !caller.credentials.no_new_privileges
        && !caller.thread.seccomp().forbids_new_privileges()
        && ptrace::allows_new_rights(caller)
}

fn credentials_for(
    caller: &Caller,
    file: &Handle,
    mode: u32,
    user: u32,
    group: u32,
    may_gain: bool,
) -> Result<Credentials> {
    let (old, grants) = (&*caller.credentials, may_grant(caller, file));
    let has = |bits: u32| mode & bits == bits && grants && may_gain && old.user_ns.maps(user, group);
    let ids = |old: Ids, new: Option<u32>| Ids { real: old.real, ..Ids::all(new.unwrap_or(old.effective)) };
    let mut new = Credentials {
        user: ids(old.user, has(linux::S_ISUID).then_some(user)),
        group: ids(old.group, has(linux::S_ISGID | linux::S_IXGRP).then_some(group)),
        memory_owner: old.user_ns.clone(),
        ..old.clone()
    };
    // A write does not take a file's capabilities away, so they count only if a root alone can write to it.
    let is_trusted = grants && mode & (linux::S_IWGRP | linux::S_IWOTH) == 0 && old.user_ns.is_ruled_by(user);
    let of_file =
        match is_trusted.then(|| caller.context().get_xattr(Path::of(file), true, Capabilities::XATTR)) {
            None | Some(Err(Errno::ENODATA | Errno::EOPNOTSUPP)) => None,
            Some(value) => Some(FileCapabilities::parse(&value?)?)
                .filter(|it| old.user_ns.is_ruled_by(it.root) && [0, it.root].contains(&user)),
        };
    new.capabilities =
        old.capabilities.after_exec(old.user_ns.root(), new.user, of_file, is_set_id(&new), may_gain)?;
    Ok(new)
}

/// Whether a program's mount lets it grant anything. One that another namespace has made or changed does not.
fn may_grant(caller: &Caller, file: &Handle) -> bool {
    let (mount, owner) = (file.mount(), file.sb.options.owner);
    !mount.has_flag(escrow_vfs::MountFlags::NO_SUID, caller.tx())
        && mount.is_in(&caller.fs.namespace, caller.tx())
        && (owner == 0 || caller.credentials.user_ns.ancestry().any(|namespace| namespace.id() == owner))
}

fn is_set_id(credentials: &Credentials) -> bool {
    credentials.user.effective != credentials.user.real
        || credentials.group.effective != credentials.group.real
}

/// `AT_SECURE`: whether a program starts with rights that its user lacks, and so must not trust its environment.
fn is_secure(credentials: &Credentials) -> bool {
    let sets = &credentials.capabilities;
    is_set_id(credentials)
        || Some(credentials.user.real) != credentials.user_ns.root() && !sets.ambient.contains(sets.permitted)
}

fn load_binary(
    caller: &Caller,
    request: &Request<'_>,
    program: Program,
    credentials: Credentials,
    could_gain_rights: bool,
) -> Result<Image> {
    let context = caller.context();
    let open_interpreter = |path: &Vec<u8>| {
        let (file, ..): (Handle, _, _, _) =
            open_program(caller, Path::new(&caller.fs.directory, path), true)?;
        let head = elf::read_head(&context, &file)?;
        // As on Linux, only the program itself is kept from being written.
        Program::parse(&context, file.clone(), &head)
            .map_err(|errno| if errno == Errno::ENOEXEC { Errno::ELIBBAD } else { errno })
    };
    let interpreter = program.headers.interpreter.as_ref().map(open_interpreter).transpose()?;

    let gains_rights = is_secure(&credentials) || credentials.differ_in_rights_from(&caller.credentials);
    let personality = caller.process.attributes.glance(caller.tx()).personality.after_exec(gains_rights);
    let is_random =
        system::get().options.random_addresses && !personality.contains(Personality::ADDR_NO_RANDOMIZE);
    // A random number of pages, below `1 << bits`, in bytes.
    let slide = |bits: u32| if is_random { random::number() % (1 << bits) * PAGE } else { 0 };
    let stack_top = USER_END - slide(22);
    let stack_gap = caller.limit(Resource::STACK).clamp(*STACK_GAP.start(), *STACK_GAP.end());
    let mappings_top = (stack_top - stack_gap - slide(28) - (1 << 20)) & !(PAGE - 1);
    let exec_layout =
        ExecLayout { mappings_top, program: Some(program.file.clone()), ..ExecLayout::default() };
    let space = AddressSpace::new(exec_layout)?;
    let loaded = program.map(caller, &space, Some(PROGRAM_BASE + slide(28)))?;
    let interpreter = interpreter.map(|interpreter| interpreter.map(caller, &space, None)).transpose()?;
    let code = Access { write: false, ..Vma::EVERYTHING };
    let vdso = space.map(
        Placement::Near(0),
        PAGE,
        Vma { allowed: code, ..Vma::new(Backing::Vdso, code) },
        u64::MAX,
    )?;
    let heap = loaded.end.next_multiple_of(PAGE) + slide(13);
    space.update_exec_layout(|exec_layout| exec_layout.heap = heap..heap);

    let values = stack::AuxValues {
        program: &loaded,
        interpreter: interpreter.as_ref(),
        credentials: &credentials,
        vdso,
    };
    let rsp = stack::build(&space, stack_top, request, &values)?;
    let registers = Registers { rip: interpreter.unwrap_or(loaded).entry, rsp, ..Registers::default() };
    let comm = Comm::new(request.name.rsplit(|&byte| byte == b'/').next().unwrap_or_default());
    Ok(Image { space, registers, credentials, comm, could_gain_rights, is_readable: true })
}

/// Starts running `image`.
pub fn start(caller: &mut Caller, image: Image) -> Result<()> {
    if !tx::can_undo_exec(caller) {
        tx::permit_unsupported(caller, "execve without memory roll-back")?;
    }
    let is_shared = Arc::strong_count(&caller.files) > 1;
    let for_descriptors = if is_shared { fd_table::charge_for_copy(caller)? } else { None };
    if !exit::kill_other_threads(caller) {
        return Err(Errno::RESTART);
    }
    let execing = ptrace::Execing::new(&caller.process);
    // Until now a tracer could attach, or another thread could put this one under a filter.
    if image.could_gain_rights && !may_gain_rights(caller) {
        return Err(Errno::RESTART);
    }
    // The old program cannot go on from here. After `RESTART` the call is made again, and after `ECANCELED`
    // an abort undoes it.
    if let Err(errno) = reset_versioned(caller, image.credentials, image.comm, image.is_readable) {
        if ![Errno::RESTART, Errno::ECANCELED].contains(&errno) {
            caller.process.terminate(ExitStatus::killed(Signal::SEGV));
        }
        return Err(errno);
    }
    futex::release_all(caller);
    let former_id = ptrace::before_exec(caller);
    if caller.thread.id() != caller.process.pid {
        table::make_leader(&caller.process, &caller.thread);
    }
    tx::unshare_files(caller, for_descriptors);
    fd_table::close_for_exec(caller);
    caller.process.shares_memory.store(false, Relaxed);
    caller.set_space(image.space);
    let registered = Registered { mempolicy: caller.registered.mempolicy, ..Registered::default() };
    (caller.registers, caller.registered, caller.vfork) = (image.registers, registered, None);
    FpuState::initial().load();
    task::set_fs_base(0);
    task::set_gs_base(0);
    // Process 1 must get as far as starting its programs.
    if caller.process.parent() == INIT {
        task::set_may_fail(true);
    }
    drop(execing);
    ptrace::after_exec(caller, former_id);
    Ok(())
}

/// The credentials come last, so the old program never has the new one's rights.
fn reset_versioned(
    caller: &mut Caller,
    credentials: Credentials,
    comm: Comm,
    is_readable: bool,
) -> Result<()> {
    let (process, actor, is_secure) = (&caller.process, caller.actor(), is_secure(&credentials));
    let keeps_rights = !is_secure && !credentials.differ_in_rights_from(&caller.credentials);
    process.timers.delete_posix(actor)?;
    process.signals.reset_handlers(actor)?;
    system::domain().run(actor, |call| {
        let old = process.attributes.get_for_update(call)?;
        caller.thread.comm.get_for_update(call)?;
        let new = Attributes {
            is_dumpable: is_readable && !is_secure,
            parent_death_signal: old.parent_death_signal.filter(|_| keeps_rights),
            exit_signal: Some(Signal::CHLD),
            exec_id: old.exec_id + 1,
            personality: old.personality.after_exec(!keeps_rights),
            ..old
        };
        let sealed = call.seal()?;
        process.attributes.set(&sealed, new);
        caller.thread.comm.set(&sealed, comm);
        Ok(())
    })?;
    credentials::commit(caller, credentials)
}
