//! `mq_notify`: telling one process, once, that an empty queue has a message.
//!
//! The request is versioned. A member hears at once of what members send. Anyone else hears when the queue stops
//! being empty as seen from outside, which a commit or an abort can bring about.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use escrow_abi::Errno;
use escrow_sync::SpinLock;
use escrow_txn::{Transaction, TxId, Var};
use linux_raw_sys::general as linux;

use super::MessageQueue;
use crate::file::OpenFile;
use crate::ipc::mailbox::Message;
use crate::process::signal::{SigInfo, Signal};
use crate::process::{Caller, Pid, Process};
use crate::{Result, system};

/// What a C library gives for `SIGEV_THREAD`, to have it sent back through a socket.
pub trait Cookie: Send + Sync {
    /// It must not sleep.
    fn send(&self, tx: Option<&Transaction>, has_message: bool);
}

pub enum Notice {
    None,
    Signal(Option<Signal>, u64),
    Thread(Arc<dyn Cookie>),
}

pub(super) struct Notifier {
    request: Var<Option<Arc<Request>>>,
    is_empty_outside: AtomicBool,
    /// Those who sleep in a receive, outside a transaction and inside one. They come before the request.
    receivers: [AtomicUsize; 2],
}

/// It ends with its process, or with the open file that it was made through.
struct Request {
    notice: Notice,
    process: Weak<Process>,
    file: Weak<OpenFile>,
    /// In which transaction it has been answered, if in one.
    answered: SpinLock<Option<Option<Arc<Transaction>>>>,
}

impl Request {
    /// Its process, unless it is over for `tx`.
    fn process(&self, tx: Option<&Transaction>) -> Option<Arc<Process>> {
        let counts = |by: &Arc<Transaction>| by.has_committed() || tx.is_some_and(|own| own.owns(by.id));
        let is_answered = self.answered.lock().as_ref().is_some_and(|by| by.as_ref().is_none_or(counts));
        let is_open = self.file.upgrade().is_some_and(|file| !file.is_closed_in(tx));
        self.process.upgrade().filter(|process| is_open && !is_answered && process.exit_status().is_none())
    }
}

impl Notifier {
    pub fn new(creator: Option<TxId>) -> Self {
        let request = Var::new("a queue's notification", creator, None);
        Self { request, is_empty_outside: AtomicBool::new(true), receivers: Default::default() }
    }

    fn current(&self, tx: Option<&Transaction>) -> Option<(Arc<Request>, Arc<Process>)> {
        let request = self.request.glance(tx)?;
        request.process(tx).map(|process| (request, process))
    }

    pub fn as_receiver<T>(&self, tx: Option<&Transaction>, wait: impl FnOnce() -> T) -> T {
        let receivers = &self.receivers[usize::from(tx.is_some())];
        receivers.fetch_add(1, SeqCst);
        let outcome = wait();
        receivers.fetch_sub(1, SeqCst);
        outcome
    }

    /// How it notifies, with which signal, and whom.
    pub fn describe(&self, caller: &Caller) -> [u32; 3] {
        let Some((request, process)) = self.current(caller.tx()) else { return [0; 3] };
        let (how, signal) = match request.notice {
            Notice::None => (linux::SIGEV_NONE, None),
            Notice::Signal(signal, _) => (linux::SIGEV_SIGNAL, signal),
            Notice::Thread(_) => (linux::SIGEV_THREAD, None),
        };
        [how, signal.map_or(0, Signal::number), caller.pid_to_user(process.pid)]
    }

    fn answer(&self, origin: Option<&Arc<Transaction>>, (pid, user): (Pid, u32)) {
        let tx = origin.map(|own| &**own);
        let is_awaited = self.receivers[usize::from(tx.is_some())].load(SeqCst) != 0;
        let Some((request, process)) = self.current(tx) else { return };
        if is_awaited || tx.is_some_and(|own| !process.is_member_of(own)) {
            return;
        }
        let _dropped_unlocked = request.answered.lock().replace(origin.cloned());
        match &request.notice {
            &Notice::Signal(Some(signal), value) => {
                process
                    .notify(SigInfo::from_process(signal, linux::SI_MESGQ, pid, user).with_value(value), tx);
            }
            Notice::Thread(cookie) => cookie.send(tx, true),
            _ => {}
        }
    }
}

impl MessageQueue {
    /// A member has sent `message` to a queue that was empty for it.
    pub(super) fn notify_inside(&self, own: &Arc<Transaction>, message: &Message) {
        self.notifier.answer(Some(own), message.sender);
        // What the queue's maker sends is not held, and so is no news at the commit.
        if self.messages.creator().is_some_and(|creator| own.owns(creator)) {
            self.notifier.is_empty_outside.store(false, SeqCst);
        }
    }

    /// What those outside can read may have changed.
    pub(super) fn notify_outside(&self) {
        let view = self.messages.view(None);
        let sender = view.parts().find_map(|part| part.iter().next()).map(|(_, message)| message.sender);
        let was_empty = self.notifier.is_empty_outside.swap(sender.is_none(), SeqCst);
        // Under the lock, since a receiver stops counting once it has taken the message.
        let is_news = was_empty && self.notifier.receivers[0].load(SeqCst) == 0;
        drop(view);
        sender.filter(|_| is_news).into_iter().for_each(|sender| self.notifier.answer(None, sender));
    }

    /// `EBUSY` if a request stands. With no `notice` it takes back that of the caller's process.
    pub fn request_notice(
        &self,
        caller: &Caller,
        file: &Arc<OpenFile>,
        notice: Option<Notice>,
    ) -> Result<()> {
        let (process, tx) = (Arc::downgrade(&caller.process), caller.tx());
        let new = notice.map(|notice| Request {
            notice,
            process,
            file: Arc::downgrade(file),
            answered: SpinLock::new(None),
        });
        let new = new.map(Arc::new);
        let withdrawn = self.notifier.request.update(system::domain(), caller.actor(), |request| {
            match request.as_ref().and_then(|request| request.process(tx)) {
                Some(_) if new.is_some() => Err(Errno::EBUSY),
                Some(owner) => Ok(request.take_if(|_| owner.pid == caller.process.pid)),
                None => {
                    request.clone_from(&new);
                    Ok(None)
                }
            }
        })?;
        if let Some(Request { notice: Notice::Thread(cookie), .. }) = withdrawn.as_deref() {
            cookie.send(tx, false);
        }
        Ok(())
    }
}
