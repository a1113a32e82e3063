//! An open file of a made-up tree.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{Mutex, PAGE_SIZE, WaitQueue};
use escrow_vfs::Whence;

use crate::Result;
use crate::file::{FileOps, Io, OpenFlags, Ready};
use crate::mm::quota::Charge;
use crate::process::Caller;

/// What a file holds.
pub trait Attribute: Send + Sync + 'static {
    fn show(&self, caller: &Caller) -> Result<Vec<u8>>;

    /// Takes the whole of one write, less the white space at its end. It acts in the caller's transaction.
    fn store(&self, _caller: &Caller, _line: &[u8]) -> Result<()> {
        Err(Errno::EINVAL)
    }

    /// Whether it has changed since the last time that this was asked.
    fn take_change(&self) -> bool {
        false
    }

    /// Woken when it changes.
    fn events(&self) -> Option<&WaitQueue> {
        None
    }
}

pub struct Text {
    attribute: Box<dyn Attribute>,
    state: Mutex<State>,
}

struct State {
    text: Vec<u8>,
    _charge: Charge,
    /// Nothing has been read or written since `text` was made.
    is_fresh: bool,
    position: u64,
}

impl State {
    fn new(caller: &Caller, mut text: Vec<u8>, position: u64) -> Result<Self> {
        text.shrink_to_fit();
        Ok(Self { _charge: caller.charge(text.len(), Errno::ENOMEM)?, text, is_fresh: true, position })
    }
}

impl Text {
    /// It makes the text at once, so that a refusal comes from `open`.
    pub fn open(caller: &Caller, attribute: impl Attribute, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
        let state = State::new(caller, if flags.reads() { attribute.show(caller)? } else { Vec::new() }, 0)?;
        Ok(Box::new(Self { attribute: Box::new(attribute), state: Mutex::new(state) }))
    }
}

impl FileOps for Text {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let mut state = self.state.lock();
        let start = io.offset.unwrap_or(state.position);
        if start == 0 && !state.is_fresh {
            *state = State::new(io.caller, self.attribute.show(io.caller)?, state.position)?;
        }
        state.is_fresh = false;
        let outcome = io.buffer.put(state.text.get(start as usize..).unwrap_or_default());
        if io.offset.is_none() {
            state.position += io.buffer.done() as u64;
        }
        outcome
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        match io.buffer.remaining() {
            0 => return Ok(()),
            1..=PAGE_SIZE => self.state.lock().is_fresh = false,
            _ => return Err(Errno::EINVAL),
        }
        let mut line = vec![0; io.buffer.remaining()];
        let outcome =
            io.buffer.take(&mut line).and_then(|()| self.attribute.store(io.caller, line.trim_ascii_end()));
        outcome.inspect_err(|_| io.buffer.set_done(0))
    }

    fn poll(&self, _: &Caller, _: Option<&escrow_txn::Transaction>) -> Ready {
        Ready::IN | if self.attribute.take_change() { Ready::URGENT | Ready::ERROR } else { Ready::OUT }
    }

    fn events(&self) -> Option<&WaitQueue> {
        self.attribute.events()
    }

    fn seek(&self, _: escrow_txn::Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        let mut state = self.state.lock();
        let base = match whence {
            Whence::Start => 0,
            Whence::Current => state.position as i64,
            _ => return Err(Errno::EINVAL),
        };
        state.position = base.checked_add(distance).and_then(|to| to.try_into().ok()).ok_or(Errno::EINVAL)?;
        Ok(state.position)
    }
}
