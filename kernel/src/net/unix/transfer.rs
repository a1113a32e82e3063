//! Sending and receiving.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, Woken};

use super::message::Message;
use super::{Address, Enclosures, Socket, Style};
use crate::Result;
use crate::file::undo::{Within, view_of};
use crate::file::{Buffer, Io, OpenFile, OpenFlags, Ready};
use crate::process::signal::{RESTART_IF_ASKED, RESTART_UNLESS_HANDLED};
use crate::process::{Awaits, Caller};

/// A stream is cut into messages no longer than this.
const STREAM_STEP: usize = 32 << 10;
/// As on Linux, a whole message must be this much shorter than the sender's buffer.
const SLACK: usize = 32;

/// How to receive, and what came besides the bytes.
#[derive(Default)]
pub struct Reception {
    pub peeks: bool,
    pub fills_buffer: bool,
    pub from: Address,
    pub enclosures: Enclosures,
    /// The length of the whole message, where messages have bounds.
    pub full_len: usize,
    /// The buffer was too short for it.
    pub is_cut: bool,
    /// Nothing more can be added to this reception.
    is_complete: bool,
}

/// How long one call may wait.
pub(super) struct Patience<'a> {
    caller: &'a Caller,
    file: &'a OpenFile,
    may_wait: bool,
    deadline: Option<u64>,
}

impl<'a> Patience<'a> {
    pub fn new(caller: &'a Caller, file: &'a OpenFile, wanted: Ready, may_wait: bool) -> Self {
        let may_wait = may_wait && !file.flags(caller).contains(OpenFlags::NON_BLOCKING);
        Self { caller, file, may_wait, deadline: file.deadline(caller, wanted) }
    }

    /// `EAGAIN` once it has run out.
    pub fn wait(&self, queue: &WaitQueue, is_over: impl Fn() -> bool) -> Result<()> {
        if !self.may_wait {
            return Err(Errno::EAGAIN);
        }
        let _awaiting = self.caller.awaiting(self.file.wire().map_or(Awaits::Nobody, Awaits::Peer));
        self.caller.wait(queue, self.deadline, || is_over().then_some(())).map_err(|why| match why {
            Woken::TimedOut => Errno::EAGAIN,
            Woken::Interrupted if self.deadline.is_some() => RESTART_UNLESS_HANDLED,
            Woken::Interrupted => RESTART_IF_ASKED,
        })
    }
}

impl Socket {
    pub(super) fn time_limit(&self, wanted: Ready) -> Option<u64> {
        let options = self.options();
        Some(if wanted == Ready::IN { options.receive_limit } else { options.send_limit })
            .filter(|&nanos| nanos != 0)
    }

    /// A datagram socket that is connected hears only from its peer.
    pub(super) fn require_open_to(&self, sender: &Self) -> Result<()> {
        if self.peer().is_none_or(|peer| peer.ino == sender.ino) { Ok(()) } else { Err(Errno::EPERM) }
    }

    /// As on Linux, `SO_PASSCRED` gives a socket a name before it first speaks.
    pub(super) fn name_if_identified(self: &Arc<Self>, caller: &Caller, within: Within<'_>) -> Result<()> {
        if self.options().passes_identity { self.bind(caller, within, Address::default()) } else { Ok(()) }
    }

    /// Sends one message, or gives `EAGAIN`. The files in `extra` go only once.
    pub(super) fn send_to(
        self: &Arc<Self>,
        io: &mut Io<'_, '_>,
        to: &Self,
        extra: &mut Enclosures,
    ) -> Result<()> {
        let (view, capacity, before) =
            (view_of(io.transaction), self.options().send_buffer, io.buffer.done());
        let len = match self.style {
            Style::Stream => io.buffer.remaining().min(STREAM_STEP),
            _ if io.buffer.remaining() + SLACK > capacity => return Err(Errno::EMSGSIZE),
            _ => io.buffer.remaining(),
        };
        if self.style == Style::Datagram {
            if to.is_closed(view) {
                return Err(Errno::ECONNREFUSED);
            }
            to.require_open_to(self)?;
            self.name_if_identified(io.caller, io.transaction)?;
        }
        if self.is_output_over(to, view) {
            return Err(Errno::EPIPE);
        } else if self.style == Style::Stream && len == 0 {
            return Ok(());
        } else if !to.inbox.has_room(view, capacity) {
            return Err(Errno::EAGAIN);
        }
        Message::new(io, len, [self, to], extra)
            .and_then(|message| to.inbox.post(io.transaction, &message, capacity))
            .inspect(|()| extra.files.clear())
            .inspect_err(|_| io.buffer.set_done(before))
    }

    /// Sends all of the buffer, to `address` or else to the peer.
    pub fn send(
        caller: &Caller,
        file: &OpenFile,
        buffer: &mut Buffer<'_>,
        address: Option<Address>,
        mut extra: Enclosures,
        may_wait: bool,
    ) -> Result<()> {
        let socket = Self::of(file)?;
        let to = match (socket.style, address, socket.peer()) {
            (Style::Datagram, Some(address), _) => socket.find(caller, &address)?,
            (Style::Stream, Some(_), Some(_)) => return Err(Errno::EISCONN),
            (Style::Stream, Some(_), None) => return Err(Errno::EOPNOTSUPP),
            (.., peer) => peer.ok_or(Errno::ENOTCONN)?,
        };
        let mut io = Io {
            caller,
            actor: file.actor(caller),
            buffer,
            transaction: file.transaction(caller),
            offset: None,
            may_wait,
        };
        let (view, patience) = (view_of(io.transaction), Patience::new(caller, file, Ready::OUT, may_wait));
        loop {
            match socket.send_to(&mut io, &to, &mut extra) {
                Err(Errno::EAGAIN) => patience.wait(&to.room, || socket.need_not_wait_for(&to, view))?,
                Ok(()) if io.buffer.remaining() != 0 => escrow_sync::cond_resched(),
                outcome => return outcome,
            }
        }
    }

    /// Receives what there is. `EAGAIN` if that is nothing and more may come.
    pub(super) fn receive(&self, io: &mut Io<'_, '_>, reception: &mut Reception) -> Result<()> {
        match self.style {
            Style::Stream if self.peer().is_none() => return Err(Errno::EINVAL),
            Style::Packets if self.peer().is_none() => return Err(Errno::ENOTCONN),
            _ => {}
        }
        // Looked at first, so that the last message cannot slip in between.
        let (is_over, mut count) = (self.is_input_over(view_of(io.transaction)), 0);
        let outcome = loop {
            match self.receive_next(io, reception, count) {
                Ok(true) => count += 1,
                outcome => break outcome,
            }
            escrow_sync::cond_resched();
        };
        if count != 0 && self.inbox.take_complaint() {
            self.wake_senders();
        }
        if outcome? || count != 0 || reception.is_complete {
            return Ok(());
        }
        let error = if io.buffer.done() == 0 { self.take_error(io.transaction)? } else { None };
        reception.is_complete = is_over;
        error.or((!is_over).then_some(Errno::EAGAIN)).map_or(Ok(()), Err)
    }

    /// Gives false if there is no further message that belongs in this reception.
    fn receive_next(&self, io: &mut Io<'_, '_>, reception: &mut Reception, index: usize) -> Result<bool> {
        if reception.is_complete {
            return Ok(false);
        }
        let (room, before, is_stream) =
            (io.buffer.remaining(), io.buffer.done(), self.style == Style::Stream);
        let only_from = reception.enclosures.identity.filter(|_| self.options().passes_identity);
        let select = |first: &Message| {
            reception.is_complete = only_from.is_some_and(|only| only != first.body.sender);
            (!reception.is_complete).then(|| first.split(if is_stream { room } else { usize::MAX }))
        };
        let (peeked, taken) = match reception.peeks {
            true => {
                (self.inbox.look(view_of(io.transaction), |mut all| all.nth(index).and_then(select)), None)
            }
            false => (None, self.inbox.take_part(io.transaction, select)?),
        };
        let message = peeked.as_ref().map(|(part, _)| part).or(taken.as_ref().map(|taken| &taken.letter));
        let Some(message) = message else { return Ok(false) };
        io.buffer.put(message.bytes()).inspect_err(|_| {
            io.buffer.set_done(before);
            taken.iter().for_each(|taken| self.inbox.put_back(taken));
        })?;
        reception.enclosures = Enclosures { files: message.files(), identity: Some(message.body.sender) };
        reception.from = message.body.from.clone();
        reception.full_len = if is_stream { 0 } else { message.bytes().len() };
        reception.is_cut = reception.full_len > room;
        reception.is_complete =
            !is_stream || io.buffer.remaining() == 0 || !reception.enclosures.files.is_empty();
        Ok(true)
    }

    /// Receives, waiting if it must and may.
    pub fn receive_from(
        caller: &Caller,
        file: &OpenFile,
        buffer: &mut Buffer<'_>,
        reception: &mut Reception,
        may_wait: bool,
    ) -> Result<()> {
        let socket = Self::of(file)?;
        let mut io = Io {
            caller,
            actor: file.actor(caller),
            buffer,
            transaction: file.transaction(caller),
            offset: None,
            may_wait,
        };
        let (view, patience) = (view_of(io.transaction), Patience::new(caller, file, Ready::IN, may_wait));
        loop {
            match socket.receive(&mut io, reception) {
                Err(Errno::EAGAIN) => {
                    patience.wait(&socket.events, || socket.ready(view).contains(Ready::IN))?
                }
                Ok(()) if reception.fills_buffer && !reception.peeks && !reception.is_complete => {}
                Ok(()) => break,
                Err(errno) => return Err(errno),
            }
        }
        caller
            .transaction()
            .filter(|_| io.transaction.is_none() && !reception.peeks)
            .inspect(|own| own.note_consumed_input());
        Ok(())
    }
}
