//! A process's `stat`, `statm`, `status` and `limits`.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Capabilities;
use escrow_fs_api::Device;
use escrow_hal::{cpu, numa};
use escrow_txn::Transaction;

use super::find;
use crate::fs::kernfs::{Subject, bitmap, line};
use crate::mm::PAGE;
use crate::process::namespace::IdKind;
use crate::process::priority::Scheduling;
use crate::process::signal::SigAction;
use crate::process::{Caller, Ids, Process, Resource, Rlimit, Thread};
use crate::time::clock::NANOS_PER_TICK;
use crate::{Result, tty};

fn usage(process: &Process) -> (u64, usize) {
    process.space().map_or((0, 0), |space| space.usage())
}

pub(super) fn statm(_: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let process = find(subject.pid)?.0;
    let ((bytes, resident), sizes) =
        (usage(&process), process.space().map(|space| space.sizes()).unwrap_or_default());
    let [size, code, data] = [bytes, sizes.code, sizes.data + sizes.stack].map(|bytes| bytes / PAGE);
    line(format_args!("{size} {resident} 0 {code} 0 {data} 0"))
}

/// A leader that has exited shows as a zombie, with the details of a `thread` that lives on.
fn state(subject: Subject, process: &Process, thread: &Thread) -> &'static str {
    match () {
        _ if process.thread_count() == 0 || thread.id() != subject.pid => "Z (zombie)",
        _ if thread.is_stopped_by_tracer() => "t (tracing stop)",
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
        process.signals.pending_for_only(tx, thread).0,
        thread.mask().0,
        set(SigAction::is_ignore),
        set(SigAction::is_handler),
    ]
}

pub(super) fn stat(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let (process, thread) = find(subject.pid)?;
    let (bytes, resident) = usage(&process);
    let own = if subject.pid == process.pid { process.usage() } else { thread.runner.usage() };
    let children = process.children_usage();
    let [user, system, children_user, children_system, started] =
        [own.user, own.system, children.user, children.system, process.started]
            .map(|nanos| nanos / NANOS_PER_TICK);
    let [pending, blocked, ignored, caught] =
        signal_sets(caller.tx(), &process, &thread).map(|set| set & 0x7fff_ffff);
    let (Scheduling { policy, priority, nice, .. }, name) =
        (thread.scheduling(caller.tx()), thread.comm.glance(caller.tx()));
    let control = tty::job_control::of_process(&process, process.leader().transaction().as_deref());
    let (terminal, foreground) = control.map_or((0, -1), |control| {
        let Device { major, minor } = control.tty.device;
        (
            minor & 0xff | major << 8 | (minor & !0xff) << 12,
            i64::from(subject.pid_ns.number(control.foreground)),
        )
    });
    let family = format!(
        ") {} {} {} {} {terminal} {foreground} 0 {} {} 0 0 ",
        &state(subject, &process, &thread)[..1],
        subject.pid_ns.number(process.parent()),
        subject.pid_ns.number(process.group(caller.tx())),
        subject.pid_ns.number(process.session(caller.tx())),
        own.faults,
        children.faults
    );
    let use_of_machine = format!(
        "{user} {system} {children_user} {children_system} {} {nice} {} 0 {started} {bytes} {resident} {} ",
        if priority == 0 { 20 + nice } else { -1 - priority as i8 },
        process.thread_count(),
        u64::MAX
    );
    let rest = format!(
        "0 0 0 0 0 {pending} {blocked} {ignored} {caught} 0 0 0 17 {} {priority} {}{}\n",
        thread.runner.last_cpu(),
        policy as u32,
        " 0".repeat(11)
    );
    Ok([
        format!("{} (", subject.pid_ns.number(subject.pid)).as_bytes(),
        name.as_bytes(),
        (family + &use_of_machine + &rest).as_bytes(),
    ]
    .concat())
}

pub(super) fn status(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let (process, thread) = find(subject.pid)?;
    let (credentials, name, (bytes, resident)) =
        (thread.credentials(caller.tx()), thread.comm.glance(caller.tx()), usage(&process));
    // Up to eleven bytes for each group, in a text that is copied as it is put together.
    let _charge = caller.charge_for_call(credentials.groups.len() * 48)?;
    let ids = |kind, Ids { real, effective, saved, fs }| {
        [real, effective, saved, fs]
            .map(|id| format!("{}", caller.credentials.user_ns.id_to_user(kind, id)))
            .join("\t")
    };
    let number = |pid| format!("{}", subject.pid_ns.number(pid));
    let [pending, blocked, ignored, caught] =
        signal_sets(caller.tx(), &process, &thread).map(|set| format!("{set:016x}"));
    let (sets, bits) = (credentials.capabilities, |set: Capabilities| format!("{:016x}", set.bits()));
    let (sizes, shared) = (
        process.space().map(|space| space.sizes()).unwrap_or_default(),
        process.signals.pending_for_any(caller.tx()),
    );
    let (kilobytes, turns) = (|bytes: u64| format!("{:>8} kB", bytes >> 10), thread.runner.usage());
    let (cpus, nodes) = (thread.affinity(caller.tx()), bitmap::first(numa::count()));
    let rows: [(&str, String); _] = [
        ("Name", format!("{}", name.as_bytes().escape_ascii())),
        ("Umask", format!("{:04o}", thread.fs(caller.tx()).map_or(0, |place| place.umask))),
        ("State", state(subject, &process, &thread).into()),
        ("Tgid", number(process.pid)),
        ("Pid", number(subject.pid)),
        ("PPid", number(process.parent())),
        ("TracerPid", format!("{}", thread.tracer().map_or(0, |pid| subject.pid_ns.number(pid)))),
        ("Uid", ids(IdKind::User, credentials.user)),
        ("Gid", ids(IdKind::Group, credentials.group)),
        (
            "Groups",
            credentials.groups.iter().map(|&group| format!("{} ", caller.gid_to_user(group))).collect(),
        ),
        ("NStgid", process.pid_ns().list_numbers(subject.pid_ns, process.pid)),
        ("NSpid", process.pid_ns().list_numbers(subject.pid_ns, subject.pid)),
        ("NSpgid", process.pid_ns().list_numbers(subject.pid_ns, process.group(caller.tx()))),
        ("NSsid", process.pid_ns().list_numbers(subject.pid_ns, process.session(caller.tx()))),
        ("VmSize", kilobytes(bytes)),
        ("VmLck", kilobytes(sizes.locked)),
        ("VmRSS", kilobytes(resident as u64 * PAGE)),
        ("VmData", kilobytes(sizes.data)),
        ("VmStk", kilobytes(sizes.stack)),
        ("VmExe", kilobytes(sizes.code)),
        ("VmSwap", kilobytes(0)),
        ("Threads", format!("{}", process.thread_count())),
        ("SigPnd", pending),
        ("ShdPnd", format!("{:016x}", shared.0)),
        ("SigBlk", blocked),
        ("SigIgn", ignored),
        ("SigCgt", caught),
        ("CapInh", bits(sets.inheritable)),
        ("CapPrm", bits(sets.permitted)),
        ("CapEff", bits(sets.effective)),
        ("CapBnd", bits(sets.bounding)),
        ("CapAmb", bits(sets.ambient)),
        (
            "NoNewPrivs",
            format!(
                "{}",
                u8::from(credentials.no_new_privileges || thread.seccomp().forbids_new_privileges())
            ),
        ),
        ("Seccomp", format!("{}", thread.seccomp().number())),
        ("Seccomp_filters", format!("{}", thread.seccomp().filter_count())),
        ("Cpus_allowed", bitmap::mask(cpus, cpu::count())),
        ("Cpus_allowed_list", bitmap::list(cpus)),
        ("Mems_allowed", bitmap::mask(nodes, 32)),
        ("Mems_allowed_list", bitmap::list(nodes)),
        ("voluntary_ctxt_switches", format!("{}", turns.sleeps)),
        ("nonvoluntary_ctxt_switches", format!("{}", turns.preemptions)),
    ];
    Ok(rows.map(|(name, value)| format!("{name}:\t{value}\n")).concat().into())
}

pub(super) fn limits(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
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
