//! Where a core goes: to a file, which is like any other in a transaction, or through a pipe to a helper.

mod elf;
mod notes;
pub mod pattern;

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_vfs::Path;

use self::pattern::Destination;
use crate::Result;
use crate::file::{self, Buffer, OpenFile, OpenFlags, fd_table};
use crate::ipc::pipe;
use crate::mm::{PAGE, no_memory, reclaim};
use crate::process::coredump::{Remains, Writer};
use crate::process::signal::SigInfo;
use crate::process::{Caller, ExitStatus, Resource, Rlimit, entry, exec, exit, table};

/// As on Linux, this limit on cores marks a helper, whose own crash must not start another.
const HELPERS_LIMIT: u64 = 1;

pub struct CoreFiles;

impl Writer for CoreFiles {
    fn wants_core(&self, caller: &Caller) -> bool {
        let limit = caller.limit(Resource::CORE);
        // A helper is outside, and must not read what a transaction has yet to commit.
        if pattern::is_pipe(caller) { caller.tx().is_none() && limit != HELPERS_LIMIT } else { limit >= PAGE }
    }

    fn write(&self, caller: &Caller, info: SigInfo, threads: &mut [Remains]) -> Result<()> {
        let mut sink = match pattern::expand(caller, info.signal) {
            Destination::File(name) => {
                Sink::new(caller, create(caller, &name)?, Some(caller.limit(Resource::CORE)))
            }
            Destination::Helper(_) if caller.tx().is_some() => return Err(Errno::EPERM),
            Destination::Helper(words) => Sink::new(caller, start_helper(caller, words)?, None),
        };
        elf::write(&mut sink, info, threads)
    }
}

/// It is always a new file, so it has no other name, owner or reader.
fn create(caller: &Caller, name: &[u8]) -> Result<OpenFile> {
    let path = || Path::new(&caller.fs.directory, name);
    // If that fails, so does the open.
    let _ = caller.context().unlink(path());
    file::open(caller, path(), OpenFlags::WRITE_ONLY | OpenFlags::CREATE | OpenFlags::EXCLUSIVE, 0o600)
}

/// Gives the pipe to its standard input.
fn start_helper(caller: &Caller, words: Vec<Vec<u8>>) -> Result<OpenFile> {
    let [reader, writer] = pipe::new(caller, OpenFlags::empty())?;
    let mut helper = Caller::helper()?;
    let (process, thread) = (helper.process.clone(), helper.thread.clone());
    let body = move || {
        let limit = Rlimit { soft: HELPERS_LIMIT, hard: HELPERS_LIMIT };
        let started = helper.process.limits.set(helper.actor(), &helper.credentials, Resource::CORE, limit);
        let started = started.and_then(|_| fd_table::install_at(&helper, 0, Arc::new(reader), false));
        if let Err(errno) = started.and_then(|()| exec::first_program(&mut helper, &words)) {
            log::warn!("cannot start the helper in core_pattern ({errno})");
            exit::exit_thread(&helper.process, &helper.thread, ExitStatus::exited(1));
        }
        entry::run(helper);
    };
    thread.runner.prepare(body).map_err(no_memory)?;
    table::add(&process, &thread);
    thread.runner.start();
    Ok(writer)
}

struct Sink<'a> {
    caller: &'a Caller,
    file: OpenFile,
    /// How much more a file may take, holes aside. A pipe has neither a limit nor holes.
    room: Option<u64>,
    position: u64,
}

impl<'a> Sink<'a> {
    fn new(caller: &'a Caller, file: OpenFile, room: Option<u64>) -> Self {
        Self { caller, file, room, position: 0 }
    }

    /// `offset` is not before the end of what has been written.
    fn write_at(&mut self, offset: u64, mut bytes: &mut [u8]) -> Result<()> {
        match &mut self.room {
            Some(room) => *room = room.checked_sub(bytes.len() as u64).ok_or(Errno::EFBIG)?,
            None => self.pad_to(offset)?,
        }
        self.position = offset;
        while !bytes.is_empty() {
            let done = self.write_some(bytes)?;
            bytes = &mut bytes[done..];
        }
        Ok(())
    }

    fn pad_to(&mut self, offset: u64) -> Result<()> {
        let mut zeros = [0; 1024];
        while self.position < offset {
            let len = zeros.len().min((offset - self.position) as usize);
            self.write_some(&mut zeros[..len])?;
        }
        Ok(())
    }

    fn write_some(&mut self, bytes: &mut [u8]) -> Result<usize> {
        escrow_sync::cond_resched();
        reclaim::if_short(self.caller);
        if self.caller.must_attend() {
            return Err(Errno::EINTR);
        }
        let done =
            self.file.write(self.caller, &mut Buffer::of_kernel(bytes), self.room.map(|_| self.position))?;
        self.position += done as u64;
        Ok(done)
    }
}
