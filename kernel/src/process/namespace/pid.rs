//! PID namespaces. Beside the kernel's id, a thread has a number in its own namespace and in each one above that.
//!
//! A thread, a process, and the members of a group or a session hold its [`Numbers`]. Until the last lets go, the
//! kernel's id is not used again, so no number can lead out of its namespace.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Once, SpinLock, WaitQueue};
use escrow_txn::Transaction;

use super::{MAX_DEPTH, Namespace, NsCommon, NsKind, Proxied};
use crate::Result;
use crate::process::table::PID_MAX;
use crate::process::{Caller, INIT, Pid};

pub struct PidNamespace {
    common: NsCommon,
    pub parent: Option<Arc<Self>>,
    state: SpinLock<State>,
    /// Woken whenever a process exits in it or below it.
    pub(in crate::process) exits: WaitQueue,
}

#[derive(Default)]
struct State {
    last_number: Pid,
    /// The kernel's id for its process 1.
    init: Option<Pid>,
    /// The transaction that forked that, if the namespace would outlast its abort.
    init_made_in: Option<Arc<Transaction>>,
    /// Its process 1 is exiting, or has.
    has_ended: bool,
}

/// A namespace's numbering. It does not keep that alive, and the default is the kernel's own.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PidView(u64);

/// Those of one thread that is not in the initial namespace.
pub struct Numbers {
    pid: Pid,
    namespace: Arc<PidNamespace>,
    /// From its own namespace upward, without the initial one.
    numbers: Vec<Pid>,
}

struct Numbering {
    to_user: BTreeMap<(Pid, PidView), Pid>,
    from_user: BTreeMap<(PidView, Pid), Pid>,
}

static NUMBERING: SpinLock<Numbering> =
    SpinLock::new(Numbering { to_user: BTreeMap::new(), from_user: BTreeMap::new() });

/// Whether any namespace still has a number for `pid`.
pub(in crate::process) fn is_numbered(pid: Pid) -> bool {
    NUMBERING.lock().to_user.range((pid, PidView(0))..=(pid, PidView(u64::MAX))).next().is_some()
}

impl PidView {
    #[inline]
    pub fn is_initial(self) -> bool {
        self.0 == 0
    }

    /// The kernel's id, or `ESRCH`. Zero stays zero.
    #[inline]
    pub fn kernel_id(self, number: Pid) -> Result<Pid> {
        match self.is_initial() || number == 0 {
            true => Ok(number),
            false => NUMBERING.lock().from_user.get(&(self, number)).copied().ok_or(Errno::ESRCH),
        }
    }

    /// Zero if it is in no namespace at or below this one.
    #[inline]
    pub fn number(self, pid: Pid) -> Pid {
        if self.is_initial() { pid } else { NUMBERING.lock().to_user.get(&(pid, self)).copied().unwrap_or(0) }
    }
}

impl Namespace for PidNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

/// A thread's [`NsProxy`](super::NsProxy) has the one that its children will be in.
impl Proxied for PidNamespace {
    const KIND: NsKind = NsKind::Pid;

    fn initial() -> &'static Arc<Self> {
        static INITIAL: Once<Arc<PidNamespace>> = Once::new();
        INITIAL.call_once(|| {
            Self::new(NsCommon::initial(Self::KIND), None, State { init: Some(INIT), ..State::default() })
        })
    }

    fn create(caller: &Caller, common: NsCommon) -> Result<Arc<Self>> {
        let parent = caller.process.pid_ns();
        if parent.view() != caller.namespaces.get::<Self>().view() {
            return Err(Errno::EINVAL);
        } else if parent.ancestry().count() > MAX_DEPTH {
            return Err(Errno::ENOSPC);
        }
        Ok(Self::new(common, Some(parent.clone()), State::default()))
    }
}

impl PidNamespace {
    fn new(common: NsCommon, parent: Option<Arc<Self>>, state: State) -> Arc<Self> {
        Arc::new(Self { common, parent, state: SpinLock::new(state), exits: WaitQueue::new() })
    }

    #[inline]
    pub fn view(&self) -> PidView {
        PidView(if self.common.is_initial() { 0 } else { self.common.ino })
    }

    /// Itself, and then those above it.
    pub fn ancestry(&self) -> impl Iterator<Item = &Self> {
        core::iter::successors(Some(self), |namespace| namespace.parent.as_deref())
    }

    /// Whether it is the one of `view`, or lies below that.
    pub fn is_within(&self, view: PidView) -> bool {
        self.ancestry().any(|namespace| namespace.view() == view)
    }

    /// The kernel's id for its process 1, once it has had one.
    pub fn init(&self) -> Option<Pid> {
        let state = self.state.lock();
        state.init.filter(|_| !state.is_undone())
    }

    /// Those of `pid` in each namespace from that of `top` down to this one, between tabs.
    pub fn list_numbers(&self, top: PidView, pid: Pid) -> String {
        let below = self.ancestry().map(Self::view).take_while(|&view| view != top);
        let mut numbers: Vec<_> = below.chain([top]).map(|view| view.number(pid).to_string()).collect();
        numbers.reverse();
        numbers.join("\t")
    }

    pub fn last_number(&self) -> Pid {
        self.state.lock().last_number
    }

    /// From now on nothing can be forked into it.
    pub(in crate::process) fn end(&self) {
        self.state.lock().has_ended = true;
    }

    /// Whether it, or one above it, has.
    pub(in crate::process) fn has_ended(&self) -> bool {
        self.ancestry().any(|namespace| namespace.state.lock().has_ended)
    }

    fn give_number(&self, pid: Pid, tx: Option<&Arc<Transaction>>) -> Result<Pid> {
        let (view, end) = (self.view(), PID_MAX.get(None) as Pid);
        let mut _dropped_unlocked = None;
        let mut state = self.state.lock();
        let mut numbering = NUMBERING.lock();
        if state.init.is_none() || state.is_undone() {
            let init_made_in = tx.filter(|tx| !self.common.is_created_in(tx)).cloned();
            let first = State { last_number: 1, init: Some(pid), init_made_in, has_ended: false };
            _dropped_unlocked = Some(core::mem::replace(&mut *state, first));
        } else if state.has_ended {
            return Err(Errno::ENOMEM);
        } else {
            let mut in_turn = (state.last_number + 1..end).chain(2..end);
            let free = in_turn.find(|&number| !numbering.from_user.contains_key(&(view, number)));
            state.last_number = free.ok_or(Errno::EAGAIN)?;
        }
        numbering.from_user.insert((view, state.last_number), pid);
        numbering.to_user.insert((pid, view), state.last_number);
        Ok(state.last_number)
    }

    fn take_back(&self, pid: Pid, number: Pid) {
        let (view, mut state) = (self.view(), self.state.lock());
        // The fork of its process 1 has failed.
        if state.init == Some(pid) && !state.has_ended {
            state.init = None;
        }
        let mut numbering = NUMBERING.lock();
        numbering.to_user.remove(&(pid, view));
        // After an abort, a new process 1 does not wait for the old one's number.
        if numbering.from_user.get(&(view, number)) == Some(&pid) {
            numbering.from_user.remove(&(view, number));
        }
    }
}

impl State {
    fn is_undone(&self) -> bool {
        self.init_made_in.as_ref().is_some_and(|tx| tx.is_aborted())
    }
}

impl Numbers {
    /// For the new thread `pid`, which `tx` forks. `ENOMEM` if a namespace has lost its process 1.
    pub(in crate::process) fn new(
        pid: Pid,
        namespace: Arc<PidNamespace>,
        tx: Option<&Arc<Transaction>>,
    ) -> Result<Arc<Self>> {
        let mut new = Self { pid, namespace, numbers: Vec::new() };
        for namespace in new.namespace.ancestry().filter(|namespace| namespace.parent.is_some()) {
            new.numbers.push(namespace.give_number(pid, tx)?);
        }
        Ok(Arc::new(new))
    }

    #[inline]
    pub fn namespace(&self) -> &Arc<PidNamespace> {
        &self.namespace
    }

    /// The one in its own namespace.
    #[inline]
    pub fn own(&self) -> Pid {
        self.numbers[0]
    }
}

impl Drop for Numbers {
    fn drop(&mut self) {
        for (namespace, &number) in self.namespace.ancestry().zip(&self.numbers) {
            namespace.take_back(self.pid, number);
        }
    }
}
