//! An open file of a control group.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::{Actor, Transaction};
use escrow_vfs::{Handle, Whence};

use super::files::{File, Write};
use super::{Entry, Opener};
use crate::Result;
use crate::file::{FileOps, Io, OpenFlags, Ready};
use crate::fs::kernfs::{Attribute, Text};
use crate::process::Caller;
use crate::process::cgroup::{Cgroup, EventFile};

struct Opened {
    cgroup: Weak<Cgroup>,
    file: &'static File,
    opener: Opener,
    /// For a file of events, its generation when it was last read.
    seen: Arc<AtomicU64>,
}

/// A file of events, which is urgent to `poll` from a change until it is read again.
struct Polled {
    text: Box<dyn FileOps>,
    cgroup: Arc<Cgroup>,
    file: EventFile,
    seen: Arc<AtomicU64>,
}

/// `None` if the file is of another file system.
pub fn open(caller: &Caller, handle: &Handle, flags: OpenFlags) -> Option<Result<Box<dyn FileOps>>> {
    let Entry { cgroup, file } = Entry::of(handle)?.clone();
    Some(open_file(caller, cgroup, file?, flags))
}

fn open_file(
    caller: &Caller,
    cgroup: Weak<Cgroup>,
    file: &'static File,
    flags: OpenFlags,
) -> Result<Box<dyn FileOps>> {
    let seen = Arc::<AtomicU64>::default();
    let opened = Opened { cgroup, file, opener: Opener::new(caller), seen: seen.clone() };
    let (cgroup, text) = (opened.cgroup(caller)?, Text::open(caller, opened, flags)?);
    Ok(match file.events {
        Some(file) => Box::new(Polled { text, cgroup, file, seen }),
        None => text,
    })
}

impl Opened {
    fn cgroup(&self, caller: &Caller) -> Result<Arc<Cgroup>> {
        self.cgroup.upgrade().filter(|cgroup| self.file.is_in(cgroup, caller.tx())).ok_or(Errno::ENODEV)
    }
}

impl Attribute for Opened {
    fn show(&self, caller: &Caller) -> Result<Vec<u8>> {
        let cgroup = self.cgroup(caller)?;
        self.file.events.inspect(|&file| self.seen.store(cgroup.events.generation(file), SeqCst));
        Ok(self.file.show.ok_or(Errno::EINVAL)?(caller, &cgroup).into())
    }

    fn store(&self, caller: &Caller, line: &[u8]) -> Result<()> {
        // Some programs write the NUL too.
        let line = line.split(|&byte| byte == 0).next().unwrap_or_default();
        let text = str::from_utf8(line.trim_ascii()).map_err(|_| Errno::EINVAL)?;
        let write = Write { caller, cgroup: &self.cgroup(caller)?, opener: &self.opener, text };
        // The limits of a namespace's root are for those outside it to set.
        if !self.file.is_delegated && !write.cgroup.is_root() && write.cgroup.id == self.opener.root.id {
            return Err(Errno::EPERM);
        }
        self.file.store.ok_or(Errno::EINVAL)?(&write)
    }
}

impl FileOps for Polled {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.text.read(io)
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.text.write(io)
    }

    fn seek(&self, actor: Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        self.text.seek(actor, whence, distance)
    }

    fn poll(&self, _: &Caller, _: Option<&Transaction>) -> Ready {
        let has_changed = self.cgroup.events.generation(self.file) != self.seen.load(SeqCst);
        Ready::IN | Ready::OUT | if has_changed { Ready::URGENT | Ready::ERROR } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.cgroup.events.changes)
    }
}
