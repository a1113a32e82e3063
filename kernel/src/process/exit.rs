//! The end of a thread, and with the last thread the end of a process.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use super::index::{self, Change};
use super::table::TABLE;
use super::{Caller, ExitStatus, INIT, children};
use crate::process::futex;
use crate::process::signal::Signal;

impl Caller {
    /// Has this thread exit once the call returns. The last thread's status is the process's.
    pub fn exit_thread(&self, status: ExitStatus) {
        if self.process.thread_count() == 1 {
            self.process.terminate(status);
        }
        self.thread.kill();
    }

    /// Leaves the caller as its process's only thread. False if it is killed first.
    pub fn end_other_threads(&self) -> bool {
        self.process.with_threads(|threads| {
            // Under this lock, of two threads that try at once only one goes on.
            if !self.thread.killed.load(SeqCst) {
                threads
                    .iter()
                    .filter(|other| !Arc::ptr_eq(other, &self.thread))
                    .for_each(|other| other.kill());
            }
        });
        self.process.family_events.wait(|| match () {
            _ if self.is_dying() => Some(false),
            _ => (self.process.thread_count() == 1).then_some(true),
        })
    }

    pub(super) fn exit(mut self) {
        let membership = self.end_membership();
        futex::release_all(&self);
        let (thread, process) = (self.thread.clone(), self.process.clone());
        // Its files close, and its memory is freed, before anybody hears of the exit.
        drop(self);
        thread.runner.set_page_table(None);
        process.signals.forget_thread(&thread);

        let table = TABLE.lock();
        index::write(Change::RemoveThread(thread.id()));
        let mut threads = process.threads.lock();
        threads.live.retain(|other| !Arc::ptr_eq(other, &thread));
        threads.departed_nanos += thread.runner.cpu_nanos();
        let is_last = threads.live.is_empty();
        drop((threads, table));

        if is_last {
            let origin = membership.as_ref().map_or(0, |transaction| transaction.id());
            let is_undone = membership.as_ref().is_some_and(|transaction| transaction.is_aborted());
            process.terminate(if is_undone {
                ExitStatus::killed(Signal::KILL)
            } else {
                ExitStatus::exited(0)
            });
            let status = process.exit_status().unwrap_or(ExitStatus(0));
            if process.pid == INIT {
                log::error!("process 1 has exited with wait status {:#x}", status.0);
                super::reboot::power_off();
            }
            let space = process.space.lock().take();
            let alarm = core::mem::take(&mut *process.alarm.lock());
            let timers = core::mem::take(&mut *process.timers.lock());
            drop((space, alarm, timers));
            children::retire(&process, status, if process.born_in == origin { origin } else { 0 });
        } else {
            process.family_events.wake_all();
        }
        if let Some(transaction) = membership {
            transaction.remove(&thread);
        }
    }
}
