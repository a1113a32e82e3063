//! One boot, from starting QEMU to saying how the run ended.

use std::borrow::Cow;
use std::io::{self, PipeReader};
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{self, Kind};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;

use super::boot::{self, Boot};
use super::link::{Event, FromGuest, ToGuest, forward_input};
use super::log::Log;
use super::network::Network;
use super::qemu::{Pipes, Qemu};
use super::terminal::{self, RawMode};
use super::{Ending, Job, Machine, Outcome, Profile, Server, Streams, backtrace};

/// How long a guest has to close its disks after its command is killed.
const GRACE: Duration = Duration::from_secs(10);
/// The same for a system's own init. systemd alone gives a service 90 seconds to stop.
const SYSTEM_GRACE: Duration = Duration::from_secs(120);
/// The signals before this one go to the command. This one kills it, and the next kills QEMU.
const SIGNALS_UNTIL_KILL: u32 = 3;
const KEPT_OUTPUT: usize = 16 * 1024;

pub fn run(machine: &Machine, job: &Job, streams: Streams) -> Result<Outcome> {
    launch(machine, job, streams, None)
}

/// Keeps a guest up for the clients of `server`. The job has the time limit, and the defaults of their commands.
pub fn serve(machine: &Machine, job: &Job, server: &Arc<Server>) -> Result<Outcome> {
    launch(machine, job, Streams::Captured, Some(server))
}

fn launch(machine: &Machine, job: &Job, streams: Streams, server: Option<&Arc<Server>>) -> Result<Outcome> {
    let launched = Instant::now();
    let elf = match &machine.kernel {
        Some(path) => std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?.into(),
        None => Cow::Borrowed(machine.built_in.kernel),
    };
    let (console_input, to_guest) = io::pipe()?;
    let (from_guest, console_output) = io::pipe()?;
    let (log_pipe, log) = io::pipe()?;

    let mut settings = match streams {
        _ if machine.has_window => terminal::settings_for_window(),
        Streams::Attached => terminal::settings(),
        Streams::Captured => Vec::new(),
    };
    settings.extend(boot::settings(machine, job));
    launch::encode(Kind::OutputCredit, &output_credit(&from_guest)?.to_le_bytes(), &mut settings);
    settings.extend(server.iter().flat_map(|server| &server.greeting));
    let boot = Boot::new(machine, &elf, &settings)?;

    let (reporter, events) = mpsc::channel();
    if streams == Streams::Attached || server.is_some() {
        watch_signals(reporter.clone())?;
    }
    // A run would repeat its command, and Linux would restart after each panic.
    let may_reboot = server.is_some() && machine.linux.is_none();
    let qemu = Qemu::start(machine, &boot, may_reboot, Pipes { console_input, console_output, log })?;
    let (show_log, keeper) = (machine.show_log, server.cloned());
    let log =
        thread::spawn(move || Log::read(log_pipe, show_log, |line| keeper.iter().for_each(|s| s.log(line))));
    let guest = ToGuest::new(to_guest);
    let (input_taken, taken) = mpsc::channel();
    if let Some(server) = server {
        server.listen(guest.clone(), reporter.clone());
    }
    let reader =
        FromGuest { streams, guest: guest.clone(), events: reporter, input_taken, server: server.cloned() };
    thread::spawn(move || reader.serve(from_guest));

    let mut session = Session::new(job, guest, (streams == Streams::Attached).then_some(taken));
    session.server = server.map(Arc::as_ref);
    session.network = machine.network.as_ref().map(|network| (network, qemu.pid()));
    if machine.boots_system {
        session.grace = SYSTEM_GRACE;
    }
    let exit = if session.follow(&events, launched)? {
        Some(qemu.wait()?)
    } else {
        drop(qemu);
        None
    };
    let run_time = session.started.map_or(Duration::ZERO, |started| started.elapsed());
    let log = log.join().unwrap_or_default();
    let ending = match log.panic.is_empty() {
        true => session.ending(exit, &log)?,
        false => Ending::Panicked(backtrace::resolve(&log.panic, &elf)),
    };
    Ok(Outcome { ending, output: session.output, run_time, profile: Profile::new(&log.sites, &elf) })
}

/// An amount of output that surely fits in the pipe, whose pages may each be only half full.
fn output_credit(pipe: &PipeReader) -> Result<u32> {
    let size =
        fcntl(pipe, FcntlArg::F_SETPIPE_SZ(1 << 20)).or_else(|_| fcntl(pipe, FcntlArg::F_GETPIPE_SZ))?;
    Ok(size as u32 / 4)
}

pub(super) fn watch_signals(events: Sender<Event>) -> Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH])?;
    thread::spawn(move || signals.forever().try_for_each(|signal| events.send(Event::Signal(signal))));
    Ok(())
}

/// Follows one command, or the life of a guest in the background.
pub(super) struct Session<'a> {
    job: &'a Job,
    server: Option<&'a Server>,
    /// With QEMU's process id.
    network: Option<(&'a Network, u32)>,
    grace: Duration,
    guest: ToGuest,
    /// For the thread that forwards input, until it starts.
    input_taken: Option<Receiver<()>>,
    started: Option<Instant>,
    /// When the command was killed for running out of time.
    timed_out: Option<Instant>,
    signals: u32,
    output: Vec<u8>,
    failure: Option<String>,
    /// The first cause wins.
    ending: Option<Ending>,
}

impl<'a> Session<'a> {
    pub fn new(job: &'a Job, guest: ToGuest, input_taken: Option<Receiver<()>>) -> Self {
        let (started, timed_out, failure, ending) = (None, None, None, None);
        Self {
            job,
            server: None,
            network: None,
            grace: GRACE,
            guest,
            input_taken,
            started,
            timed_out,
            signals: 0,
            output: Vec::new(),
            failure,
            ending,
        }
    }

    /// Returns true when QEMU has ended by itself, and false when it must be killed.
    pub fn follow(&mut self, events: &Receiver<Event>, launched: Instant) -> Result<bool> {
        let mut _raw_mode = None;
        loop {
            let left = |since: Option<Instant>, limit: Option<Duration>| {
                Some(limit?.saturating_sub(since?.elapsed()))
            };
            let until_cut = left(self.started, self.job.power_cut);
            let until_timeout =
                left(self.timed_out, Some(self.grace)).or(left(Some(launched), self.job.timeout));
            if until_cut == Some(Duration::ZERO) {
                self.ending = Some(Ending::PowerCut);
                return Ok(false);
            }
            if until_timeout == Some(Duration::ZERO) {
                self.ending = Some(Ending::TimedOut);
                if self.started.is_none() || self.timed_out.replace(Instant::now()).is_some() {
                    return Ok(false);
                }
                self.guest.send_number(Kind::Signal, SIGKILL as u32);
                continue;
            }
            let limit = until_cut.into_iter().chain(until_timeout).min().unwrap_or(Duration::MAX);
            let Ok(event) = events.recv_timeout(limit) else { continue };
            match event {
                Event::Started { has_terminal } => {
                    _raw_mode = has_terminal
                        .then(RawMode::enter)
                        .transpose()
                        .context("cannot set up the terminal")?;
                    self.start();
                }
                Event::Output(bytes) => {
                    self.output.extend(bytes);
                    self.output.drain(..self.output.len().saturating_sub(KEPT_OUTPUT));
                }
                Event::Failed(reason) => self.failure = Some(reason),
                Event::Exited(status) => _ = self.ending.get_or_insert(Ending::Exited(status)),
                Event::OutputFailed(errno) => {
                    let reason = format!("cannot write the command's output: {}", errno.desc());
                    self.ending.get_or_insert(Ending::Failed { status: crate::cli::OWN_FAILURE, reason });
                }
                Event::Stop => self.guest.send_number(Kind::Signal, SIGTERM as u32),
                Event::Cut => {
                    self.ending = Some(Ending::PowerCut);
                    return Ok(false);
                }
                Event::Signal(SIGWINCH) if self.started.is_none() || self.server.is_some() => {}
                Event::Signal(SIGWINCH) => self.guest.send_number(Kind::WindowSize, terminal::window_size()),
                Event::Signal(signal) => {
                    self.signals += 1;
                    if self.started.is_none() || self.signals > SIGNALS_UNTIL_KILL {
                        self.ending = Some(Ending::Exited(128 + signal as u8));
                        return Ok(false);
                    }
                    let signal = if self.signals == SIGNALS_UNTIL_KILL { SIGKILL } else { signal };
                    self.guest.send_number(Kind::Signal, signal as u32);
                }
                Event::Closed(outcome) => return outcome.map(|()| true),
            }
        }
    }

    /// Until now, Linux's console would have echoed and edited what we send.
    fn start(&mut self) {
        self.started = Some(Instant::now());
        // Without the right to do it, a published port only takes fewer clients at once.
        self.network.iter().for_each(|(network, qemu)| _ = network.widen_backlogs(*qemu));
        if let Some(server) = self.server {
            server.announce();
            if server.is_stopping() {
                self.guest.send_number(Kind::Signal, SIGTERM as u32);
            }
            return;
        }
        let guest = self.guest.clone();
        match self.input_taken.take() {
            Some(taken) => drop(thread::spawn(move || forward_input(&guest, &taken))),
            None => guest.send(Kind::Input, &[]),
        }
    }

    /// `exit` is how QEMU ended, unless we killed it.
    fn ending(&mut self, exit: Option<ExitStatus>, log: &Log) -> Result<Ending> {
        let with_errors =
            |reason: &str| log.errors().map_or(reason.into(), |errors| format!("{reason}: {errors}"));
        if let Some(exit) = exit.filter(|exit| !exit.success()) {
            match log.qemu_error() {
                Some(error) if error.contains("Failed to get") => {
                    bail!("a disk is in use by another program: {error}")
                }
                Some(error) => bail!("{error}"),
                None => bail!(with_errors(&format!("QEMU ended early ({exit})"))),
            }
        }
        Ok(match self.reported_ending() {
            Some(Ending::Failed { status, reason }) => {
                Ending::Failed { status, reason: with_errors(&reason) }
            }
            Some(ending) => ending,
            None if log.errors().is_some() => bail!(with_errors("the guest stopped")),
            None => bail!("the guest stopped without a word; --verbose shows its log"),
        })
    }

    /// `None` if the guest fell silent.
    pub fn reported_ending(&mut self) -> Option<Ending> {
        match (self.ending.take()?, self.failure.take()) {
            (Ending::Exited(status), Some(reason)) => Some(Ending::Failed { status, reason }),
            (ending, _) => Some(ending),
        }
    }
}
