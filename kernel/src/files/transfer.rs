//! Reading, writing and seeking, for any open file.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_vfs::{At, Context, Events, Incoming, MAX_ATOMIC_IO, Path, Whence};

use super::{Buffer, Io, OpenFile, OpenFlags, Ready, Stream};
use crate::mm::reclaim;
use crate::process::{Awaits, Caller, Limit, Resource};
use crate::signal::{RESTART_IF_ASKED, Signal};
use crate::tx::Transaction;
use crate::{Result, system};

impl OpenFile {
    /// The transaction that covers this file's data, for this caller.
    pub fn transaction<'a>(&self, caller: &'a Caller) -> Option<&'a Arc<Transaction>> {
        caller.transaction().filter(|_| !caller.keeps_outside(self))
    }

    pub fn view(&self, caller: &Caller) -> u64 {
        self.transaction(caller).map_or(0, |transaction| transaction.id())
    }

    pub fn ready(&self, caller: &Caller) -> Ready {
        self.stream
            .as_ref()
            .map_or(Ready::IN | Ready::OUT, |stream| stream.ready_for(caller, self.view(caller)))
    }

    /// With no `offset` it reads at the file's position, and moves that.
    #[inline]
    pub fn read(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<usize> {
        let outcome = match &self.stream {
            _ if !self.flags().reads() => Err(Errno::EBADF),
            Some(stream) => {
                self.on_stream(caller, &**stream, buffer, offset, Ready::IN, |io| stream.read(io))
            }
            None if self.handle.is_directory() => Err(Errno::EISDIR),
            None => self.read_regular(&self.context(caller), buffer, offset),
        };
        if self.stream.is_none() && buffer.done() != 0 {
            caller.context().report(&self.handle, Events::ACCESS);
        }
        if let Some(transaction) = caller
            .transaction()
            .filter(|_| buffer.done() != 0 && offset.is_none() && caller.keeps_outside(self))
        {
            transaction.note_consumed_input();
        }
        buffer.count(outcome)
    }

    #[inline]
    pub fn write(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<usize> {
        let write_all = |stream: &dyn Stream, io: &mut Io<'_, '_>| {
            stream.write(io)?;
            while io.buffer.remaining() != 0 {
                stream.write(io)?;
            }
            Ok(())
        };
        let outcome = match &self.stream {
            _ if !self.flags().writes() => Err(Errno::EBADF),
            Some(stream) => {
                self.on_stream(caller, &**stream, buffer, offset, Ready::OUT, |io| write_all(&**stream, io))
            }
            None => self.write_regular(caller, buffer, offset),
        };
        if outcome == Err(Errno::EPIPE) {
            caller.raise(Signal::PIPE);
        }
        buffer.count(outcome)
    }

    fn on_stream(
        &self,
        caller: &Caller,
        stream: &dyn Stream,
        buffer: &mut Buffer<'_>,
        offset: Option<u64>,
        wanted: Ready,
        mut step: impl FnMut(&mut Io<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        if offset.is_some() {
            stream.seek(Whence::Current, 0)?;
        }
        let may_wait = !self.flags().contains(OpenFlags::NON_BLOCKING);
        let mut io = Io { caller, buffer, transaction: self.transaction(caller), offset, may_wait };
        loop {
            match step(&mut io) {
                Err(Errno::EAGAIN) if may_wait => {
                    self.wait_until(caller, wanted, self.deadline(caller, wanted))?
                }
                outcome => return outcome,
            }
        }
    }

    /// `EAGAIN` once `deadline` has passed.
    pub fn wait_until(&self, caller: &Caller, wanted: Ready, deadline: Option<u64>) -> Result<()> {
        let Some(events) = self.events() else { return Ok(()) };
        let _awaiting = caller.awaiting(self.wire().map_or(Awaits::Nobody, Awaits::Peer));
        let is_ready = || self.ready(caller).intersects(wanted | Ready::ERROR | Ready::HUNG_UP).then_some(());
        caller.wait(events, deadline, is_ready).map_err(|why| match why {
            escrow_sync::Woken::Interrupted => RESTART_IF_ASKED,
            escrow_sync::Woken::TimedOut => Errno::EAGAIN,
        })
    }

    #[inline]
    fn at(&self, offset: Option<u64>, done: usize) -> At<'_> {
        offset.map_or(At::Position(&self.position), |offset| At::Offset(offset + done as u64))
    }

    #[inline]
    fn read_regular(
        &self,
        context: &Context<'_>,
        buffer: &mut Buffer<'_>,
        offset: Option<u64>,
    ) -> Result<()> {
        loop {
            let data = context.read(&self.handle, self.at(offset, buffer.done()), buffer.remaining())?;
            let end = buffer.done() + data.len();
            if let Err(errno) = data.parts().try_for_each(|(page, range)| buffer.put_page(page, range)) {
                if offset.is_none() {
                    context.seek(
                        &self.handle,
                        &self.position,
                        Whence::Current,
                        -((end - buffer.done()) as i64),
                    )?;
                }
                return Err(errno);
            }
            if data.len() < MAX_ATOMIC_IO || buffer.remaining() == 0 {
                return Ok(());
            }
        }
    }

    #[inline]
    fn write_regular(&self, caller: &Caller, buffer: &mut Buffer<'_>, offset: Option<u64>) -> Result<()> {
        let (context, flags) = (self.context(caller).for_data_of(&self.handle), self.flags());
        let appends = flags.contains(OpenFlags::APPEND);
        let mut likely_offset = offset.unwrap_or_else(|| self.position.glance(&context));
        if caller.process.limits.current(Resource::FILE_SIZE) != Limit::NONE && buffer.remaining() != 0 {
            let size = || context.stat(Path::of(&self.handle), false).map(|stat| stat.attributes.size);
            let start = if appends { size()? } else { likely_offset };
            buffer.limit_remaining(caller.require_file_size(start + 1)?.saturating_add(1) as usize);
        }
        while buffer.remaining() != 0 {
            let before = buffer.done();
            let data = Incoming::gather(likely_offset, buffer.remaining(), |page, part| {
                buffer.take_to_page(page, part)
            });
            buffer.set_done(before);
            let data = data?;
            let written = context.write(&self.handle, self.at(offset, before), appends, &data)?;
            buffer.set_done(before + written);
            likely_offset += written as u64;
            if written < MAX_ATOMIC_IO {
                break;
            }
            drop(data);
            reclaim::if_short(caller);
        }
        if flags.contains(OpenFlags::DATA_SYNC) {
            // Only here is it known where the bytes went, and that the times may wait.
            let start = offset.filter(|_| !appends && !flags.contains(OpenFlags::SYNC));
            self.sync_part(caller, start.map(|start| start..start + buffer.done() as u64))
                .inspect_err(|_| buffer.set_done(0))?;
        }
        Ok(())
    }

    pub fn seek(&self, caller: &Caller, whence: Whence, distance: i64) -> Result<u64> {
        match &self.stream {
            Some(stream) => stream.seek(whence, distance),
            None => self.context(caller).seek(&self.handle, &self.position, whence, distance),
        }
    }

    pub fn sync(&self, caller: &Caller) -> Result<()> {
        self.sync_part(caller, None)
    }

    /// Inside a transaction it returns at once, since the commit does the work.
    fn sync_part(&self, caller: &Caller, bytes: Option<core::ops::Range<u64>>) -> Result<()> {
        if self.transaction(caller).is_none() && !self.handle.mount.is_volatile() {
            match bytes {
                Some(bytes) => system::vfs().sync_data(&self.handle, bytes),
                None => system::vfs().sync(),
            }
        }
        self.handle.mount.health()
    }
}

impl Caller {
    /// Gives how far below the caller's limit a file of this size is.
    pub fn require_file_size(&self, size: u64) -> Result<u64> {
        let room = self.process.limits.current(Resource::FILE_SIZE).checked_sub(size);
        room.ok_or(Errno::EFBIG).inspect_err(|_| self.raise(Signal::XFSZ))
    }
}
