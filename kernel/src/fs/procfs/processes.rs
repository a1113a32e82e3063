//! `/proc/PID`.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Device;
use escrow_txn::Transaction;
use escrow_vfs::{Context, Handle, Link};

use super::{Numbered, Row, Subject, line, mounts};
use crate::file::{Fd, FdTable};
use crate::fs::nsfs::NamespaceFile;
use crate::mm::{AddressSpace, Backing, ExecLayout, PAGE};
use crate::process::signal::SigAction;
use crate::process::{Caller, Ids, Pid, Process, Resource, Rlimit, Thread, table};
use crate::time::clock::NANOS_PER_TICK;
use crate::{Result, tty};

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

static PROCESS: Row = Row::directory("", &ROWS, None);
static THREAD: Row = Row::directory("", &ROWS, None);
static DESCRIPTOR: Row = Row::link("", |caller, subject| {
    Ok(direct(
        &descriptors(caller, subject)?
            .get(|| viewer(caller), subject.number as Fd)
            .map_err(|_| Errno::ENOENT)?
            .handle,
    ))
});

static NAMESPACES: [Row; 1] = [Row::link("mnt", |caller, subject| {
    let fs = inspect(caller, subject)?.1.fs(viewer(caller)).ok_or(Errno::ENOENT)?;
    Ok(Link::Direct(NamespaceFile(fs.namespace.clone()).into_handle()))
})];

static ROWS: [Row; 16] = [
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
    Row::directory(
        "fd",
        &[],
        Some(Numbered {
            each: &DESCRIPTOR,
            all: |caller, subject| {
                Ok(descriptors(caller, subject)?
                    .open_within(viewer(caller), 0..=u32::MAX)
                    .into_iter()
                    .map(|fd| fd as u32)
                    .collect())
            },
            find: |caller, subject, number| {
                descriptors(caller, subject)?
                    .get(|| viewer(caller), number as Fd)
                    .map(|_| Subject { number, ..subject })
                    .map_err(|_| Errno::ENOENT)
            },
        }),
    ),
    Row::file("limits", limits),
    Row::file("maps", maps),
    Row::file("mountinfo", mounts::mount_info),
    Row::file("mounts", mounts::mounts),
    Row::directory("ns", &NAMESPACES, None),
    Row::link("root", |caller, subject| {
        Ok(direct(&inspect(caller, subject)?.1.fs(viewer(caller)).ok_or(Errno::ENOENT)?.root))
    }),
    Row::file("stat", stat),
    Row::file("statm", |_, subject| {
        let (bytes, resident) = usage(&find(subject.pid)?.0);
        line(format_args!("{} {resident} 0 0 0 0 0", bytes / PAGE))
    }),
    Row::file("status", status),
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

fn descriptors(caller: &Context<'_>, subject: Subject) -> Result<Arc<FdTable>> {
    inspect(caller, subject)?.1.files().ok_or(Errno::ENOENT)
}

fn direct(handle: &Handle) -> Link {
    Link::Direct(handle.clone())
}

fn usage(process: &Process) -> (u64, usize) {
    process.space().map_or((0, 0), |space| space.usage())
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

fn state(process: &Process, thread: &Thread) -> &'static str {
    match () {
        _ if process.thread_count() == 0 => "Z (zombie)",
        _ if process.signals.is_stopped() => "T (stopped)",
        _ if thread.runner.is_asleep() => "S (sleeping)",
        _ => "R (running)",
    }
}

/// The sets of signals that are pending, blocked, ignored and caught.
fn signal_sets(tx: Option<&Transaction>, process: &Process, thread: &Arc<Thread>) -> [u64; 4] {
    let actions = process.signals.actions(tx);
    let set = |test: fn(&SigAction) -> bool| {
        actions.iter().rev().fold(0, |set, action| set << 1 | u64::from(test(action)))
    };
    [
        process.signals.pending(tx, thread).0,
        thread.mask().0,
        set(SigAction::is_ignore),
        set(SigAction::is_handler),
    ]
}

fn stat(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let (process, thread) = find(subject.pid)?;
    let (bytes, resident) = usage(&process);
    let [time, children, started] = [process.cpu_nanos(), process.children_cpu_nanos(), process.started]
        .map(|nanos| nanos / NANOS_PER_TICK);
    let [pending, blocked, ignored, caught] =
        signal_sets(caller.tx(), &process, &thread).map(|set| set & 0x7fff_ffff);
    let (nice, name) = (thread.nice(caller.tx()), thread.comm.glance(caller.tx()));
    let control = tty::job_control::of_process(&process, process.leader().transaction().as_deref());
    let (terminal, foreground) = control.map_or((0, -1), |control| {
        let Device { major, minor } = control.tty.device;
        (minor & 0xff | major << 8 | (minor & !0xff) << 12, i64::from(control.foreground))
    });
    let family = format!(
        ") {} {} {} {} {terminal} {foreground} 0 0 0 0 0 ",
        &state(&process, &thread)[..1],
        process.parent(),
        process.group(caller.tx()),
        process.session(caller.tx())
    );
    let use_of_machine = format!(
        "{time} 0 {children} 0 {} {nice} {} 0 {started} {bytes} {resident} {} ",
        20 + nice,
        process.thread_count(),
        u64::MAX
    );
    let rest = format!(
        "0 0 0 0 0 {pending} {blocked} {ignored} {caught} 0 0 0 17 {}{}\n",
        thread.runner.last_cpu(),
        " 0".repeat(13)
    );
    Ok([
        format!("{} (", subject.pid).as_bytes(),
        name.as_bytes(),
        (family + &use_of_machine + &rest).as_bytes(),
    ]
    .concat())
}

fn status(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let (process, thread) = find(subject.pid)?;
    let (credentials, name, (bytes, resident)) =
        (thread.credentials(caller.tx()), thread.comm.glance(caller.tx()), usage(&process));
    // Up to eleven bytes for each group, in a text that is copied as it is put together.
    let _charge = caller.charge_for_call(credentials.groups.len() * 48)?;
    let ids = |Ids { real, effective, saved, fs }| format!("{real}\t{effective}\t{saved}\t{fs}");
    let [pending, blocked, ignored, caught] =
        signal_sets(caller.tx(), &process, &thread).map(|set| format!("{set:016x}"));
    let (sets, bits) = (credentials.capabilities, |set: Capabilities| format!("{:016x}", set.bits()));
    let rows: [(&str, String); _] = [
        ("Name", format!("{}", name.as_bytes().escape_ascii())),
        ("Umask", format!("{:04o}", thread.fs(caller.tx()).map_or(0, |place| place.umask))),
        ("State", state(&process, &thread).into()),
        ("Tgid", format!("{}", process.pid)),
        ("Pid", format!("{}", subject.pid)),
        ("PPid", format!("{}", process.parent())),
        ("TracerPid", "0".into()),
        ("Uid", ids(credentials.user)),
        ("Gid", ids(credentials.group)),
        ("Groups", credentials.groups.iter().map(|group| format!("{group} ")).collect()),
        ("VmSize", format!("{:>8} kB", bytes >> 10)),
        ("VmRSS", format!("{:>8} kB", resident * 4)),
        ("Threads", format!("{}", process.thread_count())),
        ("SigPnd", pending),
        ("SigBlk", blocked),
        ("SigIgn", ignored),
        ("SigCgt", caught),
        ("CapInh", bits(sets.inheritable)),
        ("CapPrm", bits(sets.permitted)),
        ("CapEff", bits(sets.effective)),
        ("CapBnd", bits(sets.bounding)),
        ("CapAmb", bits(sets.ambient)),
        ("NoNewPrivs", format!("{}", u8::from(credentials.no_new_privileges))),
        ("Cpus_allowed", format!("{:x}", thread.affinity(caller.tx()))),
    ];
    Ok(rows.map(|(name, value)| format!("{name}:\t{value}\n")).concat().into())
}

fn limits(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    const NAMES: &str = "cpu time:seconds,file size:bytes,data size:bytes,stack size:bytes,core file size:bytes,\
        resident set:bytes,processes:processes,open files:files,locked memory:bytes,address space:bytes,\
        file locks:locks,pending signals:signals,msgqueue size:bytes,nice priority:,realtime priority:,\
        realtime timeout:us";
    let row = |name: &str, soft: &str, hard: &str, unit: &str| {
        format!("{name:<25} {soft:<20} {hard:<20} {unit:<10}\n")
    };
    let (process, mut text) = (find(subject.pid)?.0, row("Limit", "Soft Limit", "Hard Limit", "Units"));
    for (number, (name, unit)) in (0..).zip(NAMES.split(',').filter_map(|both| both.split_once(':'))) {
        let Rlimit { soft, hard } = process.limits.glance(caller.tx(), Resource::new(number)?);
        let [soft, hard] = [soft, hard]
            .map(|value| if value == Rlimit::INFINITY { "unlimited".into() } else { format!("{value}") });
        text += &row(&format!("Max {name}"), &soft, &hard, unit);
    }
    Ok(text.into())
}

fn maps(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let space: Option<Arc<AddressSpace>> = inspect(&caller.context(), subject)?.0.space();
    let (ExecLayout { heap, mappings_top, .. }, vmas) =
        space.map(|space| (space.exec_layout(), space.vmas())).unwrap_or_default();
    let _charge = caller.charge_for_call(size_of_val(&vmas[..]))?;
    let lines = vmas.into_iter().map(|(start, vma)| {
        let rights = [(vma.access.read, 'r'), (vma.access.write, 'w'), (vma.access.execute, 'x')];
        let rights: String = rights.into_iter().map(|(has, letter)| if has { letter } else { '-' }).collect();
        let (offset, device, ino) =
            vma.file().map(|file| (vma.first_page * PAGE, file.sb.device, file.ino)).unwrap_or_default();
        let name = match (vma.file(), &vma.backing) {
            (Some(file), _) => caller.context().display_name(file)?,
            (_, Backing::Vdso) => b"[vdso]".into(),
            (_, Backing::Stack) if vma.end > mappings_top => b"[stack]".into(),
            _ if start < heap.end && heap.start < vma.end => b"[heap]".into(),
            _ => Vec::new(),
        };
        let sharing = if vma.is_shared() { 's' } else { 'p' };
        let fields = format!(
            "{start:08x}-{:08x} {rights}{sharing} {offset:08x} {:02x}:{:02x} {ino} ",
            vma.end, device.major, device.minor
        );
        let mut text = format!("{fields:<width$}", width = if name.is_empty() { 0 } else { 73 }).into_bytes();
        text.extend(name.split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\\012"[..]));
        text.push(b'\n');
        Ok(text)
    });
    super::concat(caller, lines)
}
