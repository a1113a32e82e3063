//! Records the writes and flushes of all a guest's disks, in one order, from outside the guest.
//!
//! QEMU reaches each disk through a small NBD server here. Its own `blklogwrites` keeps a log for each
//! disk, which loses the order between disks that a two-phase commit depends on.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result};

use super::recording::Recording;
use crate::vm::{self, Job, Machine, Outcome, Streams, Writes};

const OLD_STYLE_MAGIC: u64 = 0x0000_4202_8186_1253;
const HAS_FLAGS_AND_FLUSH: u32 = 0b101;
const REPLY_MAGIC: u32 = 0x6744_6698;
const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;

/// Runs `job` with the first `count` disks of `machine` recorded. Their images get the writes too.
pub fn record(machine: &Machine, count: usize, job: &Job) -> Result<(Outcome, Recording)> {
    let sockets = tempfile::tempdir()?;
    let socket = |disk: usize| sockets.path().join(disk.to_string());
    let mut machine = machine.clone();
    let mut servers = Vec::new();
    for (index, disk) in machine.disks.iter_mut().enumerate().take(count) {
        let image = File::options().read(true).write(true).open(&disk.image)?;
        servers.push((index, image, UnixListener::bind(socket(index)).context("cannot listen for QEMU")?));
        disk.writes = Writes::Served(socket(index));
    }

    let recording = Mutex::new(Recording::new()?);
    let outcome = thread::scope(|scope| {
        let recording = &recording;
        let start = |(disk, image, listener): (usize, File, UnixListener)| {
            scope.spawn(move || serve(&listener.accept()?.0, disk, &image, recording))
        };
        let servers: Vec<_> = servers.into_iter().map(start).collect();
        let outcome = vm::run(&machine, job, Streams::Captured);
        // Wakes the servers that QEMU never reached.
        (0..count).for_each(|disk| drop(UnixStream::connect(socket(disk))));
        for server in servers {
            let served = server.join().expect("a server does not panic");
            served.or_else(ignore_hang_up).context("cannot record a disk")?;
        }
        outcome
    })?;
    Ok((outcome, recording.into_inner().expect("a server does not panic")))
}

fn ignore_hang_up(error: io::Error) -> io::Result<()> {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(()),
        _ => Err(error),
    }
}

/// Each request is in the recording before the guest hears that it is done.
fn serve(mut qemu: &UnixStream, disk: usize, image: &File, recording: &Mutex<Recording>) -> io::Result<()> {
    let (magic, size) = (OLD_STYLE_MAGIC.to_be_bytes(), image.metadata()?.len().to_be_bytes());
    qemu.write_all(
        &[&b"NBDMAGIC"[..], &magic, &size, &HAS_FLAGS_AND_FLUSH.to_be_bytes(), &[0; 124]].concat(),
    )?;
    let mut requests = BufReader::new(qemu);
    let recording = || recording.lock().expect("a server does not panic");
    loop {
        let _magic_and_flags: [u8; 6] = take(&mut requests)?;
        let command = u16::from_be_bytes(take(&mut requests)?);
        let cookie: [u8; 8] = take(&mut requests)?;
        let offset = u64::from_be_bytes(take(&mut requests)?);
        let mut data = vec![0; u32::from_be_bytes(take(&mut requests)?) as usize];
        match command {
            READ => image.read_exact_at(&mut data, offset)?,
            WRITE => {
                requests.read_exact(&mut data)?;
                image.write_all_at(&data, offset)?;
                recording().write(disk, offset, &data)?;
                data.clear();
            }
            FLUSH => recording().flush(disk),
            DISCONNECT => return Ok(()),
            _ => return Err(io::Error::other(format!("QEMU sent NBD command {command}"))),
        }
        let no_error = [0; 4];
        qemu.write_all(&[&REPLY_MAGIC.to_be_bytes()[..], &no_error, &cookie, &data].concat())?;
    }
}

fn take<const N: usize>(stream: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).map(|()| bytes)
}
