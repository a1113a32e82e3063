//! `O_ASYNC` and `F_SETOWN`: a file signals its owner when it has input, or room again.
//!
//! A file's news comes under its locks, so one thread, started on first use, looks at the files and sends the signals.
//! The settings are versioned. Those that an open transaction has made signal only its members.

use alloc::collections::VecDeque;
use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU16};

use escrow_abi::Errno;
use escrow_sync::{Once, SpinLock, WaitQueue, cond_resched};
use escrow_txn::{Transaction, Var};
use linux_raw_sys::general as linux;

use super::{Fd, OpenFile, Ready};
use crate::mm::no_memory;
use crate::mm::quota::Charge;
use crate::process::signal::{Sender, SigInfo, Signal};
use crate::process::{Caller, Pid, pgrp, table};
use crate::{Result, sched, system};

const FASYNC_BYTES: usize = 512;

static DUE: SpinLock<VecDeque<Arc<Fasync>>> = SpinLock::new(VecDeque::new());
static SIGNALLER: WaitQueue = WaitQueue::new();

/// Numbered as `F_SETOWN_EX` does.
#[derive(Clone, Copy, Default)]
pub enum OwnerKind {
    #[default]
    Thread,
    Process,
    Group,
}

#[derive(Clone, Default)]
pub struct Settings {
    /// The descriptor that turned it on, which the signal names.
    fd: Option<Fd>,
    pub kind: OwnerKind,
    /// Zero for none.
    pub owner: Pid,
    /// With none it sends a plain `SIGIO`.
    pub signal: Option<Signal>,
    /// Who set the owner, and so whose rights count.
    sender: Option<Sender>,
}

pub(super) struct Fasync {
    file: Weak<OpenFile>,
    settings: Var<Settings>,
    /// The last transaction to change them.
    setter: SpinLock<Weak<Transaction>>,
    /// Its place among the file's waiters.
    ticket: Once<u64>,
    is_due: AtomicBool,
    /// What the file was ready for at the last look, from outside and from inside that transaction.
    last: [AtomicU16; 2],
    _charge: Charge,
}

impl Wake for Fasync {
    fn wake(self: Arc<Self>) {
        if !self.is_due.swap(true, SeqCst) {
            DUE.lock().push_back(self);
            SIGNALLER.wake_all();
        }
    }
}

impl Settings {
    pub fn is_on(&self) -> bool {
        self.fd.is_some()
    }

    /// `code` is one of `POLL_IN` and its like, and `band` has the events of `poll`.
    pub(super) fn signal_owner(&self, tx: Option<&Transaction>, fd: Fd, code: u32, band: u32) {
        let Some(sender) = &self.sender else { return };
        let targets: Vec<_> = match self.kind {
            OwnerKind::Thread => {
                table::thread(self.owner).map(|(process, it)| (process, Some(it))).into_iter().collect()
            }
            OwnerKind::Process => {
                table::process(self.owner).map(|process| (process, None)).into_iter().collect()
            }
            OwnerKind::Group => {
                pgrp::members(tx, self.owner).into_iter().map(|process| (process, None)).collect()
            }
        };
        for (process, thread) in
            targets.iter().filter(|(process, _)| tx.is_none_or(|tx| process.is_member_of(tx)))
        {
            let send = |info| sender.send(tx, process, thread.clone(), info).is_ok();
            // A plain one says that the queue is full.
            if !self
                .signal
                .is_some_and(|signal| send(SigInfo::fault(signal, code, band.into()).with_value(fd as u64)))
            {
                send(SigInfo::from_kernel(Signal::IO));
            }
            cond_resched();
        }
    }
}

impl Fasync {
    fn look(&self) {
        self.is_due.store(false, SeqCst);
        let Some(file) = self.file.upgrade() else { return };
        let setter = self.setter.lock().upgrade().filter(|setter| !setter.has_committed());
        if let Some(own) = setter.as_deref().filter(|own| !own.is_aborted()) {
            self.look_from(&file, Some(own));
        }
        if !setter.zip(file.creator()).is_some_and(|(setter, creator)| setter.owns(creator)) {
            self.look_from(&file, None);
        }
    }

    fn look_from(&self, file: &OpenFile, tx: Option<&Transaction>) {
        let (settings, ready) = (self.settings.glance(tx), file.readiness(tx).unwrap_or_default());
        let last = Ready::from_bits_retain(self.last[usize::from(tx.is_some())].swap(ready.bits(), SeqCst));
        let news = (ready - last) | (ready & Ready::IN);
        let kinds = [
            (Ready::IN, linux::POLL_IN, Ready::IN),
            (Ready::HUNG_UP, linux::POLL_HUP, Ready::HUNG_UP | Ready::ERROR),
            (Ready::ERROR, linux::POLL_ERR, Ready::ERROR),
            (Ready::OUT, linux::POLL_OUT, Ready::OUT),
        ];
        if let Some((fd, (_, code, band))) =
            settings.fd.zip(kinds.into_iter().find(|kind| news.intersects(kind.0)))
        {
            settings.signal_owner(tx, fd, code, band.bits().into());
        }
    }

    fn start(self: &Arc<Self>, file: &OpenFile, ready: Ready) -> Result<()> {
        static IS_STARTED: AtomicBool = AtomicBool::new(false);
        let serve = || {
            loop {
                SIGNALLER.wait(|| DUE.lock().pop_front()).look();
                cond_resched();
            }
        };
        if !IS_STARTED.swap(true, SeqCst) {
            sched::spawn(serve).inspect_err(|_| IS_STARTED.store(false, SeqCst)).map_err(no_memory)?;
        }
        self.last.iter().for_each(|last| last.store(ready.bits(), SeqCst));
        file.events().map(|events| self.ticket.call_once(|| events.subscribe(self.clone().into())));
        Ok(())
    }

    /// The file is closing.
    pub(super) fn stop(&self, file: &OpenFile) {
        file.events().zip(self.ticket.get()).inspect(|(events, ticket)| events.unsubscribe(**ticket));
    }
}

impl OpenFile {
    fn readiness(&self, tx: Option<&Transaction>) -> Option<Ready> {
        self.ops.as_ref()?.readiness(tx)
    }

    /// The error of a write that has found no room. The signaller may never see that, so the next room must count as news.
    #[cold]
    pub fn no_room(&self) -> Errno {
        if let Some(fasync) = self.fasync.get().filter(|fasync| fasync.ticket.get().is_some()) {
            fasync.last.iter().for_each(|last| _ = last.fetch_and(!Ready::OUT.bits(), SeqCst));
            fasync.wake_by_ref();
        }
        Errno::EAGAIN
    }

    /// With no mark.
    pub(super) fn glance_at_owner(&self, tx: Option<&Transaction>) -> Settings {
        self.fasync.get().map(|fasync| fasync.settings.glance(tx)).unwrap_or_default()
    }
}

pub fn settings(caller: &Caller, file: &OpenFile) -> Result<Settings> {
    file.fasync
        .get()
        .map_or(Ok(Settings::default()), |fasync| fasync.settings.read(system::domain(), file.actor(caller)))
}

fn of<'a>(caller: &Caller, file: &'a Arc<OpenFile>) -> Result<&'a Arc<Fasync>> {
    let _charge = caller.charge(FASYNC_BYTES, Errno::ENOMEM)?;
    Ok(file.fasync.call_once(|| {
        Arc::new(Fasync {
            file: Arc::downgrade(file),
            settings: Var::new("a file's owner", file.creator(), Settings::default()),
            setter: SpinLock::default(),
            ticket: Once::new(),
            is_due: AtomicBool::new(false),
            last: Default::default(),
            _charge,
        })
    }))
}

fn change(caller: &Caller, file: &Arc<OpenFile>, change: impl Fn(&mut Settings)) -> Result<()> {
    let (fasync, actor) = (of(caller, file)?, file.actor(caller));
    // First, since a file that the transaction made changes in place.
    if let Some(own) =
        actor.transaction().filter(|own| file.creator().is_some_and(|creator| own.owns(creator)))
    {
        *fasync.setter.lock() = Arc::downgrade(own);
    }
    fasync.settings.update(system::domain(), actor, |settings| {
        change(settings);
        Ok(())
    })?;
    *fasync.setter.lock() = actor.transaction().map(Arc::downgrade).unwrap_or_default();
    Ok(())
}

/// As on Linux, a file that has no news to send does not keep the flag.
pub fn set_on(caller: &Caller, file: &Arc<OpenFile>, fd: Fd, is_on: bool) -> Result<()> {
    if settings(caller, file)?.is_on() == is_on {
        return Ok(());
    }
    let Some(ready) = file.readiness(file.tx(caller)) else { return Ok(()) };
    if file.is_terminal() && is_on {
        own_unless_owned(caller, file)?;
    }
    of(caller, file)?.start(file, ready)?;
    change(caller, file, |settings| settings.fd = is_on.then_some(fd))
}

pub fn set_owner(caller: &Caller, file: &Arc<OpenFile>, kind: OwnerKind, owner: Pid) -> Result<()> {
    let tx = caller.tx();
    if owner != 0
        && table::thread(owner).is_none()
        && table::process(owner).is_none()
        && pgrp::members(tx, owner).is_empty()
    {
        return Err(Errno::ESRCH);
    }
    let sender = Some(Sender::new(&caller.process, &caller.thread, tx));
    change(caller, file, |settings| {
        (settings.kind, settings.owner, settings.sender) = (kind, owner, sender.clone())
    })
}

pub(super) fn own_unless_owned(caller: &Caller, file: &Arc<OpenFile>) -> Result<()> {
    match settings(caller, file)?.owner {
        0 => set_owner(caller, file, OwnerKind::Process, caller.process.pid),
        _ => Ok(()),
    }
}

pub fn set_signal(caller: &Caller, file: &Arc<OpenFile>, signal: Option<Signal>) -> Result<()> {
    change(caller, file, |settings| settings.signal = signal)
}
