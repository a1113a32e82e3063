//! Serves a guest in the background: a process for each session, which relays one command as `init` does in a run.
//!
//! This process only moves bytes between the console and the sessions' pipes. It never blocks on a pipe, so a
//! session that stalls holds up no other.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{self, CHUNK_LEN, HEADER_LEN, Kind, Malformed};
use escrow_userspace::OWN_FAILURE;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

use crate::channel::Channel;
use crate::command::non_blocking;
use crate::relay::{self, is_transient};
use crate::settings::Settings;

/// How long processes have between `SIGTERM` and `SIGKILL`.
const GRACE: Duration = Duration::from_secs(5);
/// How often it looks meanwhile whether they are all gone, in milliseconds.
const GRACE_TICK: u8 = 5;
const NUMBER_LEN: usize = size_of::<u32>();
const OVERHEAD: usize = HEADER_LEN + NUMBER_LEN;

struct Session {
    relay: Pid,
    to_relay: File,
    from_relay: File,
    /// What the relay has not yet taken. The session's own credit bounds it.
    input: Vec<u8>,
}

struct Server<'a> {
    settings: Settings,
    channel: &'a mut Channel,
    sessions: BTreeMap<u32, Session>,
    credit: usize,
    /// The session that sent last. The others go first when credit is short.
    last_sender: u32,
    is_stopping: bool,
}

/// Returns when the launcher asks for a shutdown. The commands first get time to end, and as process 1 everybody does.
pub fn serve(settings: Settings, channel: &mut Channel) -> Result<u8> {
    reap_unasked(true)?;
    channel.send_number(Kind::Started, 0)?;
    let (sessions, credit) = (BTreeMap::new(), settings.output_credit);
    let mut server = Server { settings, channel, sessions, credit, last_sender: 0, is_stopping: false };
    while !server.is_stopping {
        server.step(PollTimeout::NONE)?;
    }
    let is_init = std::process::id() == 1;
    let relays = server.sessions.values().map(|session| session.relay);
    for doomed in if is_init { vec![Pid::from_raw(-1)] } else { relays.collect() } {
        // It fails only when nobody is left.
        let _ = kill(doomed, Signal::SIGTERM);
    }
    let has_children = || waitpid(None, Some(WaitPidFlag::WNOHANG)) != Err(Errno::ECHILD);
    let since = Instant::now();
    while (has_children() || !server.sessions.is_empty()) && since.elapsed() < GRACE {
        server.step(GRACE_TICK.into())?;
    }
    reap_unasked(false)?;
    crate::mounts::sync_shares(&server.settings).map(|()| 0)
}

fn reap_unasked(is_on: bool) -> nix::Result<()> {
    // SAFETY: neither is a function.
    unsafe { signal(Signal::SIGCHLD, if is_on { SigHandler::SigIgn } else { SigHandler::SigDfl }) }.map(drop)
}

impl Server<'_> {
    /// Waits until something can move, and moves it.
    fn step(&mut self, timeout: PollTimeout) -> Result<()> {
        let (mut numbers, mut fds) = (Vec::new(), vec![PollFd::new(self.channel.as_fd(), PollFlags::POLLIN)]);
        for (&number, session) in &self.sessions {
            for (pipe, events, is_wanted) in [
                (&session.to_relay, PollFlags::POLLOUT, !session.input.is_empty()),
                (&session.from_relay, PollFlags::POLLIN, self.credit > OVERHEAD),
            ] {
                if is_wanted {
                    numbers.push(number);
                    fds.push(PollFd::new(pipe.as_fd(), events));
                }
            }
        }
        match poll(&mut fds, timeout) {
            Err(Errno::EINTR) => return Ok(()),
            outcome => outcome.context("cannot poll")?,
        };
        let is_ready = |fd: &PollFd| fd.any() != Some(false);
        let launcher_spoke = is_ready(&fds[0]);
        let mut ready: Vec<_> = numbers
            .into_iter()
            .zip(&fds[1..])
            .filter(|(_, fd)| is_ready(fd))
            .map(|(number, _)| number)
            .collect();
        ready.sort_by_key(|&number| number <= self.last_sender);
        ready.into_iter().try_for_each(|number| self.transfer(number))?;
        if launcher_spoke { self.obey_launcher() } else { Ok(()) }
    }

    fn obey_launcher(&mut self) -> Result<()> {
        let mut frames = Vec::new();
        self.channel.receive(|frame| {
            frames.push((frame.kind, frame.payload.to_vec()));
            Ok(())
        })?;
        for (kind, payload) in &frames {
            let frame = launch::Frame { kind: *kind, payload };
            match kind {
                Kind::OpenSession => {
                    if let Err(error) = self.open(frame.number()?) {
                        self.refuse(frame.number()?, &format!("cannot start another command: {error}"))?;
                    }
                }
                Kind::SessionData => {
                    let (number, bytes) = frame.session_data()?;
                    self.sessions.entry(number).and_modify(|session| session.input.extend(bytes));
                }
                Kind::CloseSession => drop(self.sessions.remove(&frame.number()?)),
                Kind::OutputCredit => self.credit += frame.number()? as usize,
                Kind::Signal => self.is_stopping = true,
                _ => bail!(Malformed),
            }
        }
        Ok(())
    }

    fn open(&mut self, number: u32) -> io::Result<()> {
        let ((their_input, to_relay), (from_relay, their_output)) = (io::pipe()?, io::pipe()?);
        let (to_relay, from_relay) = (non_blocking(to_relay.into())?, non_blocking(from_relay.into())?);
        // SAFETY: there is one thread, so the child inherits no lock that is held.
        let ForkResult::Parent { child: relay } = (unsafe { fork() })? else {
            drop((to_relay, from_relay));
            self.sessions.clear();
            *self.channel = Channel::over(their_input.into(), their_output.into());
            let outcome = self.relay();
            // It fails only if the launcher has closed the session.
            let _ = self.channel.send_outcome(outcome);
            std::process::exit(0);
        };
        self.sessions.insert(number, Session { relay, to_relay, from_relay, input: Vec::new() });
        Ok(())
    }

    /// The life of a session's process.
    fn relay(&mut self) -> Result<u8> {
        prctl::set_name(c"escrow-exec")?;
        let mut has_settings = false;
        while !has_settings {
            self.channel.receive(|frame| {
                has_settings = frame.kind == Kind::Run;
                if has_settings { Ok(()) } else { self.settings.apply(frame) }
            })?;
        }
        relay::run(&self.settings, self.channel)
    }

    fn refuse(&mut self, number: u32, reason: &str) -> Result<()> {
        let mut data = number.to_le_bytes().to_vec();
        launch::encode(Kind::Failed, reason.as_bytes(), &mut data);
        launch::encode(Kind::Exited, &u32::from(OWN_FAILURE).to_le_bytes(), &mut data);
        self.send_data(&data)?;
        self.channel.send_number(Kind::CloseSession, number)
    }

    fn send_data(&mut self, data: &[u8]) -> Result<()> {
        self.credit = self.credit.saturating_sub(HEADER_LEN + data.len());
        self.channel.send(Kind::SessionData, data)
    }

    fn transfer(&mut self, number: u32) -> Result<()> {
        let Some(session) = self.sessions.get_mut(&number) else { return Ok(()) };
        if !session.input.is_empty() {
            match session.to_relay.write(&session.input) {
                Ok(len) => drop(session.input.drain(..len)),
                Err(error) if is_transient(&error) => {}
                // The relay has ended, but its last words may still be on the way.
                Err(_) => session.input.clear(),
            }
        }
        let room @ 1.. = self.credit.saturating_sub(OVERHEAD).min(CHUNK_LEN) else { return Ok(()) };
        let mut data = [0; NUMBER_LEN + CHUNK_LEN];
        data[..NUMBER_LEN].copy_from_slice(&number.to_le_bytes());
        match session.from_relay.read(&mut data[NUMBER_LEN..][..room]) {
            Ok(len @ 1..) => {
                self.last_sender = number;
                self.send_data(&data[..NUMBER_LEN + len])
            }
            Err(error) if is_transient(&error) => Ok(()),
            Ok(0) | Err(_) => {
                self.sessions.remove(&number);
                self.channel.send_number(Kind::CloseSession, number)
            }
        }
    }
}
