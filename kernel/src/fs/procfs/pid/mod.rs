//! `/proc/PID`.

pub(super) mod fd;
mod maps;
mod mem;
mod ns;
mod settings;
mod status;

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_txn::Transaction;
use escrow_vfs::{Context, Handle, Link};

use self::ns::Setup;
use super::{Numbered, Row, Subject, mounts};
use crate::Result;
use crate::mm::{ExecLayout, PAGE};
use crate::process::namespace::IdKind;
use crate::process::{Caller, Pid, Process, Thread, table};

pub(super) const ALL: Numbered = Numbered {
    each: &PROCESS,
    all: |caller, subject| {
        let present = table::processes_where(|process| !process.is_reaped(viewer(caller)));
        Ok(numbers(subject, present.iter().map(|process| process.pid)))
    },
    find: |caller, subject, number| {
        let pid = subject.pid_ns.kernel_id(number).map_err(|_| Errno::ENOENT)?;
        table::find(viewer(caller), pid).map(|_| Subject { pid, ..subject }).ok_or(Errno::ENOENT)
    },
};

static PROCESS: Row = Row::directory("", ROWS, None);
static THREAD: Row = Row::directory("", ROWS, None);

static ROWS: &[Row] = &[
    Row::file("auxv", mem::auxv).with_mode(0o400),
    Row::file("cgroup", |caller, subject| Ok(crate::fs::cgroupfs::of_process(caller, &find(subject.pid)?.0))),
    Row::file("cmdline", |caller, subject| {
        strings(caller, &find(subject.pid)?.0, |exec_layout| exec_layout.arguments)
    }),
    Row::setting("comm", settings::comm, settings::set_comm),
    Row::setting("coredump_filter", settings::core_filter, settings::set_core_filter),
    Row::link("cwd", |caller, subject| {
        Ok(direct(&inspect(caller, subject)?.1.fs(viewer(caller)).ok_or(Errno::ENOENT)?.directory))
    }),
    Row::file("environ", |caller, subject| {
        strings(caller, &inspect(&caller.context(), subject)?.0, |exec_layout| exec_layout.environment)
    }),
    Row::link("exe", |caller, subject| {
        let program = inspect(caller, subject)?.0.space().and_then(|space| space.exec_layout().program);
        Ok(direct(program.as_ref().ok_or(Errno::ENOENT)?))
    }),
    Row::directory("fd", &[], Some(fd::LINKS)),
    Row::directory("fdinfo", &[], Some(fd::INFOS)),
    Row::stream("gid_map", |caller, subject, flags| Setup::open(caller, subject, flags, Some(IdKind::Group)))
        .with_mode(0o644),
    Row::file("limits", status::limits),
    Row::file("maps", maps::maps),
    Row::stream("mem", mem::open).with_mode(0o600),
    Row::stream("mountinfo", mounts::mount_info),
    Row::stream("mounts", mounts::mounts),
    Row::directory("net", &super::net::ROWS, None),
    Row::directory("ns", ns::ROWS, None),
    Row::file("oom_score", settings::oom_score),
    Row::setting("oom_score_adj", settings::oom_score_adj, settings::set_oom_score_adj),
    Row::link("root", |caller, subject| {
        Ok(direct(&inspect(caller, subject)?.1.fs(viewer(caller)).ok_or(Errno::ENOENT)?.root))
    }),
    Row::stream("setgroups", |caller, subject, flags| Setup::open(caller, subject, flags, None))
        .with_mode(0o644),
    Row::file("smaps", maps::smaps),
    Row::file("smaps_rollup", maps::smaps_rollup),
    Row::file("stat", status::stat),
    Row::file("statm", status::statm),
    Row::file("status", status::status),
    Row::directory(
        "task",
        &[],
        Some(Numbered {
            each: &THREAD,
            all: |_, subject| {
                Ok(numbers(subject, find(subject.pid)?.0.threads().iter().map(|thread| thread.id())))
            },
            find: |_, subject, number| {
                let pid = subject.pid_ns.kernel_id(number).map_err(|_| Errno::ENOENT)?;
                if find(pid)?.0.pid == find(subject.pid)?.0.pid {
                    Ok(Subject { pid, ..subject })
                } else {
                    Err(Errno::ENOENT)
                }
            },
        }),
    ),
    Row::stream("uid_map", |caller, subject, flags| Setup::open(caller, subject, flags, Some(IdKind::User)))
        .with_mode(0o644),
];

/// The process whose directory it is.
pub fn process_of(handle: &Handle) -> Option<Pid> {
    crate::fs::kernfs::subject_of(handle, &PROCESS).map(|subject| subject.pid)
}

/// What the mount of `subject` calls those of `ids` that it shows, in order.
fn numbers(subject: Subject, ids: impl Iterator<Item = Pid>) -> Vec<Pid> {
    let mut numbers: Vec<_> = ids.map(|id| subject.pid_ns.number(id)).filter(|&number| number != 0).collect();
    numbers.sort_unstable();
    numbers
}

/// `/proc/self`, or `thread-self`. It leads nowhere if the mount does not show the caller.
pub(super) fn own_directory(caller: &Context<'_>, subject: Subject, of_thread: bool) -> Result<Link> {
    let path = match [caller.party.pid, caller.party.thread].map(|id| subject.pid_ns.number(id)) {
        [0, _] => return Err(Errno::ENOENT),
        [process, thread] if of_thread => format!("{process}/task/{thread}"),
        [process, _] => format!("{process}"),
    };
    Ok(Link::Path(path.into()))
}

/// A thread's directory has no `task`, or the tree would have no bottom.
pub(super) fn is_shown(directory: &Row, row: &Row) -> bool {
    !(core::ptr::eq(directory, &THREAD) && row.name == "task")
}

pub(super) fn find(id: Pid) -> Result<(Arc<Process>, Arc<Thread>)> {
    let with_leader = |process: Arc<Process>| {
        (process.clone(), process.threads().first().cloned().unwrap_or_else(|| process.leader()))
    };
    table::thread(id).or_else(|| table::process(id).map(with_leader)).ok_or(Errno::ENOENT)
}

fn viewer<'a>(caller: &Context<'a>) -> Option<&'a Transaction> {
    caller.vfs_tx.map(|own| &*own.transaction)
}

fn is_traceable(caller: &Context<'_>, process: &Process, thread: &Thread) -> bool {
    let (acting, tx) = (&caller.credentials, viewer(caller));
    let is_allowed = |(_, own): table::Task| {
        let (ids, is_dumpable) = ([acting.uid, acting.gid], process.attributes.glance(tx).is_dumpable);
        own.credentials(tx).may_trace(ids, acting.capabilities, &thread.credentials(tx), is_dumpable)
    };
    process.pid == caller.party.pid
        || acting.has(Capabilities::SYS_PTRACE)
        || table::thread(caller.party.thread).is_some_and(is_allowed)
}

pub(super) fn may_trace(caller: &Context<'_>, subject: Subject) -> bool {
    find(subject.pid).is_ok_and(|(process, thread)| is_traceable(caller, &process, &thread))
}

/// As `find`, for what only the same user may see, and of a transaction's member only other members.
fn inspect(caller: &Context<'_>, subject: Subject) -> Result<(Arc<Process>, Arc<Thread>)> {
    let (process, thread) = find(subject.pid)?;
    let is_inside = |thread: &Arc<Thread>| !thread.is_in_other_than(viewer(caller));
    let may = process.pid == caller.party.pid
        || is_traceable(caller, &process, &thread) && process.threads().iter().all(is_inside);
    if may { Ok((process, thread)) } else { Err(Errno::EACCES) }
}

/// The user and group that its files belong to.
pub(super) fn owner(tx: Option<&Transaction>, pid: Pid) -> (u32, u32) {
    let credentials = (pid != 0).then(|| find(pid).ok()).flatten().map(|(_, thread)| thread.credentials(tx));
    credentials.map_or((0, 0), |credentials| (credentials.user.effective, credentials.group.effective))
}

fn direct(handle: &Handle) -> Link {
    Link::Direct(handle.clone())
}

fn strings(caller: &Caller, process: &Process, part: fn(ExecLayout) -> Range<u64>) -> Result<Vec<u8>> {
    let Some(space) = process.space() else { return Ok(Vec::new()) };
    let (Range { mut start, end }, mut bytes) = (part(space.exec_layout()), Vec::new());
    let _charge = caller.charge_for_call(end.saturating_sub(start) as usize)?;
    bytes.reserve_exact(end.saturating_sub(start) as usize);
    while let Some(page) = space.page_at(start).filter(|_| start < end) {
        let (before, len) = (bytes.len(), (PAGE - start % PAGE).min(end - start));
        bytes.resize(before + len as usize, 0);
        page.read((start % PAGE) as usize, &mut bytes[before..]);
        start += len;
    }
    Ok(bytes)
}
