//! The end of a thread, and with the last thread the end of a process.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_txn::Transaction;

use super::namespace::init;
use super::pid_map::{self, Change};
use super::signal::{Sender, SigInfo, Signal};
use super::table::{TABLE, Table};
use super::wait::{Event, WaitStatus};
use super::{Caller, ExitStatus, INIT, Pid, Process, Thread, cgroup, coredump, futex, pgrp, ptrace, reboot};
use crate::tx;

/// Has `thread` exit once its call returns. The last thread's status is the process's.
pub fn exit_thread(process: &Process, thread: &Thread, status: ExitStatus) {
    ptrace::note_exit_status(thread, status);
    if process.thread_count() == 1 {
        process.terminate(status);
    }
    thread.kill();
}

/// Leaves the caller as its process's only thread. False if it is killed first.
pub(super) fn kill_other_threads(caller: &Caller) -> bool {
    caller.process.with_threads(|threads| {
        // Under this lock, of two threads that try at once only one goes on.
        if !caller.thread.killed.load(SeqCst) {
            threads.iter().filter(|other| !Arc::ptr_eq(other, &caller.thread)).for_each(|other| other.kill());
        }
    });
    caller.process.wait_queue.wait(|| match () {
        _ if caller.is_dying() => Some(false),
        _ => (caller.process.thread_count() == 1).then_some(true),
    })
}

pub(super) fn do_exit(mut caller: Caller) {
    coredump::leave_remains(&mut caller);
    ptrace::before_exit(&mut caller);
    let membership = tx::exit_member(&mut caller);
    caller.sample_resident_size();
    futex::release_all(&caller);
    let (thread, process) = (caller.thread.clone(), caller.process.clone());
    // Its files close, and its memory is freed, before anybody hears of the exit.
    drop(caller);
    thread.runner.set_page_table(None);
    process.discard_signals_for(&thread);
    ptrace::thread_exited(&process, &thread);

    let table = TABLE.lock();
    pid_map::write(Change::RemoveThread(thread.id()));
    let mut threads = process.threads.lock();
    threads.live.retain(|other| !Arc::ptr_eq(other, &thread));
    threads.exited = threads.exited + thread.runner.usage();
    let is_last = threads.live.is_empty();
    drop((threads, table));
    cgroup::update(&process);
    futex::release_pi(&thread);

    if is_last {
        exit_process(&process, thread.transaction().as_deref());
    } else {
        process.wait_queue.wake_all();
    }
    thread.set_transaction(None);
    if let Some(transaction) = membership {
        transaction.remove(&thread);
    }
}

/// Its last thread has gone, from inside `tx`.
fn exit_process(process: &Process, tx: Option<&Transaction>) {
    let is_undone = tx.is_some_and(Transaction::is_aborted);
    process.terminate(if is_undone { ExitStatus::killed(Signal::KILL) } else { ExitStatus::exited(0) });
    let status = process.exit_status().unwrap_or(ExitStatus(0));
    if process.pid == INIT {
        log::error!("process 1 has exited with wait status {:#x}", status.0);
        reboot::power_off();
    }
    let space = process.space.lock().take();
    drop(space);
    process.timers.cancel_all();
    if process.is_init() {
        init::end_namespace(process, tx);
    }
    *process.uncounted_usage.lock() = process.usage() + process.children_usage();
    ptrace::process_exited(process, status);
    // No abort brings back a process that is older than the transaction, so all must hear of its exit.
    exit_notify(process, WaitStatus::Exited(status), tx.filter(|tx| process.is_created_in(tx)));
}

/// Makes a zombie of the process, gives its children to a reaper, and tells whom that concerns.
fn exit_notify(process: &Process, status: WaitStatus, origin: Option<&Transaction>) {
    let mut table = TABLE.lock();
    let Some(entry) = table.processes.get_mut(&process.pid) else { return };
    entry.event = Some(Event::after(entry.event, status));
    process.has_ended.store(true, SeqCst);
    let children = core::mem::take(&mut entry.children);
    let orphans = children.iter().filter_map(|pid| table.processes.get(pid));
    let orphans: Vec<_> =
        orphans.map(|orphan| (orphan.process.clone(), orphan.event.filter(|_| orphan.is_zombie()))).collect();
    let reaper = (!children.is_empty()).then(|| find_reaper(&table, process, origin));
    let reaper = reaper.and_then(|pid| table.processes.get_mut(&pid)).map(|reaper| {
        orphans.iter().for_each(|(orphan, _)| orphan.parent.store(reaper.process.pid, Relaxed));
        reaper.children.extend(children);
        reaper.process.clone()
    });
    let parent = table.processes.get(&process.parent()).map(|parent| parent.process.clone());
    let signal = parent.as_ref().and_then(|parent| exit_signal(process, parent, origin));
    if signal == Some(Signal::CHLD)
        && parent.as_ref().is_some_and(|parent| parent.signals.wants_no_zombies(origin))
    {
        table.remove(process.pid);
    }
    if reaper.as_ref().is_some_and(|reaper| reaper.signals.wants_no_zombies(origin)) {
        for (zombie, _) in orphans.iter().filter(|(_, exit)| exit.is_some()) {
            table.remove(zombie.pid);
        }
    }
    drop(table);

    init::note_exit(process);
    pgrp::note_exit(process, parent.as_deref(), orphans.iter().map(|(orphan, _)| &**orphan), origin);
    for (orphan, exit) in orphans {
        match exit.zip(reaper.as_ref()) {
            Some((exit, reaper)) => exit.status.tell(reaper, &orphan, Some(Signal::CHLD), origin),
            None => send_parent_death_signal(process, &orphan, origin),
        }
    }
    if let Some(parent) = parent {
        status.tell(&parent, process, signal, origin);
    }
    process.has_told_parent.store(true, SeqCst);
    process.wait_queue.wake_all();
}

/// Who adopts the children of `process`: the nearest subreaper above it in its namespace, or else process 1 of that.
fn find_reaper(table: &Table, process: &Process, origin: Option<&Transaction>) -> Pid {
    let parent_of = |child: &Process| table.processes.get(&child.parent()).map(|entry| &*entry.process);
    let ancestors = core::iter::successors(parent_of(process), |child| parent_of(child));
    let mut ancestors = ancestors.take_while(|it| it.pid_view() == process.pid_view());
    ancestors
        .find(|it| it.attributes.peek(origin, |own| own.is_subreaper))
        .map_or_else(|| table.init_for(process), |it| it.pid)
}

/// A parent that has run `execve` since, even in an open transaction, did not ask for the child's own signal,
/// and may be another user's program.
fn exit_signal(child: &Process, parent: &Process, origin: Option<&Transaction>) -> Option<Signal> {
    let has_asked = |tx: Option<&Transaction>| parent.attributes.glance(tx).exec_id == child.first_parent.1;
    match child.exit_signal(origin) {
        Some(Signal::CHLD) => Some(Signal::CHLD),
        own if has_asked(origin) && has_asked(parent.transaction().as_deref()) => own,
        _ => Some(Signal::CHLD),
    }
}

/// One that the orphan has asked for in an open transaction is sent inside that, so an abort drops it.
fn send_parent_death_signal(parent: &Process, orphan: &Arc<Process>, origin: Option<&Transaction>) {
    let asked_in = |tx| Some((orphan.attributes.glance(tx).parent_death_signal?, tx));
    let own = orphan.transaction();
    if let Some((signal, tx)) = asked_in(origin).or_else(|| asked_in(Some(own.as_deref()?)))
        && Sender::new(parent, &parent.leader(), origin).may_signal(tx, orphan, None, Some(signal))
    {
        orphan.notify(SigInfo::from_kernel(signal), tx);
    }
}
