//! Process 1: mounts the disks, runs the launcher's commands, and powers off.
//!
//! It makes only plain Linux calls, so the same binary serves on Escrow and on Linux. Whatever goes
//! wrong, it says why and still shuts the disks down cleanly.

mod account;
mod channel;
mod clock;
mod command;
mod mounts;
mod network;
mod relay;
mod sessions;
mod settings;
mod system_init;

use std::process::ExitCode;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::reboot::{RebootMode, reboot};
use nix::sys::signal::{Signal, kill};
use nix::sys::utsname::uname;
use nix::sys::wait::wait;
use nix::unistd::{Pid, sync};

use crate::channel::Channel;
use crate::mounts::Mounts;
use crate::settings::Settings;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kernel {
    Escrow,
    Linux,
}

fn main() -> ExitCode {
    if std::process::id() != 1 {
        eprintln!("init: this is the guest's first process, and does nothing as any other");
        return ExitCode::FAILURE;
    }
    if let Err(error) = serve() {
        // The console is the kernel log, so this takes the form of its lines.
        eprintln!("[init] ERROR {error:#}");
    }
    let Err(errno) = reboot(RebootMode::RB_POWER_OFF);
    eprintln!("[init] ERROR cannot power off: {errno}");
    ExitCode::FAILURE
}

fn serve() -> Result<()> {
    let on_escrow = uname()?.release().to_string_lossy().contains("escrow");
    let kernel = if on_escrow { Kernel::Escrow } else { Kernel::Linux };
    let mut mounts = Mounts::with_devices(kernel)?;
    let mut channel = Channel::open(kernel)?;

    let outcome = run(&mut mounts, &mut channel);
    kill_everyone();
    while matches!(wait(), Ok(_) | Err(Errno::EINTR | Errno::EINVAL)) {}
    sync();
    let closed = mounts.close();

    channel.send_outcome(outcome.and_then(|status| closed.map(|()| status)))
}

fn run(mounts: &mut Mounts, channel: &mut Channel) -> Result<u8> {
    let settings = Settings::read()?;
    if let Some(greeting) = &settings.greeting {
        channel.greet(greeting)?;
    }
    if settings.asks_time {
        clock::set_from_host(channel)?;
    }
    mounts.enter_root(&settings)?;
    network::configure(&settings, mounts).context("cannot set up the network")?;
    if settings.boots {
        return Err(system_init::boot(channel, |channel| run_commands(settings, channel)));
    }
    let (has_network, outcome) = (!settings.addresses.is_empty(), run_commands(settings, channel));
    if has_network {
        kill_everyone();
        network::drain();
    }
    outcome
}

fn run_commands(settings: Settings, channel: &mut Channel) -> Result<u8> {
    if settings.greeting.is_some() {
        sessions::serve(settings, channel)
    } else {
        relay::run(&settings, channel)
    }
}

fn kill_everyone() {
    // It fails only when nobody is left.
    let _ = kill(Pid::from_raw(-1), Signal::SIGKILL);
}
