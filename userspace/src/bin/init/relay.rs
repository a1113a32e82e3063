//! Carries the command's streams and signals to and from the launcher, and reaps orphans.
//!
//! It blocks only in `poll`, so a stream that stalls holds up neither the others nor a signal.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{CHUNK_LEN, Frame, HEADER_LEN, Kind, Malformed};
use escrow_userspace::{reap, shell_status};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, killpg, sigaction};
use nix::unistd::getppid;

use crate::channel::Channel;
use crate::command::{self, Child, non_blocking};
use crate::settings::Settings;

/// No pipe or terminal holds more, unless root has enlarged it.
const MAX_BUFFERED: usize = 1 << 20;

#[derive(Clone, Copy)]
enum Source {
    Launcher,
    ChildEnded,
    Stdin,
    Output(Kind),
}

struct Relay {
    child: Child,
    /// What the command has not yet taken of the last `Input` frame.
    input: Vec<u8>,
    output_credit: usize,
    /// Once the command has ended, and what it left running is spared: how much more to take of each stream.
    /// They also end as soon as they are empty, since a daemon may keep them open for ever.
    last_output: Option<[usize; 2]>,
}

/// Runs the command, and returns its status once all its output has been sent.
pub fn run(settings: &Settings, channel: &mut Channel) -> Result<u8> {
    let mut child_ended = watch_children().context("cannot watch for SIGCHLD")?;
    let child = command::start(settings)?;
    if settings.greeting.is_some() && !child.has_terminal {
        // In a shutdown the command may have last words. One with a terminal gets a hang-up instead.
        ring_on(Signal::SIGTERM)?;
    }
    let mut relay =
        Relay { child, input: Vec::new(), output_credit: settings.output_credit, last_output: None };
    let outcome = relay.follow(channel, &mut child_ended);
    if outcome.is_err() && relay.last_output.is_none() {
        let _ = killpg(relay.child.pid, Signal::SIGKILL);
    }
    // A share that has failed stays so, which must not fail every later command.
    let synced = crate::mounts::sync_shares(settings)
        .or_else(|error| if settings.greeting.is_some() { Ok(()) } else { Err(error) });
    outcome.and_then(|status| synced.map(|()| status))
}

impl Relay {
    fn follow(&mut self, channel: &mut Channel, child_ended: &mut File) -> Result<u8> {
        channel.send_number(Kind::Started, self.child.has_terminal.into())?;
        let mut status = None;
        loop {
            if let (Some(status), None, None) = (status, &self.child.stdout, &self.child.stderr) {
                return Ok(status);
            }
            for source in self.wait(channel, child_ended)? {
                match source {
                    Source::Launcher => channel.receive(|frame| self.obey(frame))?,
                    Source::Stdin => self.feed_input(channel)?,
                    Source::Output(kind) => self.forward_output(kind, channel)?,
                    Source::ChildEnded => {
                        let mut signals = [0; 256];
                        let _ = child_ended.read(&mut signals);
                        // Where the sessions are children of process 1, it has told everybody itself.
                        if signals.contains(&(Signal::SIGTERM as u8)) && getppid().as_raw() != 1 {
                            let _ = killpg(self.child.pid, Signal::SIGTERM);
                        }
                        if let Some(ended) = reap(self.child.pid) {
                            status = status.or(Some(shell_status(ended)));
                            self.end_output();
                        }
                    }
                }
            }
        }
    }

    /// What the command left running would keep its output open for ever.
    fn end_output(&mut self) {
        match std::process::id() {
            1 => crate::kill_everyone(),
            _ => self.last_output = Some([MAX_BUFFERED; 2]),
        }
    }

    fn wait(&self, channel: &Channel, child_ended: &File) -> Result<Vec<Source>> {
        let may_send = self.output_credit > HEADER_LEN;
        if may_send && self.last_output.is_some() {
            return Ok(vec![Source::Output(Kind::Stdout), Source::Output(Kind::Stderr)]);
        }
        let streams = [
            (Source::Stdin, &self.child.stdin, PollFlags::POLLOUT, !self.input.is_empty()),
            (Source::Output(Kind::Stdout), &self.child.stdout, PollFlags::POLLIN, may_send),
            (Source::Output(Kind::Stderr), &self.child.stderr, PollFlags::POLLIN, may_send),
        ];
        let mut sources = vec![Source::Launcher, Source::ChildEnded];
        let mut fds = vec![
            PollFd::new(channel.as_fd(), PollFlags::POLLIN),
            PollFd::new(child_ended.as_fd(), PollFlags::POLLIN),
        ];
        for (source, stream, events, wanted) in streams {
            if let (Some(stream), true) = (stream, wanted) {
                sources.push(source);
                fds.push(PollFd::new(stream.as_fd(), events));
            }
        }
        match poll(&mut fds, PollTimeout::NONE) {
            Err(Errno::EINTR) => return Ok(Vec::new()),
            outcome => outcome.context("cannot poll")?,
        };
        Ok(sources
            .into_iter()
            .zip(fds)
            .filter(|(_, fd)| fd.any() != Some(false))
            .map(|(source, _)| source)
            .collect())
    }

    fn obey(&mut self, frame: Frame) -> Result<()> {
        match frame.kind {
            Kind::Input if frame.payload.is_empty() => self.child.stdin = None,
            Kind::Input => self.input.extend_from_slice(frame.payload),
            Kind::OutputCredit => self.output_credit += frame.number()? as usize,
            Kind::CloseStdout => self.child.stdout = None,
            Kind::CloseStderr => self.child.stderr = None,
            Kind::Signal => {
                // It fails only when the command has just ended.
                let _ = killpg(self.child.pid, Signal::try_from(frame.number()? as i32)?);
            }
            Kind::WindowSize => {
                if let (Some(master), true) = (&self.child.stdout, self.child.has_terminal) {
                    command::resize(master, frame.number()?)?;
                }
            }
            _ => bail!(Malformed),
        }
        Ok(())
    }

    fn feed_input(&mut self, channel: &mut Channel) -> Result<()> {
        let Some(stdin) = &mut self.child.stdin else { return Ok(()) };
        match stdin.write(&self.input) {
            Ok(len) => drop(self.input.drain(..len)),
            Err(error) if is_transient(&error) => {}
            // Nobody reads. Without `InputTaken` the launcher stops reading too.
            Err(_) => self.child.stdin = None,
        }
        if self.input.is_empty() { channel.send(Kind::InputTaken, &[]) } else { Ok(()) }
    }

    fn forward_output(&mut self, kind: Kind, channel: &mut Channel) -> Result<()> {
        let slot = if kind == Kind::Stdout { &mut self.child.stdout } else { &mut self.child.stderr };
        let room = self.output_credit.saturating_sub(HEADER_LEN).min(CHUNK_LEN);
        let (Some(stream), 1..) = (slot.as_mut(), room) else { return Ok(()) };
        let mut buffer = [0; CHUNK_LEN];
        let left = self.last_output.as_mut().map(|left| &mut left[usize::from(kind == Kind::Stderr)]);
        match stream.read(&mut buffer[..room]) {
            Ok(len @ 1..) => {
                self.output_credit -= HEADER_LEN + len;
                channel.send(kind, &buffer[..len])?;
                match left {
                    Some(left) if *left <= len => *slot = None,
                    Some(left) => *left -= len,
                    None => {}
                }
            }
            Err(error) if is_transient(&error) && left.is_none() => {}
            // A terminal ends with `EIO`.
            Ok(0) | Err(_) => *slot = None,
        }
        Ok(())
    }
}

pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

static BELL: OnceLock<File> = OnceLock::new();

/// A pipe that becomes readable whenever a child has ended.
fn watch_children() -> io::Result<File> {
    let (reader, writer) = io::pipe()?;
    let writer = non_blocking(writer.into())?;
    BELL.get_or_init(|| writer);
    ring_on(Signal::SIGCHLD)?;
    non_blocking(reader.into())
}

/// From now on, `signal` only puts its number into that pipe.
fn ring_on(signal: Signal) -> io::Result<()> {
    extern "C" fn ring(signal: i32) {
        let errno = Errno::last_raw();
        if let Some(mut bell) = BELL.get() {
            // A full pipe is already readable.
            let _ = bell.write(&[signal as u8]);
        }
        Errno::set_raw(errno);
    }

    let action = SigAction::new(SigHandler::Handler(ring), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler only loads an atomic and calls `write`.
    unsafe { sigaction(signal, &action) }?;
    Ok(())
}
