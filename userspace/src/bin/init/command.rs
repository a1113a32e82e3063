//! Starts the command in a session of its own, on a pseudo-terminal, on the screen or on pipes.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use escrow_userspace::spawn;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc;
use nix::unistd::{Pid, setsid};

use crate::account::Account;
use crate::mounts::TX_DIR;
use crate::settings::Settings;

pub const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

nix::ioctl_read_bad!(get_pty_number, libc::TIOCGPTN, libc::c_uint);
nix::ioctl_write_ptr_bad!(set_pty_lock, libc::TIOCSPTLCK, libc::c_int);
nix::ioctl_write_ptr_bad!(set_window_size, libc::TIOCSWINSZ, libc::winsize);
nix::ioctl_write_int_bad!(set_controlling_terminal, libc::TIOCSCTTY);

/// A running command, and `init`'s ends of its streams. None of them blocks, and `None` is closed.
pub struct Child {
    pub pid: Pid,
    pub stdin: Option<File>,
    pub stdout: Option<File>,
    pub stderr: Option<File>,
    /// Then `stdin` and `stdout` are both the terminal's master side.
    pub has_terminal: bool,
}

pub fn start(settings: &Settings) -> Result<Child> {
    let account = settings.user.as_deref().map_or(Ok(Account::root()), Account::named)?;
    let mut command = command_line(settings);
    command
        .env_clear()
        .env("PATH", format!("{TX_DIR}:{SYSTEM_PATH}"))
        .envs([("HOME", &account.home), ("USER", &account.name), ("LOGNAME", &account.name)])
        .envs(settings.variables.iter().cloned());
    let launch = |mut command: Command, terminal: Option<&File>| -> Result<Pid> {
        let prepare = || {
            setsid()?;
            if let Some(terminal) = terminal {
                fchown(terminal, Some(account.uid.as_raw()), None)?;
                // SAFETY: the request takes a number, not a pointer.
                unsafe { set_controlling_terminal(terminal.as_raw_fd(), 0) }?;
            }
            if settings.user.is_some() { account.assume() } else { Ok(()) }
        };
        Ok(spawn(&mut command, prepare)?.confirm()?)
    };
    if settings.on_screen {
        let screen = open("/dev/tty1").context("cannot open the screen")?;
        command.stdin(screen.try_clone()?).stdout(screen.try_clone()?).stderr(screen.try_clone()?);
        let pid = launch(command, Some(&screen))?;
        return Ok(Child { pid, stdin: None, stdout: None, stderr: None, has_terminal: false });
    }

    let terminal = settings.terminal.as_ref().and_then(|_| open_terminal(settings.window_size).ok());
    let (stdin, stdout) = match &terminal {
        Some((master, slave)) => {
            command.stdin(slave.try_clone()?).stdout(slave.try_clone()?);
            (master.try_clone()?.into(), master.try_clone()?.into())
        }
        None => {
            let ((their_stdin, stdin), (stdout, their_stdout)) = (io::pipe()?, io::pipe()?);
            command.stdin(their_stdin).stdout(their_stdout);
            (stdin.into(), stdout.into())
        }
    };
    let stderr = match (&terminal, &settings.terminal) {
        (Some((_, slave)), Some(wanted)) if wanted.takes_stderr => {
            command.stderr(slave.try_clone()?);
            None
        }
        _ => {
            let (stderr, their_stderr) = io::pipe()?;
            command.stderr(their_stderr);
            Some(non_blocking(stderr.into())?)
        }
    };

    let pid = launch(command, terminal.as_ref().map(|(_, slave)| slave))?;
    let (stdin, stdout) = (Some(non_blocking(stdin)?), Some(non_blocking(stdout)?));
    Ok(Child { pid, stdin, stdout, stderr, has_terminal: terminal.is_some() })
}

fn command_line(settings: &Settings) -> Command {
    if let Some((program, arguments)) = settings.command.split_first() {
        let mut command = Command::new(program);
        command.args(arguments);
        return command;
    }
    let mut shell = Command::new(if Path::new("/bin/bash").exists() { "/bin/bash" } else { "/bin/sh" });
    // Somebody is typing, even if the shell ends up on pipes.
    shell.args(settings.terminal.as_ref().map(|_| "-i"));
    shell
}

fn open(terminal: &str) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(terminal)
}

/// The master and slave sides of a new pseudo-terminal.
fn open_terminal(window_size: u32) -> io::Result<(File, File)> {
    let master = open("/dev/ptmx")?;
    let mut number = 0;
    // SAFETY: each request gets a pointer to the type that it expects.
    unsafe {
        set_pty_lock(master.as_raw_fd(), &0)?;
        get_pty_number(master.as_raw_fd(), &mut number)?;
    }
    resize(&master, window_size)?;
    Ok((master, open(&format!("/dev/pts/{number}"))?))
}

pub fn resize(master: &File, size: u32) -> io::Result<()> {
    let size = libc::winsize { ws_row: (size >> 16) as u16, ws_col: size as u16, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the request reads one `winsize`.
    unsafe { set_window_size(master.as_raw_fd(), &size) }?;
    Ok(())
}

pub fn non_blocking(fd: OwnedFd) -> io::Result<File> {
    fcntl(&fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(fd.into())
}
