//! The threads that move frames between the launcher's streams and the guest's console.
//!
//! Each may block on its own stream. The session only ever talks to them through queues, so it can
//! always keep its deadlines.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{self, CHUNK_LEN, Frame, Kind, Malformed};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{Server, Streams};

pub enum Event {
    Started {
        has_terminal: bool,
    },
    /// Only for [`Streams::Captured`].
    Output(Vec<u8>),
    Failed(String),
    Exited(u8),
    /// The launcher received this signal.
    Signal(i32),
    /// Somebody wants a guest in the background to shut down.
    Stop,
    /// Or to lose its power.
    Cut,
    /// Output was lost, for a reason other than a reader that has had enough.
    OutputFailed(Errno),
    /// QEMU has closed the console, or it makes no sense any more.
    Closed(Result<()>),
}

/// A queue of frames for the guest. Those sent after QEMU has ended are dropped.
#[derive(Clone)]
pub struct ToGuest(Sender<Vec<u8>>);

impl ToGuest {
    pub fn new(mut console: impl Write + Send + 'static) -> Self {
        let (queue, frames) = mpsc::channel::<Vec<u8>>();
        thread::spawn(move || frames.iter().try_for_each(|frame| console.write_all(&frame)));
        Self(queue)
    }

    pub fn send(&self, kind: Kind, payload: &[u8]) {
        let mut frame = Vec::new();
        launch::encode(kind, payload, &mut frame);
        let _ = self.0.send(frame);
    }

    pub fn send_number(&self, kind: Kind, number: u32) {
        self.send(kind, &number.to_le_bytes());
    }
}

/// Sends standard input to the guest, a chunk for each message on `taken`.
pub fn forward_input(guest: &ToGuest, taken: &Receiver<()>) {
    let (stdin, mut buffer) = (io::stdin(), [0; CHUNK_LEN]);
    loop {
        let read = patiently(stdin.as_fd(), PollFlags::POLLIN, |fd| nix::unistd::read(fd, &mut buffer));
        let len = read.unwrap_or(0);
        guest.send(Kind::Input, &buffer[..len]);
        if len == 0 || taken.recv().is_err() {
            return;
        }
    }
}

pub struct FromGuest {
    pub streams: Streams,
    pub guest: ToGuest,
    pub events: Sender<Event>,
    pub input_taken: Sender<()>,
    /// For a guest in the background.
    pub server: Option<Arc<Server>>,
}

impl FromGuest {
    /// Handles the guest's frames, and ends with [`Event::Closed`].
    pub fn serve(self, console: impl Read) {
        self.report(Event::Closed(self.read_frames(console)));
    }

    fn read_frames(&self, mut console: impl Read) -> Result<()> {
        let (mut partial, mut buffer) = (Vec::new(), [0; CHUNK_LEN]);
        loop {
            match console.read(&mut buffer) {
                Ok(0) => return Ok(()),
                Ok(len) => partial.extend_from_slice(&buffer[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // A session's socket was closed with credit of ours unread.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return Ok(()),
                Err(error) => return Err(error).context("cannot read from QEMU"),
            }
            if let Some(at) = self.server.as_ref().and_then(|server| server.find_greeting(&partial)) {
                self.handle_whole_frames(&mut partial.drain(..at).collect())?;
            }
            self.handle_whole_frames(&mut partial)?;
        }
    }

    fn handle_whole_frames(&self, bytes: &mut Vec<u8>) -> Result<()> {
        while let Some(frame) = Frame::parse(bytes)? {
            self.handle(frame)?;
            bytes.drain(..frame.encoded_len());
        }
        Ok(())
    }

    fn handle(&self, frame: Frame) -> Result<()> {
        match frame.kind {
            Kind::Started => self.report(Event::Started { has_terminal: frame.number()? != 0 }),
            Kind::Failed => self.report(Event::Failed(String::from_utf8_lossy(frame.payload).into())),
            Kind::Exited => self.report(Event::Exited(frame.number()? as u8)),
            Kind::InputTaken => _ = self.input_taken.send(()),
            Kind::Stdout => self.deliver(frame, io::stdout().as_fd(), Kind::CloseStdout),
            Kind::Stderr => self.deliver(frame, io::stderr().as_fd(), Kind::CloseStderr),
            Kind::Clock => {
                let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
                self.guest.send(Kind::Clock, &now.to_le_bytes());
            }
            Kind::Serve => self.server.as_ref().ok_or(Malformed)?.begin_boot(&self.guest),
            Kind::SessionData => {
                let (session, bytes) = frame.session_data()?;
                self.server.as_ref().ok_or(Malformed)?.deliver(session, bytes);
                self.guest.send_number(Kind::OutputCredit, frame.encoded_len() as u32);
            }
            Kind::CloseSession => self.server.as_ref().ok_or(Malformed)?.close(frame.number()?),
            _ => bail!(Malformed),
        }
        Ok(())
    }

    fn deliver(&self, frame: Frame, stream: BorrowedFd, close: Kind) {
        if self.streams == Streams::Captured {
            self.report(Event::Output(frame.payload.into()));
        } else if let Err(errno) = write_all(stream, frame.payload) {
            self.guest.send(close, &[]);
            if errno != Errno::EPIPE {
                self.report(Event::OutputFailed(errno));
            }
        }
        self.guest.send_number(Kind::OutputCredit, frame.encoded_len() as u32);
    }

    fn report(&self, event: Event) {
        // A session that has ended wants no more news.
        let _ = self.events.send(event);
    }
}

fn write_all(stream: BorrowedFd, mut bytes: &[u8]) -> nix::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[patiently(stream, PollFlags::POLLOUT, |fd| nix::unistd::write(fd, bytes))?..];
    }
    Ok(())
}

/// Does one transfer, waiting even on a stream that another process has made non-blocking.
fn patiently(
    stream: BorrowedFd,
    ready: PollFlags,
    mut transfer: impl FnMut(BorrowedFd) -> nix::Result<usize>,
) -> nix::Result<usize> {
    loop {
        match transfer(stream) {
            Err(Errno::EINTR | Errno::EAGAIN) => {
                _ = poll(&mut [PollFd::new(stream, ready)], PollTimeout::NONE)
            }
            outcome => return outcome,
        }
    }
}
