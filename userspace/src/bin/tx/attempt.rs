//! One attempt at the work, inside the transaction: the command, what it leaves running, the check.

use std::fmt::Display;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};

use escrow_userspace::{OWN_FAILURE, program_name, reap, shell_status, spawn};
use libtx::raw;
use nix::sys::signal::Signal;

use crate::options::Options;
use crate::say;
use crate::signals::{KEYBOARD, Signals, TERMINATING};

const TIMED_OUT: u8 = 124;
/// How long leftover processes may run before `tx` says that it waits for them.
const PATIENCE: Duration = Duration::from_secs(1);
/// Leftover processes are not children of `tx`, so no signal tells of their end.
const MEMBER_POLL: Duration = Duration::from_millis(10);
const CHILD_POLL: Duration = Duration::from_secs(3600);

/// Why the transaction must roll back, and the status to exit with.
pub struct Refusal {
    pub status: u8,
    pub reason: String,
}

impl Refusal {
    pub fn own_failure(reason: impl Display) -> Self {
        Self { status: OWN_FAILURE, reason: reason.to_string() }
    }
}

pub struct Attempt<'a> {
    pub options: &'a Options,
    pub signals: &'a Signals,
    /// When the first attempt began.
    pub started: Instant,
    /// Then the outermost transaction waits for the members.
    pub nested: bool,
}

impl Attempt<'_> {
    pub fn run(&self) -> Result<(), Refusal> {
        let mut command = Command::new(&self.options.program);
        let name = program_name(&command);
        self.run_to_end(command.args(&self.options.arguments), &name)?;
        match &self.options.check {
            Some(check) => self.run_to_end(Command::new("/bin/sh").arg("-c").arg(check), "the check"),
            None => Ok(()),
        }
    }

    fn run_to_end(&self, command: &mut Command, name: &str) -> Result<(), Refusal> {
        let child = spawn(command, || self.signals.release())
            .map_err(|error| Refusal { status: error.status(), reason: error.to_string() })?;
        let ended = loop {
            self.sleep(CHILD_POLL, &TERMINATING)?;
            if let Some(ended) = reap(child) {
                break ended;
            }
        };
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
        let mut silent_until = Some(Instant::now() + PATIENCE);
        while !self.nested && raw::status().map_err(Refusal::own_failure)?.is_some_and(|s| s.members > 1) {
            if silent_until.take_if(|until| *until <= Instant::now()).is_some() {
                say(format_args!("waiting for what {name} left running; `tx --list` names the processes"));
            }
            self.sleep(MEMBER_POLL, &[TERMINATING, KEYBOARD].concat())?;
        }
        Ok(())
    }

    /// Sleeps until any signal or for `limit`. Refuses on a `fatal` signal, and once time has run out.
    fn sleep(&self, mut limit: Duration, fatal: &[Signal]) -> Result<(), Refusal> {
        if let Some(timeout) = self.options.timeout {
            let timed_out = || Refusal { status: TIMED_OUT, reason: format!("timed out after {timeout:?}") };
            limit = limit.min(timeout.checked_sub(self.started.elapsed()).ok_or_else(timed_out)?);
        }
        self.signals.sleep(limit).map_err(Refusal::own_failure)?;
        match self.signals.take(fatal) {
            Some(signal) => {
                Err(Refusal { status: 128 + signal as u8, reason: format!("tx received {signal}") })
            }
            None => Ok(()),
        }
    }
}
