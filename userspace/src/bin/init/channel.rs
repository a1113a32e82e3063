//! Frames to and from the launcher, over the virtio console or over the pipes of a session.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{self, CHUNK_LEN, Frame, HEADER_LEN, Kind};
use escrow_userspace::{OWN_FAILURE, SpawnError};
use nix::libc::O_NOCTTY;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

use crate::Kernel;

const DEVICE: &str = "/dev/hvc0";

pub struct Channel {
    input: File,
    output: File,
    /// The start of a frame that has not arrived whole.
    partial: Vec<u8>,
}

impl Channel {
    pub fn open(kernel: Kernel) -> Result<Self> {
        let device = match kernel {
            Kernel::Escrow => open_device(),
            Kernel::Linux => open_linux_terminal(),
        };
        let device = device.with_context(|| format!("cannot open {DEVICE}"))?;
        Ok(Self::over(device.try_clone()?.into(), device.into()))
    }

    pub fn over(input: OwnedFd, output: OwnedFd) -> Self {
        Self { input: input.into(), output: output.into(), partial: Vec::new() }
    }

    pub fn send(&mut self, kind: Kind, payload: &[u8]) -> Result<()> {
        let mut bytes = Vec::with_capacity(HEADER_LEN + payload.len());
        launch::encode(kind, payload, &mut bytes);
        self.output.write_all(&bytes).context("cannot write to the launcher")
    }

    pub fn send_number(&mut self, kind: Kind, number: u32) -> Result<()> {
        self.send(kind, &number.to_le_bytes())
    }

    /// The last words about a command: its status, or why it has none.
    pub fn send_outcome(&mut self, outcome: Result<u8>) -> Result<()> {
        let status = match outcome {
            Ok(status) => status,
            Err(error) => {
                self.send(Kind::Failed, format!("{error:#}").as_bytes())?;
                error.downcast_ref().map_or(OWN_FAILURE, SpawnError::status)
            }
        };
        self.send_number(Kind::Exited, status.into())
    }

    /// Sends the frame that begins a boot, and drops all that the launcher sent before its answer.
    pub fn greet(&mut self, greeting: &[u8]) -> Result<()> {
        self.output.write_all(greeting).context("cannot write to the launcher")?;
        loop {
            self.read_once()?;
            if let Some(at) = launch::find(&self.partial, greeting) {
                self.partial.drain(..at + greeting.len());
                return Ok(());
            }
        }
    }

    /// Reads once, and hands over each frame that is now whole.
    pub fn receive(&mut self, mut handle: impl FnMut(Frame) -> Result<()>) -> Result<()> {
        self.read_once()?;
        while let Some(frame) = Frame::parse(&self.partial)? {
            handle(frame)?;
            self.partial.drain(..frame.encoded_len());
        }
        Ok(())
    }

    fn read_once(&mut self) -> Result<()> {
        let mut buffer = [0; HEADER_LEN + CHUNK_LEN];
        match self.input.read(&mut buffer) {
            Ok(0) => bail!("the launcher hung up"),
            Ok(len) => self.partial.extend_from_slice(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error).context("cannot read from the launcher"),
        }
        Ok(())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.input.as_fd()
    }
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(O_NOCTTY).open(DEVICE)
}

/// Linux gives the port a line discipline.
fn open_linux_terminal() -> io::Result<File> {
    let device = open_device()?;
    let mut modes = tcgetattr(&device)?;
    cfmakeraw(&mut modes);
    tcsetattr(&device, SetArg::TCSANOW, &modes)?;
    Ok(device)
}
