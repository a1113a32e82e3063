//! QEMU's monitor, on a socket of the test's own.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use escrow_tests::Run;
use tempfile::TempDir;

/// Only a hang reaches it, however busy the host is.
const TIME_LIMIT: Duration = Duration::from_secs(100);
const POLL_PERIOD: Duration = Duration::from_millis(20);

pub struct Monitor {
    folder: TempDir,
    socket: Option<UnixStream>,
}

/// `attempt` says why it must be made again.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(reason) => assert!(started.elapsed() < TIME_LIMIT, "{reason}"),
        }
        std::thread::sleep(POLL_PERIOD);
    }
}

fn await_prompt(socket: &mut UnixStream) {
    let (mut seen, mut byte) = (Vec::new(), [0]);
    while !seen.ends_with(b"(qemu) ") {
        socket.read_exact(&mut byte).expect("QEMU is running");
        seen.extend(byte);
    }
}

impl Monitor {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), socket: None }
    }

    pub fn attach(&self, run: Run) -> Run {
        let address = format!("unix:{}/socket,server=on,wait=off", self.folder.path().display());
        run.option("--qemu-arg", "-monitor").option("--qemu-arg", address)
    }

    fn send(&mut self, command: &str) -> &mut UnixStream {
        let path = self.folder.path().join("socket");
        let socket = self.socket.get_or_insert_with(|| {
            let mut socket = eventually(|| UnixStream::connect(&path).map_err(|error| error.to_string()));
            await_prompt(&mut socket);
            socket
        });
        socket.write_all(format!("{command}\n").as_bytes()).unwrap();
        socket
    }

    pub fn press(&mut self, key: &str) {
        await_prompt(self.send(&format!("sendkey {key} 1")));
    }

    pub fn read_memory(&mut self, address: u64, len: usize) -> Vec<u8> {
        let copy = self.folder.path().join("memory");
        await_prompt(self.send(&format!("pmemsave {address:#x} {len} \"{}\"", copy.display())));
        fs::read(copy).unwrap()
    }

    pub fn quit(&mut self) {
        self.send("quit");
    }
}
