//! Records the writes and flushes of all a guest's disks, in one order, from outside the guest.
//!
//! QEMU reaches each disk through a small NBD server here. Its own `blklogwrites` keeps a log for each
//! disk, which loses the order between disks that a two-phase commit depends on.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result};
use escrow_host::nbd::{self, Request};

use super::recording::Recording;
use crate::vm::{self, Job, Machine, Outcome, Streams, Writes};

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
            served.context("cannot record a disk")?;
        }
        outcome
    })?;
    Ok((outcome, recording.into_inner().expect("a server does not panic")))
}

/// Each request is in the recording before the guest hears that it is done.
fn serve(qemu: &UnixStream, disk: usize, image: &File, recording: &Mutex<Recording>) -> io::Result<()> {
    let recording = || recording.lock().expect("a server does not panic");
    nbd::serve(qemu, image.metadata()?.len(), |request| match request {
        Request::Read { offset, into } => image.read_exact_at(into, offset),
        Request::Write { offset, bytes } => {
            image.write_all_at(bytes, offset).and_then(|()| recording().write(disk, offset, bytes))
        }
        Request::Flush => {
            recording().flush(disk);
            Ok(())
        }
    })
}
