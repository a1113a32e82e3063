//! One attempt at the work, inside the transaction: the command, what it leaves running, the check.

use std::cell::RefCell;
use std::fmt::Display;
use std::os::fd::BorrowedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};

use escrow_userspace::{OWN_FAILURE, SpawnError, program_name, reap, shell_status, spawn};
use libtx::raw;
use nix::sys::signal::Signal;

use crate::options::{Options, Work};
use crate::queue::Queue;
use crate::services::StandIn;
use crate::signals::{KEYBOARD, Signals, TERMINATING};
use crate::text::say;
use crate::watch::{self, Watch};
use crate::{active, history, peers};

const TIMED_OUT: u8 = 124;
/// How long `tx` waits for something before it says so.
const PATIENCE: Duration = Duration::from_secs(1);
/// Leftover processes are not children of `tx`, so no signal tells of their end.
const MEMBER_POLL: Duration = Duration::from_millis(10);

/// Why the transaction must roll back, and the status to exit with.
#[derive(Clone)]
pub struct Refusal {
    pub status: u8,
    pub reason: String,
}

impl Refusal {
    pub fn own_failure(reason: impl Display) -> Self {
        Self { status: OWN_FAILURE, reason: reason.to_string() }
    }

    pub fn timed_out(timeout: Duration) -> Self {
        Self { status: TIMED_OUT, reason: format!("timed out after {timeout:?}") }
    }

    pub fn received(signal: Signal) -> Self {
        Self { status: 128 + signal as u8, reason: format!("tx received {signal}") }
    }
}

impl From<SpawnError> for Refusal {
    fn from(error: SpawnError) -> Self {
        Self { status: error.status(), reason: error.to_string() }
    }
}

impl From<libtx::Error> for Refusal {
    fn from(error: libtx::Error) -> Self {
        Self::own_failure(error)
    }
}

pub struct Attempt<'a> {
    pub options: &'a Options,
    pub signals: &'a Signals,
    /// When the first attempt began.
    pub started: Instant,
    /// Then the outermost transaction waits for the members.
    pub nested: bool,
    pub queue: Queue,
    pub stand_in: RefCell<Option<StandIn>>,
    watch: RefCell<Watch>,
}

impl<'a> Attempt<'a> {
    pub fn new(options: &'a Options, signals: &'a Signals, queue: Queue, nested: bool) -> Self {
        let (stand_in, watch) = (RefCell::new(None), RefCell::new(Watch::new()));
        Self { options, signals, started: Instant::now(), nested, queue, stand_in, watch }
    }

    pub fn run(&self) -> Result<(), Refusal> {
        match &self.options.work {
            Work::Command { program, arguments } => {
                let mut command = Command::new(program);
                let name = program_name(&command);
                self.run_to_end(command.args(arguments), &name)?;
            }
            &Work::Undo { number: Some(number), force } => history::undo(self, number, force)?,
            _ => {}
        }
        match &self.options.check {
            Some(check) => self.run_to_end(Command::new("/bin/sh").arg("-c").arg(check), "the check"),
            None => Ok(()),
        }
    }

    fn run_to_end(&self, command: &mut Command, name: &str) -> Result<(), Refusal> {
        let child = spawn(command, || self.signals.release())?;
        let ended = loop {
            self.sleep(PATIENCE, None, &TERMINATING)?;
            if let Some(ended) = reap(child.pid) {
                break ended;
            }
        };
        // Only now, since even `exec` may have to wait for another transaction.
        child.confirm()?;
        if !self.nested {
            peers::refuse_escalation(&raw::peers()?)?;
        }
        let status = shell_status(ended);
        let reason = match ended.signal() {
            None if status == 0 => return self.wait_for_members(name),
            None => format!("{name} exited with status {status}"),
            Some(number) => match Signal::try_from(number) {
                Ok(signal) => format!("{name} was killed by {signal}"),
                Err(_) => format!("{name} was killed by signal {number}"),
            },
        };
        Err(Refusal { status, reason })
    }

    /// `xend` would wait too, but deaf to the time-out and the keyboard.
    fn wait_for_members(&self, name: &str) -> Result<(), Refusal> {
        if self.nested || self.options.detach {
            return Ok(());
        }
        let mut silent_until = Some(Instant::now() + PATIENCE);
        while let Some(status) = raw::status()?.filter(|status| status.members > 1) {
            if silent_until.take_if(|until| *until <= Instant::now()).is_some() {
                let others = active::members(&active::read(), status.id, std::process::id()).join(", ");
                say(format_args!("waiting for what {name} left running: {others}; --detach would not wait"));
            }
            self.idle(MEMBER_POLL, None)?;
        }
        Ok(())
    }

    /// Sleeps while no command runs, so that the keyboard's signals are for `tx`. True if `input` is ready.
    pub fn idle(&self, limit: Duration, input: Option<BorrowedFd>) -> Result<bool, Refusal> {
        self.sleep(limit, input, &[TERMINATING, KEYBOARD].concat())
    }

    /// As [`Signals::sleep`], but it refuses on a `fatal` signal, and once time has run out. It may return early,
    /// since it also answers requests to services and looks for waits.
    fn sleep(
        &self,
        mut limit: Duration,
        input: Option<BorrowedFd>,
        fatal: &[Signal],
    ) -> Result<bool, Refusal> {
        if let Some(timeout) = self.options.timeout {
            let timed_out = || Refusal::timed_out(timeout);
            limit = limit.min(timeout.checked_sub(self.started.elapsed()).ok_or_else(timed_out)?);
        }
        let mut stand_in = self.stand_in.borrow_mut();
        let inputs: Vec<_> =
            input.into_iter().chain(stand_in.iter().flat_map(StandIn::descriptors)).collect();
        let ready = self.signals.sleep(limit.min(watch::PERIOD), &inputs).map_err(Refusal::own_failure)?;
        let is_ready = input.is_some() && ready[0];
        stand_in
            .iter_mut()
            .filter(|_| ready.contains(&true))
            .for_each(|stand_in| stand_in.serve(&self.queue));
        if !self.nested {
            self.watch.borrow_mut().look()?;
        }
        self.signals.take(fatal).map_or(Ok(is_ready), |signal| Err(Refusal::received(signal)))
    }
}
