//! The virtio console that carries frames to and from the launcher.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{self, CHUNK_LEN, Frame, HEADER_LEN, Kind};
use nix::libc::O_NOCTTY;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

use crate::Kernel;

const DEVICE: &str = "/dev/hvc0";

pub struct Channel {
    device: File,
    /// The start of a frame that has not arrived whole.
    partial: Vec<u8>,
}

impl Channel {
    pub fn open(kernel: Kernel) -> Result<Self> {
        let device = match kernel {
            Kernel::Escrow => open_device(),
            Kernel::Linux => open_linux_terminal(),
        };
        Ok(Self { device: device.with_context(|| format!("cannot open {DEVICE}"))?, partial: Vec::new() })
    }

    pub fn send(&mut self, kind: Kind, payload: &[u8]) -> Result<()> {
        let mut bytes = Vec::with_capacity(HEADER_LEN + payload.len());
        launch::encode(kind, payload, &mut bytes);
        self.device.write_all(&bytes).context("cannot write to the launcher")
    }

    pub fn send_number(&mut self, kind: Kind, number: u32) -> Result<()> {
        self.send(kind, &number.to_le_bytes())
    }

    /// Reads once, and hands over each frame that is now whole.
    pub fn receive(&mut self, mut handle: impl FnMut(Frame) -> Result<()>) -> Result<()> {
        let mut buffer = [0; HEADER_LEN + CHUNK_LEN];
        match self.device.read(&mut buffer) {
            Ok(0) => bail!("the launcher hung up"),
            Ok(len) => self.partial.extend_from_slice(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error).context("cannot read from the launcher"),
        }
        while let Some(frame) = Frame::parse(&self.partial)? {
            handle(frame)?;
            self.partial.drain(..frame.encoded_len());
        }
        Ok(())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(O_NOCTTY).open(DEVICE)
}

/// Linux finds the port some time after its module loads, and gives it a line discipline.
fn open_linux_terminal() -> io::Result<File> {
    let mut device = open_device();
    for _ in 0..2000 {
        if device.is_ok() {
            break;
        }
        std::thread::sleep(Duration::from_millis(5));
        device = open_device();
    }
    let device = device?;
    let mut modes = tcgetattr(&device)?;
    cfmakeraw(&mut modes);
    tcsetattr(&device, SetArg::TCSANOW, &modes)?;
    Ok(device)
}
