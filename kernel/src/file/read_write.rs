//! Reading, writing and seeking, for any open file.

use escrow_abi::Errno;
use escrow_abi::tx::Flags;
use escrow_txn::{Actor, Transaction};
use escrow_vfs::{At, Events, Incoming, MAX_ATOMIC_IO, Path, Whence};

use super::{Buffer, FileOps, Io, OpenFile, OpenFlags, Ready};
use crate::mm::reclaim;
use crate::process::signal::{self, ERESTARTSYS, Signal};
use crate::process::{Awaits, Caller, Resource, Rlimit};
use crate::{Result, system};

impl OpenFile {
    /// Whether the caller is in a transaction that has left this file outside.
    #[inline]
    pub fn is_kept_outside(&self, caller: &Caller) -> bool {
        caller.keeps_outside(&self.handle)
            || caller.tx_flags().contains(Flags::LIVE_STDIO) && self.is_terminal()
    }

    /// Who the caller is when it uses this file's data: in no transaction, if it has left the file outside.
    #[inline]
    pub fn actor<'a>(&self, caller: &'a Caller) -> Actor<'a> {
        Actor { live: caller.membership.is_some() && self.is_kept_outside(caller), ..caller.actor() }
    }

    /// The transaction of [`Self::actor`].
    #[inline]
    pub fn tx<'a>(&self, caller: &'a Caller) -> Option<&'a Transaction> {
        caller.tx().filter(|_| !self.is_kept_outside(caller))
    }

    /// Sets its access time, as its mount asks.
    #[inline]
    pub fn note_access(&self, caller: &Caller) {
        if self.handle.sb.may_set_access_times() && !self.flags(caller).contains(OpenFlags::NO_ACCESS_TIME) {
            caller.context().note_access(&self.handle);
        }
    }

    pub fn ready(&self, caller: &Caller) -> Ready {
        self.ops.as_ref().map_or(Ready::IN | Ready::OUT, |ops| ops.poll(caller, self.tx(caller)))
    }

    /// With no `offset` it reads at the file's position, and moves that.
    #[inline]
    pub fn read(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<usize> {
        let outcome = match &self.ops {
            _ if !self.reads() => Err(self.misuse(caller, offset)),
            Some(ops) => self.transfer(caller, &**ops, buffer, offset, Ready::IN, |io| ops.read(io)),
            None if self.handle.is_directory() => Err(Errno::EISDIR),
            None => self.read_regular(caller, buffer, offset),
        };
        if self.ops.is_none() && outcome.is_ok() {
            self.note_access(caller);
        }
        if self.ops.is_none() && buffer.done() != 0 {
            caller.context().report(&self.handle, Events::ACCESS);
        }
        if caller.tx().is_some() && buffer.done() != 0 && offset.is_none() && self.is_kept_outside(caller) {
            caller.note_consumed_input();
        }
        buffer.count(outcome)
    }

    #[inline]
    pub fn write(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<usize> {
        let write_all = |ops: &dyn FileOps, io: &mut Io<'_, '_>| {
            ops.write(io)?;
            while io.buffer.remaining() != 0 {
                ops.write(io)?;
            }
            Ok(())
        };
        let outcome = match &self.ops {
            _ if !self.writes() => Err(self.misuse(caller, offset)),
            Some(ops) => {
                self.transfer(caller, &**ops, buffer, offset, Ready::OUT, |io| write_all(&**ops, io))
            }
            None => self.write_regular(caller, buffer, offset),
        };
        if outcome == Err(Errno::EPIPE) {
            signal::raise(caller, Signal::PIPE);
        }
        buffer.count(outcome)
    }

    /// For a transfer that it is not open for. As on Linux, an offset on a stream is the first mistake.
    #[cold]
    fn misuse(&self, caller: &Caller, offset: Option<u64>) -> Errno {
        let is_stream = offset.is_some()
            && self.ops.is_some()
            && self.seek(caller, Whence::Current, 0) == Err(Errno::ESPIPE);
        if is_stream { Errno::ESPIPE } else { Errno::EBADF }
    }

    #[inline]
    fn transfer(
        &self,
        caller: &Caller,
        ops: &dyn FileOps,
        buffer: &mut Buffer<'_>,
        offset: Option<u64>,
        wanted: Ready,
        mut step: impl FnMut(&mut Io<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        if offset.is_some() {
            ops.seek(self.actor(caller), Whence::Current, 0)?;
        }
        let may_wait = !self.flags(caller).contains(OpenFlags::NON_BLOCKING);
        let mut io = Io { caller, buffer, actor: self.actor(caller), offset, may_wait };
        loop {
            match step(&mut io) {
                Err(Errno::EAGAIN) if io.may_wait => self.wait_until(caller, wanted)?,
                Err(Errno::EAGAIN) if wanted == Ready::OUT => return Err(self.no_room()),
                outcome => return outcome,
            }
        }
    }

    /// See [`FileOps::before_wait`].
    pub fn before_wait(&self, caller: &Caller, wanted: Ready, deadline: Option<u64>) -> Result<()> {
        let Some((ops, transaction)) = self.ops.as_ref().zip(self.tx(caller)) else { return Ok(()) };
        let may_wait = deadline.is_none_or(|deadline| deadline > escrow_hal::time::now());
        ops.before_wait(caller, transaction, wanted, may_wait)
    }

    pub fn wait_until(&self, caller: &Caller, wanted: Ready) -> Result<()> {
        let Some(events) = self.events() else { return Ok(()) };
        let _awaiting = caller.awaiting(self.connection_end().map_or(Awaits::Nobody, Awaits::Peer));
        let is_ready = || self.ready(caller).intersects(wanted | Ready::ERROR | Ready::HUNG_UP).then_some(());
        caller.wait(events, None, is_ready).map_err(|_| ERESTARTSYS)
    }

    #[inline]
    pub fn at(&self, offset: Option<u64>) -> At<'_> {
        offset.map_or(At::Position(&self.position), At::Offset)
    }

    #[inline]
    fn read_regular(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<()> {
        let (context, at) = (self.context(caller), self.at(offset));
        if buffer.remaining() > MAX_ATOMIC_IO {
            return self.read_large(caller, buffer, at);
        }
        let data = context.read(&self.handle, at, buffer.remaining())?;
        let copied = buffer.put_data(&data);
        at.move_back(&context, &self.handle, data.len() - buffer.done()).and(copied)
    }

    #[cold]
    fn read_large(&self, caller: &Caller, buffer: &mut Buffer<'_>, at: At<'_>) -> Result<()> {
        let len = buffer.remaining();
        let outcome = self.context(caller).read_all(&self.handle, at, len, &mut |done, data| {
            reclaim::if_short(caller);
            buffer.set_done(done);
            let copied = buffer.put_data(data);
            if buffer.done() == done { copied.map(|()| 0) } else { Ok(buffer.done() - done) }
        });
        buffer.set_done(outcome.unwrap_or(0));
        outcome.map(drop)
    }

    #[inline]
    fn write_regular(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<()> {
        let (context, flags) = (self.context(caller).for_data_of(&self.handle), self.flags(caller));
        let appends = flags.contains(OpenFlags::APPEND);
        let likely_offset = offset.unwrap_or_else(|| self.position.glance(&context));
        if caller.limit(Resource::FSIZE) != Rlimit::INFINITY && buffer.remaining() != 0 {
            let size = || context.stat(Path::of(&self.handle), false).map(|stat| stat.attributes.size);
            let start = if appends { size()? } else { likely_offset };
            buffer.limit_remaining(require_file_size(caller, start + 1)?.saturating_add(1) as usize);
        }
        let len = buffer.remaining();
        let written = context.write_all(&self.handle, self.at(offset), appends, len, &mut |done, len| {
            if done != 0 {
                reclaim::if_short(caller);
            }
            buffer.set_done(done);
            Incoming::gather(likely_offset.wrapping_add(done as u64), len, |page, part| {
                buffer.take_to_page(page, part)
            })
        });
        buffer.set_done(written.unwrap_or(0));
        written?;
        if flags.contains(OpenFlags::DATA_SYNC) {
            // Only here is it known where the bytes went, and that the times may wait.
            let start = offset.filter(|_| !appends && !flags.contains(OpenFlags::SYNC));
            self.sync_part(caller, start.map(|start| start..start + buffer.done() as u64))
                .inspect_err(|_| buffer.set_done(0))?;
        }
        Ok(())
    }

    /// Copies from one regular file to another at one instant. Both are in the caller's transaction, or neither is.
    pub fn copy_to(
        &self,
        caller: &Caller,
        to: &Self,
        offsets: [Option<u64>; 2],
        mut len: usize,
    ) -> Result<usize> {
        let context = self.context(caller).for_data_of(&self.handle);
        let [from_at, to_at] = [self.at(offsets[0]), to.at(offsets[1])];
        if caller.limit(Resource::FSIZE) != Rlimit::INFINITY && len != 0 {
            let start = to_at.glance(&context);
            let has_data =
                context.stat(Path::of(&self.handle), false)?.attributes.size > from_at.glance(&context);
            let room = if has_data { require_file_size(caller, start + 1)?.saturating_add(1) } else { 0 };
            len = len.min(room as usize);
        }
        let copied = context.copy((&self.handle, from_at), (&to.handle, to_at), len)?;
        if to.flags(caller).contains(OpenFlags::DATA_SYNC) {
            to.sync(caller)?;
        }
        Ok(copied)
    }

    /// Whether the caller's use of its data is part of no transaction.
    pub fn is_outside(&self, caller: &Caller) -> bool {
        self.ignores_transaction || self.tx(caller).is_none()
    }

    pub fn seek(&self, caller: &Caller, whence: Whence, distance: i64) -> Result<u64> {
        match &self.ops {
            Some(ops) => ops.seek(self.actor(caller), whence, distance),
            None => self.context(caller).seek(&self.handle, &self.position, whence, distance),
        }
    }

    pub fn sync(&self, caller: &Caller) -> Result<()> {
        self.sync_part(caller, None)
    }

    /// Inside a transaction it returns at once, since the commit does the work.
    fn sync_part(&self, caller: &Caller, bytes: Option<core::ops::Range<u64>>) -> Result<()> {
        if self.tx(caller).is_none() && !self.handle.sb.is_volatile() {
            match bytes {
                Some(bytes) => system::vfs().sync_data(&self.handle, bytes),
                None => system::vfs().sync_file_system(&self.handle.sb),
            }
        }
        self.handle.sb.health()
    }
}

/// Gives how far below the caller's limit a file of this size is.
pub fn require_file_size(caller: &Caller, size: u64) -> Result<u64> {
    let room = caller.limit(Resource::FSIZE).checked_sub(size);
    room.ok_or(Errno::EFBIG).inspect_err(|_| signal::raise(caller, Signal::XFSZ))
}
