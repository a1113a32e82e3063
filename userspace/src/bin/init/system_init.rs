//! Hands process 1 to the root disk's own `/sbin/init`. A child stays behind, and serves the launcher.
//!
//! All that it tells the system is in `/run`, so the disk gets no change that a normal boot would not make.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use escrow_userspace::spawn;
use nix::sys::prctl;
use nix::sys::reboot::{RebootMode, reboot};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, setsid, sync};

use crate::channel::Channel;
use crate::command::SYSTEM_PATH;

const INIT: &str = "/sbin/init";
const SYSTEMD_SOCKET: &str = "/run/systemd/private";
const SYSTEMD_UNITS: &str = "/run/systemd/system";
/// systemd would offer a login on the console that carries the launcher's frames.
const RIVAL_UNIT: &str = "serial-getty@hvc0.service";
/// The signal on which systemd powers off: glibc's `SIGRTMIN+4`.
const SYSTEMD_POWER_OFF: i32 = 38;
const TICK: Duration = Duration::from_millis(20);

/// Has a child do `work` once the system is up, and then shut it down. It returns only if the boot cannot begin.
pub fn boot(channel: &mut Channel, work: impl FnOnce(&mut Channel) -> Result<u8>) -> Error {
    let begin = || {
        let program = fs::canonicalize(INIT).context(
            "the root disk has no /sbin/init; `escrow image create IMG --include systemd-sysv` makes one that has",
        )?;
        let is_systemd = program.ends_with("systemd");
        if is_systemd {
            fs::create_dir_all(SYSTEMD_UNITS)?;
            symlink("/dev/null", Path::new(SYSTEMD_UNITS).join(RIVAL_UNIT))?;
        }
        let (mut until_exec, before_exec) = io::pipe()?;
        // SAFETY: there is one thread, so the child inherits no lock that is held.
        if let ForkResult::Child = unsafe { fork() }? {
            drop(before_exec);
            let _ = until_exec.read(&mut [0]);
            let outcome = await_system(is_systemd).and_then(|()| work(channel));
            if let Err(error) = channel.send_outcome(outcome).and_then(|()| shut_down(is_systemd)) {
                eprintln!("[init] ERROR {error:#}");
                stop_abruptly();
            }
            std::process::exit(0);
        }
        let error = Command::new(INIT).args(std::env::args_os().skip(1)).exec();
        // The child must go on waiting until it is killed.
        std::mem::forget(before_exec);
        Err::<std::convert::Infallible, _>(error).context("cannot run /sbin/init")
    };
    let Err(error) = begin();
    error
}

fn await_system(is_systemd: bool) -> Result<()> {
    prctl::set_name(c"escrow-agent")?;
    setsid()?;
    while !(if is_systemd { systemd_is_up()? } else { first_process_sleeps()? }) {
        std::thread::sleep(TICK);
    }
    Ok(())
}

/// A system with failed units is up too, since somebody will want to look at those.
fn systemd_is_up() -> Result<bool> {
    if !Path::new(SYSTEMD_SOCKET).exists() {
        return Ok(false);
    }
    let (_, state) = ask("systemctl", &["is-system-running", "--wait"])?;
    Ok(["running", "degraded", "maintenance"].contains(&state.trim()))
}

/// Other inits have no way to say that they are done.
fn first_process_sleeps() -> Result<bool> {
    let stat = fs::read("/proc/1/stat").context("cannot read the state of process 1")?;
    Ok(stat.rsplit(|&byte| byte == b')').next().is_some_and(|fields| fields.starts_with(b" S")))
}

fn shut_down(is_systemd: bool) -> Result<()> {
    if is_systemd {
        // SAFETY: `kill` takes no pointer. nix's wrapper rejects real-time signals.
        ensure!(unsafe { nix::libc::kill(1, SYSTEMD_POWER_OFF) } == 0, "cannot signal systemd");
        return Ok(());
    }
    ensure!(ask("poweroff", &[])?.0, "poweroff failed");
    Ok(())
}

/// For a system that cannot be asked to shut down.
fn stop_abruptly() {
    crate::kill_everyone();
    sync();
    let _ = reboot(RebootMode::RB_POWER_OFF);
}

/// Whether one of the system's programs succeeded, and what it printed.
fn ask(program: &str, arguments: &[&str]) -> Result<(bool, String)> {
    let (mut output, their_output) = io::pipe()?;
    let mut command = Command::new(program);
    command.args(arguments).env("PATH", SYSTEM_PATH).stdin(Stdio::null()).stdout(their_output);
    let pid = spawn(&mut command, || Ok(()))?.confirm()?;
    drop(command);
    let mut text = Vec::new();
    output.read_to_end(&mut text)?;
    Ok((waitpid(pid, None)? == WaitStatus::Exited(pid, 0), String::from_utf8_lossy(&text).into()))
}
