//! Signals.
//!
//! A member of a transaction acts at once on the signals that members send. Any other waits for the end,
//! unless the transaction is speculative.

mod deliver;
mod fpu_frame;
mod frame;
mod handlers;
mod pending;
mod send;
mod signalfd_siginfo;
pub mod timers;

pub use deliver::{
    ERESTARTNOHAND, ERESTARTSYS, InterruptedCall, dequeue, die, force, handle_next, is_due, restart_call,
    resume_interrupted_call, set_action, set_mask, with_mask,
};
use escrow_abi::Errno;
use escrow_txn::Transaction;
pub use frame::{MAX_FRAME_LEN, SignalStack, pop_frame};
use linux_raw_sys::general as linux;
pub use pending::{SIGNALFD_READERS, Signals};
pub use send::{Sender, kill, raise};
pub use signalfd_siginfo::SignalfdSiginfo;
pub use timers::Timers;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;
use crate::process::namespace::IdKind;
use crate::process::namespace::user::OVERFLOW_ID;
use crate::process::{Caller, Pid, Process};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signal(u8);

#[derive(Clone, Copy, PartialEq, Eq)]
enum DefaultAction {
    Terminate,
    Ignore,
    Stop,
}

macro_rules! named {
    ($($name:ident = $number:ident),*) => { $(pub const $name: Self = Self(linux::$number as u8);)* };
}

impl Signal {
    pub const COUNT: usize = 64;
    named!(ILL = SIGILL, TRAP = SIGTRAP, BUS = SIGBUS, FPE = SIGFPE, KILL = SIGKILL, SEGV = SIGSEGV);
    named!(PIPE = SIGPIPE, ALRM = SIGALRM, CHLD = SIGCHLD, CONT = SIGCONT, STOP = SIGSTOP, XFSZ = SIGXFSZ);
    named!(HUP = SIGHUP, INT = SIGINT, QUIT = SIGQUIT, WINCH = SIGWINCH, IO = SIGIO);
    named!(XCPU = SIGXCPU, VTALRM = SIGVTALRM, PROF = SIGPROF);
    named!(TSTP = SIGTSTP, TTIN = SIGTTIN, TTOU = SIGTTOU, SYS = SIGSYS);

    pub fn new(number: u32) -> Result<Self> {
        Self::unless_zero(number)?.ok_or(Errno::EINVAL)
    }

    pub fn unless_zero(number: u32) -> Result<Option<Self>> {
        if number as usize > Self::COUNT {
            Err(Errno::EINVAL)
        } else {
            Ok((number != 0).then_some(Self(number as u8)))
        }
    }

    pub fn number(self) -> u32 {
        self.0.into()
    }

    pub fn can_be_caught(self) -> bool {
        !SignalSet::UNBLOCKABLE.contains(self)
    }

    fn index(self) -> usize {
        usize::from(self.0) - 1
    }

    /// Whether several can be pending at once.
    fn is_real_time(self) -> bool {
        self.number() >= linux::SIGRTMIN
    }

    fn dumps_core(self) -> bool {
        use linux::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGQUIT, SIGSEGV, SIGSYS, SIGTRAP, SIGXCPU, SIGXFSZ};
        matches!(
            self.number(),
            SIGQUIT | SIGILL | SIGTRAP | SIGABRT | SIGBUS | SIGFPE | SIGSEGV | SIGXCPU | SIGXFSZ | SIGSYS
        )
    }

    fn default_action(self) -> DefaultAction {
        match self.number() {
            linux::SIGCHLD | linux::SIGCONT | linux::SIGURG | linux::SIGWINCH => DefaultAction::Ignore,
            linux::SIGSTOP | linux::SIGTSTP | linux::SIGTTIN | linux::SIGTTOU => DefaultAction::Stop,
            _ => DefaultAction::Terminate,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SignalSet(pub u64);

impl SignalSet {
    const UNBLOCKABLE: Self = Self(Self::of(Signal::KILL).0 | Self::of(Signal::STOP).0);

    pub const fn of(signal: Signal) -> Self {
        Self(1 << (signal.0 - 1))
    }

    pub fn contains(self, signal: Signal) -> bool {
        self.0 & Self::of(signal).0 != 0
    }

    pub fn blockable(self) -> Self {
        Self(self.0 & !Self::UNBLOCKABLE.0)
    }
}

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SigAction {
    pub handler: u64,
    pub flags: u64,
    pub restorer: u64,
    pub mask: SignalSet,
}

impl SigAction {
    const DEFAULT: u64 = 0;
    const IGNORE: u64 = 1;

    /// What was ignored stays so.
    fn after_exec(self) -> Self {
        Self { handler: self.is_ignore().into(), ..Self::default() }
    }

    pub(super) fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    pub fn is_ignore(&self) -> bool {
        self.handler == Self::IGNORE
    }

    pub fn is_handler(&self) -> bool {
        self.handler > Self::IGNORE
    }

    fn discards(&self, signal: Signal) -> bool {
        self.is_ignore() || self.handler == Self::DEFAULT && signal.default_action() == DefaultAction::Ignore
    }
}

/// What `siginfo_t` says.
#[derive(Clone, Copy)]
pub struct SigInfo {
    pub signal: Signal,
    pub code: i32,
    errno: i32,
    fields: [u64; 4],
    /// Its first field holds a process and a user, as the kernel knows them.
    has_kernel_ids: bool,
    /// A program sent it, from its receiver's PID namespace or below that.
    is_from_within: bool,
}

/// `siginfo_t` itself.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawSigInfo {
    head: [i32; 4],
    fields: [u64; 4],
    unused: [u64; 10],
}

impl SigInfo {
    fn new(signal: Signal, code: i32, fields: [u64; 4]) -> Self {
        Self { signal, code, errno: 0, fields, has_kernel_ids: false, is_from_within: false }
    }

    fn ids(&self) -> (Pid, u32) {
        (self.fields[0] as Pid, (self.fields[0] >> 32) as u32)
    }

    fn with_ids(mut self, pid: Pid, user: u32) -> Self {
        self.fields[0] = u64::from(pid) | u64::from(user) << 32;
        self
    }

    /// With the process and the user that it names as `receiver` knows them.
    pub fn as_seen_by(self, receiver: &Process, tx: Option<&Transaction>) -> Self {
        if !self.has_kernel_ids {
            return self;
        }
        let (pid, user) = self.ids();
        let user = receiver.leader().credentials.peek(tx, |own| own.user_ns.id_to_user(IdKind::User, user));
        Self { has_kernel_ids: false, ..self.with_ids(receiver.pid_view().number(pid), user) }
    }

    /// The same for what a program sends, which may have filled in those itself.
    fn sent_by(mut self, sender: &Caller, receiver: &Process) -> Self {
        self.is_from_within = receiver.pid_view().number(sender.process.pid) != 0;
        let is_queued = self.code < 0 && ![linux::SI_TIMER, linux::SI_SIGIO].contains(&self.code);
        if is_queued && !self.has_kernel_ids {
            let ((pid, user), theirs) = (self.ids(), receiver.leader().credentials(sender.tx()));
            let user = match theirs.user_ns.is(&sender.credentials.user_ns) {
                true => user,
                false => sender
                    .uid_from_user(user)
                    .map_or(OVERFLOW_ID, |id| theirs.user_ns.id_to_user(IdKind::User, id)),
            };
            self = self.with_ids(if self.is_from_within { pid } else { 0 }, user);
        }
        self.as_seen_by(receiver, sender.tx())
    }

    pub fn from_kernel(signal: Signal) -> Self {
        Self::fault(signal, linux::SI_KERNEL, 0)
    }

    pub fn fault(signal: Signal, code: u32, address: u64) -> Self {
        Self::new(signal, code as i32, [address, 0, 0, 0])
    }

    /// A seccomp filter has refused the call `number`, which would have returned to `address`.
    pub fn bad_call(address: u64, number: u32, data: u32) -> Self {
        let call = u64::from(number) | u64::from(super::seccomp::uapi::AUDIT_ARCH_X86_64) << 32;
        Self { errno: data as i32, ..Self::fault(Signal::SYS, linux::SYS_SECCOMP, address).with_value(call) }
    }

    pub fn from_process(signal: Signal, code: i32, pid: Pid, user: u32) -> Self {
        let has_kernel_ids = code != linux::SI_TIMER;
        Self { has_kernel_ids, ..Self::new(signal, code, [0; 4]).with_ids(pid, user) }
    }

    pub fn with_value(mut self, value: u64) -> Self {
        self.fields[1] = value;
        self
    }

    pub fn from_raw(signal: Signal, raw: &RawSigInfo) -> Self {
        Self { errno: raw.head[1], ..Self::new(signal, raw.code(), raw.fields) }
    }

    pub fn to_raw(self) -> RawSigInfo {
        RawSigInfo {
            head: [self.signal.0.into(), self.errno, self.code, 0],
            fields: self.fields,
            unused: [0; 10],
        }
    }
}

impl RawSigInfo {
    pub fn number(&self) -> u32 {
        self.head[0] as u32
    }

    pub fn code(&self) -> i32 {
        self.head[2]
    }
}
