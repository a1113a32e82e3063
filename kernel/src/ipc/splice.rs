//! Moving data between a pipe and another file without passing it through the program. It is copied.
//!
//! No more is taken from the source than the pipe has room for, and what the other file does not accept
//! goes back into the pipe. So a call that stops short loses nothing.

use alloc::vec;

use escrow_abi::Errno;

use super::pipe::PipeEnd;
use crate::Result;
use crate::file::{Buffer, OpenFile, OpenFlags, Ready};
use crate::process::Caller;
use crate::process::signal::{self, Signal};

/// No call moves more.
const MAX_AT_ONCE: usize = 128 << 10;

pub struct Splice<'a> {
    pub caller: &'a Caller,
    /// For the pipes, unless they are `O_NONBLOCK`.
    pub may_wait: bool,
}

impl Splice<'_> {
    fn when_ready<T>(
        &self,
        pipe: &OpenFile,
        wanted: Ready,
        mut step: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            match step() {
                Err(Errno::EAGAIN)
                    if self.may_wait && !pipe.flags(self.caller).contains(OpenFlags::NON_BLOCKING) =>
                {
                    pipe.wait_until(self.caller, wanted)?
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits until a pipe has room, and gives how much of `len` will fit.
    fn room(&self, pipe: &OpenFile, len: usize) -> Result<usize> {
        let buffer = PipeEnd::of(pipe)?.buffer();
        match self.when_ready(pipe, Ready::OUT, || buffer.room(pipe.tx(self.caller))) {
            Err(Errno::EPIPE) => Err(Errno::EPIPE).inspect_err(|_| signal::raise(self.caller, Signal::PIPE)),
            room => room.map(|room| room.min(len).min(MAX_AT_ONCE)),
        }
    }

    /// Waits until a pipe has data or has ended.
    fn await_input(&self, pipe: &OpenFile) -> Result<()> {
        let has_news = || pipe.ready(self.caller).intersects(Ready::IN | Ready::HUNG_UP);
        self.when_ready(pipe, Ready::IN, || if has_news() { Ok(()) } else { Err(Errno::EAGAIN) })
    }

    /// It never waits, so the caller has asked for room.
    fn fill(&self, pipe: &OpenFile, bytes: &[u8]) -> Result<usize> {
        PipeEnd::of(pipe)?.buffer().fill(pipe.tx(self.caller), bytes)
    }

    /// One of the files is a pipe. `offset` is for the other.
    pub fn transfer(&self, from: &OpenFile, to: &OpenFile, offset: Option<u64>, len: usize) -> Result<usize> {
        let Ok(source) = PipeEnd::of(from) else {
            let len = self.room(to, len)?;
            let (_charge, mut bytes) = (self.caller.charge_for_call(len)?, vec![0; len]);
            let count = from.read(self.caller, &mut Buffer::of_kernel(&mut bytes), offset)?;
            return self.fill(to, &bytes[..count]);
        };
        let (is_to_pipe, within, mut done) = (PipeEnd::of(to).is_ok(), from.tx(self.caller), 0);
        loop {
            self.await_input(from)?;
            let (len, mut is_refused) =
                (if is_to_pipe { self.room(to, len)? } else { len.min(MAX_AT_ONCE) }, false);
            let outcome = source.buffer().drain(within, len, |chunk| {
                let (mut bytes, at) = (chunk.to_vec(), offset.map(|offset| offset + done as u64));
                let written = match is_to_pipe {
                    true => self.fill(to, &bytes),
                    false => to.write(self.caller, &mut Buffer::of_kernel(&mut bytes), at),
                };
                is_refused = written.is_err();
                written
                    .map(|written| (done, chunk.range.start) = (done + written, chunk.range.start + written))
            });
            match outcome {
                // Another reader has emptied the pipe first.
                Err(Errno::EAGAIN) if !is_refused => {}
                Err(errno) if done == 0 => return Err(errno),
                _ => break,
            }
        }
        if done != 0 && within.is_none() {
            self.caller.note_consumed_input();
        }
        Ok(done)
    }

    /// Copies from one pipe to another, and leaves the first as it was.
    pub fn duplicate(&self, from: &OpenFile, to: &OpenFile, len: usize) -> Result<usize> {
        loop {
            self.await_input(from)?;
            let (len, has_ended) = (self.room(to, len)?, from.ready(self.caller).contains(Ready::HUNG_UP));
            let _charge = self.caller.charge_for_call(len)?;
            let bytes = PipeEnd::of(from)?.buffer().peek(from.tx(self.caller), len);
            if !bytes.is_empty() || has_ended {
                return self.fill(to, &bytes);
            }
        }
    }

    /// Writes what fits of the program's memory to a pipe, or else reads the pipe into it.
    pub fn with_memory(&self, pipe: &OpenFile, buffer: &mut Buffer<'_>) -> Result<usize> {
        if pipe.writes() {
            buffer.limit_remaining(self.room(pipe, buffer.remaining())?);
            pipe.write(self.caller, buffer, None)
        } else {
            self.await_input(pipe).and_then(|()| pipe.read(self.caller, buffer, None))
        }
    }
}
