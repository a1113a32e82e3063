//! Starting and reaping commands, for `init` and `tx`.
//!
//! Both have one thread, and use plain `fork` and pipes where `Command::spawn` would use sockets.

use std::fmt;
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use nix::errno::Errno;
use nix::libc;
use nix::unistd::{ForkResult, Pid, fork};

/// The exit status of a wrapper that itself failed.
pub const OWN_FAILURE: u8 = 125;

/// A command could not be started.
#[derive(Debug)]
pub struct SpawnError {
    program: String,
    errno: Errno,
}

impl SpawnError {
    /// The status that a shell would give.
    pub fn status(&self) -> u8 {
        if self.errno == Errno::ENOENT { 127 } else { 126 }
    }
}

impl fmt::Display for SpawnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = if self.errno == Errno::ENOENT { "command not found" } else { self.errno.desc() };
        write!(f, "{}: {reason}", self.program)
    }
}

impl std::error::Error for SpawnError {}

/// The command's program, fit to print.
pub fn program_name(command: &Command) -> String {
    command.get_program().to_string_lossy().escape_debug().to_string()
}

/// A new process, which may not have reached its program yet.
pub struct Spawned {
    pub pid: Pid,
    program: String,
    /// Has the error of `exec`, or ends.
    failure: PipeReader,
}

impl Spawned {
    /// Waits until the process has reached its program, or has failed to.
    pub fn confirm(mut self) -> Result<Pid, SpawnError> {
        let mut errno = [0];
        match self.failure.read_exact(&mut errno) {
            Ok(()) => Err(SpawnError { program: self.program, errno: Errno::from_raw(errno[0].into()) }),
            Err(_) => Ok(self.pid),
        }
    }
}

/// Runs `prepare` and then `command` in a new process. The caller must have one thread.
pub fn spawn(command: &mut Command, prepare: impl FnOnce() -> io::Result<()>) -> Result<Spawned, SpawnError> {
    let program = program_name(command);
    match fork_and_exec(command, prepare) {
        Ok((pid, failure)) => Ok(Spawned { pid, program, failure }),
        Err(error) => Err(SpawnError { program, errno: error.try_into().unwrap_or(Errno::EINVAL) }),
    }
}

fn fork_and_exec(
    command: &mut Command,
    prepare: impl FnOnce() -> io::Result<()>,
) -> io::Result<(Pid, PipeReader)> {
    let (failure, mut report) = io::pipe()?;
    // SAFETY: there is one thread, so the child inherits no lock that is held.
    let ForkResult::Parent { child } = (unsafe { fork() })? else {
        let error = prepare().err().unwrap_or_else(|| command.exec());
        let _ = report.write_all(&[error.raw_os_error().unwrap_or(libc::EINVAL) as u8]);
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(127) }
    };
    Ok((child, failure))
}

/// Reaps every child that has ended, and returns the status of `wanted` if it was among them.
pub fn reap(wanted: Pid) -> Option<ExitStatus> {
    let mut found = None;
    loop {
        let mut status = 0;
        // SAFETY: `status` is valid for the write. nix's wrapper rejects real-time signals.
        match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
            ..=0 => return found,
            pid if pid == wanted.as_raw() => found = Some(ExitStatus::from_raw(status)),
            _ => {}
        }
    }
}

/// The exit code, or 128 plus the signal.
pub fn shell_status(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).map_or(OWN_FAILURE, |code| code as u8)
}
