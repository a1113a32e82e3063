//! `/proc/PID`.

mod fd;
mod maps;
mod ns;
mod status;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_txn::Transaction;
use escrow_vfs::{Context, Handle, Link};

use super::{Numbered, Row, Subject, mounts};
use crate::Result;
use crate::mm::{ExecLayout, PAGE};
use crate::process::{Caller, Pid, Process, Thread, table};

pub(super) const ALL: Numbered = Numbered {
    each: &PROCESS,
    all: |caller, _| {
        let present = table::processes_where(|process| !process.is_reaped(viewer(caller)));
        Ok(present.iter().map(|process| process.pid).collect())
    },
    find: |caller, _, pid| {
        table::find(viewer(caller), pid).map(|_| Subject { pid, number: 0 }).ok_or(Errno::ENOENT)
    },
};

static PROCESS: Row = Row::directory("", ROWS, None);
static THREAD: Row = Row::directory("", ROWS, None);

static ROWS: &[Row] = &[
    Row::file("cgroup", |caller, subject| Ok(crate::fs::cgroupfs::of_process(caller, &find(subject.pid)?.0))),
    Row::file("cmdline", |caller, subject| {
        strings(caller, &find(subject.pid)?.0, |exec_layout| exec_layout.arguments)
    }),
    Row::file("comm", |caller, subject| {
        Ok([find(subject.pid)?.1.comm.glance(caller.tx()).as_bytes(), b"\n"].concat())
    }),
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
    Row::file("limits", status::limits),
    Row::file("maps", maps::maps),
    Row::stream("mountinfo", mounts::mount_info),
    Row::stream("mounts", mounts::mounts),
    Row::directory("net", &super::net::ROWS, None),
    Row::directory("ns", ns::ROWS, None),
    Row::link("root", |caller, subject| {
        Ok(direct(&inspect(caller, subject)?.1.fs(viewer(caller)).ok_or(Errno::ENOENT)?.root))
    }),
    Row::file("stat", status::stat),
    Row::file("statm", status::statm),
    Row::file("status", status::status),
    Row::directory(
        "task",
        &[],
        Some(Numbered {
            each: &THREAD,
            all: |_, subject| {
                let mut ids: Vec<_> =
                    find(subject.pid)?.0.threads().iter().map(|thread| thread.id()).collect();
                ids.sort_unstable();
                Ok(ids)
            },
            find: |_, subject, pid| {
                if find(pid)?.0.pid == find(subject.pid)?.0.pid {
                    Ok(Subject { pid, number: 0 })
                } else {
                    Err(Errno::ENOENT)
                }
            },
        }),
    ),
];

/// The process whose directory it is.
pub fn process_of(handle: &Handle) -> Option<Pid> {
    crate::fs::kernfs::subject_of(handle, &PROCESS).map(|subject| subject.pid)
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
    let (own, theirs) = (&caller.credentials, thread.credentials(viewer(caller)));
    let is_same_user = theirs.user.are_all(own.uid)
        && theirs.group.are_all(own.gid)
        && own.has(theirs.capabilities.permitted)
        && process.attributes.glance(viewer(caller)).is_dumpable;
    process.pid == caller.party.pid || own.has(Capabilities::SYS_PTRACE) || is_same_user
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
pub(super) fn owner(pid: Pid) -> (u32, u32) {
    let credentials =
        (pid != 0).then(|| find(pid).ok()).flatten().map(|(_, thread)| thread.credentials(None));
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
