//! What a parent hears of its children, and waiting for it.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::index::{self, Change};
use super::table::{Entry, TABLE};
use super::{Awaits, Caller, ExitStatus, INIT, Pid, Process};
use crate::process::signal::{Info, RESTART_IF_ASKED, Sender, Signal};
use crate::{Result, tty};

#[derive(Clone, Copy)]
pub enum News {
    Exited(ExitStatus),
    Stopped(Signal),
    Continued,
}

#[derive(Clone, Copy)]
pub enum Which {
    Any,
    Process(Pid),
    Group(Pid),
}

impl News {
    /// As `wait4` gives it.
    pub fn status(self) -> u32 {
        match self {
            Self::Exited(status) => status.0,
            Self::Stopped(signal) => signal.number() << 8 | 0x7f,
            Self::Continued => 0xffff,
        }
    }

    pub fn info(self, signal: Signal, child: &Process) -> Info {
        let (code, status) = match self {
            Self::Exited(ExitStatus(status)) if status & 0x7f == 0 => (linux::CLD_EXITED, status >> 8),
            Self::Exited(ExitStatus(signal)) => (linux::CLD_KILLED, signal),
            Self::Stopped(signal) => (linux::CLD_STOPPED, signal.number()),
            Self::Continued => (linux::CLD_CONTINUED, linux::SIGCONT),
        };
        Info::from_process(signal, code as i32, child.pid, child.leader().credentials().user.real)
            .with_value(status.into())
    }

    /// The option of `waitid` that asks for it.
    fn option(self) -> u32 {
        match self {
            Self::Exited(_) => linux::WEXITED,
            Self::Stopped(_) => linux::WSTOPPED,
            Self::Continued => linux::WCONTINUED,
        }
    }
}

/// Tells the parent that `child` has stopped or continued.
pub fn report(child: &Process, news: News, origin: u64) {
    let mut table = TABLE.lock();
    let Some(entry) = table.processes.get_mut(&child.pid).filter(|entry| !entry.is_zombie()) else { return };
    entry.news = Some(news);
    let Some(parent) = table.processes.get(&child.parent()).map(|parent| parent.process.clone()) else {
        return;
    };
    drop(table);
    if parent.signals.action(Signal::CHLD).flags & u64::from(linux::SA_NOCLDSTOP) == 0 {
        parent.notify(news.info(Signal::CHLD, child), origin);
    }
    parent.family_events.wake_all();
}

/// Makes a zombie of a process whose last thread has gone, and gives its children to process 1.
pub(super) fn retire(process: &Process, status: ExitStatus, origin: u64) {
    let mut table = TABLE.lock();
    let Some(entry) = table.processes.get_mut(&process.pid) else { return };
    entry.news = Some(News::Exited(status));
    let children = core::mem::take(&mut entry.children);
    let mut orphans = Vec::new();
    for pid in &children {
        if let Some(orphan) = table.processes.get_mut(pid) {
            orphan.process.parent.store(INIT, Relaxed);
            orphans.push((orphan.process.clone(), orphan.news.filter(|_| orphan.is_zombie())));
        }
    }
    let init = table.processes.get_mut(&INIT).map(|init| {
        init.children.extend(children);
        init.process.clone()
    });
    let parent = table.processes.get(&process.parent()).map(|parent| parent.process.clone());
    // A parent that has run `exec` since did not ask for the signal, and may be another user's program.
    let has_asked = |parent: &Arc<Process>| parent.settings.lock().exec_id == process.first_parent.1;
    let exit_signal =
        if parent.as_ref().is_some_and(has_asked) { process.exit_signal() } else { Some(Signal::CHLD) };
    if exit_signal == Some(Signal::CHLD)
        && parent.as_ref().is_some_and(|parent| parent.signals.wants_no_zombies())
    {
        table.remove(process.pid);
    }
    drop(table);

    tty::note_exit(process, parent.as_deref(), orphans.iter().map(|(orphan, _)| &**orphan), origin);
    for (orphan, news) in orphans {
        let death_signal = orphan.settings.lock().parent_death_signal;
        match (news, &init, death_signal) {
            (Some(news), Some(init), _) => tell(init, &orphan, news, Some(Signal::CHLD), origin),
            (None, _, Some(signal))
                if Sender::of(process, &process.leader()).may_signal(&orphan, None, Some(signal)) =>
            {
                orphan.notify(Info::from_kernel(signal), origin)
            }
            _ => {}
        }
    }
    if let Some(parent) = parent {
        tell(&parent, process, News::Exited(status), exit_signal, origin);
    }
}

fn tell(parent: &Process, child: &Process, news: News, signal: Option<Signal>, origin: u64) {
    if let Some(signal) = signal {
        parent.notify(news.info(signal, child), origin);
    }
    parent.family_events.wake_all();
}

/// Forgets the processes that an aborted transaction made. They have all exited.
pub fn forget_born_in(transaction: u64) {
    let mut table = TABLE.lock();
    let born = table.processes.values().filter(|entry| entry.process.born_in == transaction);
    for pid in born.map(|entry| entry.process.pid).collect::<Vec<_>>() {
        table.remove(pid);
    }
}

pub fn of(pid: Pid) -> Vec<Pid> {
    TABLE.lock().processes.get(&pid).map(|entry| entry.children.clone()).unwrap_or_default()
}

impl Caller {
    /// `options` are those of `waitid`. `None` if there is no news and the caller will not wait.
    pub fn wait_for_child(&self, which: Which, options: u32) -> Result<Option<(Arc<Process>, News)>> {
        let _awaiting = self.awaiting(Awaits::Children);
        let look = || match self.take_news(which, options) {
            Ok(None) if options & linux::WNOHANG == 0 => None,
            outcome => Some(outcome),
        };
        self.wait(&self.process.family_events, None, look).map_err(|_| RESTART_IF_ASKED)?
    }

    fn take_news(&self, which: Which, options: u32) -> Result<Option<(Arc<Process>, News)>> {
        let is_wanted = |child: &&Entry| {
            let is_clone = child.process.exit_signal() != Some(Signal::CHLD);
            let is_named = match which {
                Which::Any => true,
                Which::Process(pid) => child.process.pid == pid,
                Which::Group(group) => child.process.group() == group,
            };
            is_named
                && !child.is_reaped
                && (options & linux::__WALL != 0 || is_clone == (options & linux::__WCLONE != 0))
        };
        let mut table = TABLE.lock();
        let own = table.processes.get(&self.process.pid).ok_or(Errno::ECHILD)?;
        let mut wanted =
            own.children.iter().filter_map(|pid| table.processes.get(pid)).filter(is_wanted).peekable();
        wanted.peek().ok_or(Errno::ECHILD)?;
        let asked_for = |child: &Entry| child.news.filter(|news| options & news.option() != 0);
        let Some((child, news)) = wanted.find_map(|child| Some((child.process.clone(), asked_for(child)?)))
        else {
            return Ok(None);
        };
        if options & linux::WNOWAIT != 0 {
            return Ok(Some((child, news)));
        }
        let transaction = self.transaction_to_undo(child.born_in);
        if let Some(transaction) = transaction {
            let pid = child.pid;
            transaction.at_end(move |committed| settle_news(pid, news, committed))?;
        }
        match (news, table.processes.get_mut(&child.pid)) {
            (News::Exited(_), entry) => {
                self.process
                    .children_nanos
                    .fetch_add(child.cpu_nanos() + child.children_cpu_nanos(), Relaxed);
                match entry.filter(|_| transaction.is_some()) {
                    Some(entry) => {
                        entry.is_reaped = true;
                        index::write(Change::RemoveProcess(child.pid));
                    }
                    None => table.remove(child.pid),
                }
            }
            (_, Some(entry)) => entry.news = None,
            (_, None) => {}
        }
        Ok(Some((child, news)))
    }
}

/// Ends a transaction's hold on the news of a child from outside it.
fn settle_news(pid: Pid, news: News, committed: bool) {
    let mut table = TABLE.lock();
    match table.processes.get_mut(&pid) {
        Some(entry) if !committed => {
            (entry.is_reaped, entry.news) = (false, entry.news.or(Some(news)));
            index::write(Change::RestoreProcess(entry.process.clone()));
            let parent = entry.process.parent();
            table.processes.get(&parent).inspect(|parent| parent.process.family_events.wake_all());
        }
        Some(entry) if entry.is_reaped => table.remove(pid),
        _ => {}
    }
}
