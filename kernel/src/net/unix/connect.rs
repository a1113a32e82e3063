//! Listening, connecting and accepting.
//!
//! `connect` makes the far end at once, so the caller can send before anybody has accepted.

use alloc::sync::Arc;

use escrow_abi::Errno;

use super::transfer::Patience;
use super::{Address, Directions, Identity, Link, Opened, Socket, Style};
use crate::Result;
use crate::file::nesting::Nesting;
use crate::file::undo::{Within, view_of};
use crate::file::{Fd, OpenFile, OpenFlags, Ready};
use crate::ipc::mailbox::Letter;
use crate::process::Caller;

const MAX_BACKLOG: u32 = 4096;

/// A connection that waits to be accepted.
#[derive(Clone)]
pub(super) struct Arrival {
    end: Arc<Opened>,
    _nesting: Arc<Nesting>,
}

impl Letter for Arrival {}

impl Socket {
    pub fn listen(self: &Arc<Self>, caller: &Caller, within: Within<'_>, backlog: u32) -> Result<()> {
        self.require_connections()?;
        self.change(within, |settings| {
            if settings.binding.is_none() || matches!(settings.link, Link::Peer(_)) {
                return Err(Errno::EINVAL);
            }
            settings.link = Link::Listening { capacity: backlog.min(MAX_BACKLOG) as usize + 1 };
            settings.peer_identity = Some(Identity::effective(caller));
            Ok(())
        })?;
        self.room.wake_all();
        Ok(())
    }

    fn require_connections(&self) -> Result<()> {
        if self.style == Style::Datagram { Err(Errno::EOPNOTSUPP) } else { Ok(()) }
    }

    pub(super) fn link_to(
        self: &Arc<Self>,
        within: Within<'_>,
        peer: &Arc<Self>,
        who: Option<Identity>,
    ) -> Result<()> {
        self.change(within, |settings| match settings.link {
            Link::Listening { .. } => Err(Errno::EINVAL),
            Link::Peer(_) if self.style != Style::Datagram => Err(Errno::EISCONN),
            _ => {
                (settings.link, settings.peer_identity) = (Link::Peer(peer.clone()), who);
                Ok(())
            }
        })?;
        self.events.wake_all();
        Ok(())
    }

    pub fn disconnect(self: &Arc<Self>, within: Within<'_>) -> Result<()> {
        self.change(within, |settings| {
            (settings.link, settings.peer_identity) = (Link::None, None);
            Ok(())
        })
    }

    pub fn connect(self: &Arc<Self>, caller: &Caller, file: &OpenFile, address: &Address) -> Result<()> {
        let (within, target) = (file.transaction(caller), self.find(caller, address)?);
        self.name_if_identified(caller, within)?;
        if self.style == Style::Datagram {
            return target.require_open_to(self).and_then(|()| self.link_to(within, &target, None));
        }
        let (view, patience) = (view_of(within), Patience::new(caller, file, Ready::OUT, true));
        loop {
            match self.knock(caller, within, &target) {
                Err(Errno::EAGAIN) => patience.wait(&target.room, || {
                    !target.backlog(view).is_ok_and(|capacity| !target.arrivals.has_room(view, capacity))
                })?,
                outcome => return outcome,
            }
        }
    }

    fn backlog(&self, view: u64) -> Result<usize> {
        let is_shut = self.has_shut(Directions::IN, view);
        match self.settings.lock().link {
            Link::Listening { capacity } if !is_shut => Ok(capacity),
            _ => Err(Errno::ECONNREFUSED),
        }
    }

    /// `EAGAIN` if too many connections wait.
    fn knock(self: &Arc<Self>, caller: &Caller, within: Within<'_>, listener: &Arc<Self>) -> Result<()> {
        let view = view_of(within);
        let capacity = listener.backlog(view)?;
        if !listener.arrivals.has_room(view, capacity) {
            return Err(Errno::EAGAIN);
        }
        // An end that only an outsider may accept must hold whatever is sent to it before the commit.
        let end = Self::open(caller, self.style, if listener.born_in == view { view } else { 0 })?;
        let nesting = Nesting::new(listener.ino, end.0.ino).ok_or(Errno::ETOOMANYREFS)?;
        let theirs = listener.settings.lock().clone();
        end.0.change(None, |settings| {
            settings.address = theirs.address;
            settings.options.passes_identity = theirs.options.passes_identity;
            Ok(())
        })?;
        end.0.link_to(None, self, Some(Identity::effective(caller)))?;
        self.link_to(within, &end.0, theirs.peer_identity)?;
        listener.arrivals.post(within, &Arrival { end, _nesting: Arc::new(nesting) }, capacity).or_else(
            |errno| {
                self.disconnect(within)?;
                Err(if errno == Errno::EPIPE { Errno::ECONNREFUSED } else { errno })
            },
        )
    }

    /// `announce` gives the program the address of whoever connected.
    pub fn accept(
        self: &Arc<Self>,
        caller: &Caller,
        file: &OpenFile,
        flags: OpenFlags,
        announce: impl FnOnce(&Address) -> Result<()>,
    ) -> Result<Fd> {
        self.require_connections()?;
        caller.require_free_descriptor()?;
        let (within, patience) = (file.transaction(caller), Patience::new(caller, file, Ready::IN, true));
        let view = view_of(within);
        let taken = loop {
            match self.arrivals.take(within)? {
                Some(taken) => break taken,
                None if self.backlog(view).is_err() => return Err(Errno::EINVAL),
                None => patience
                    .wait(&self.events, || self.arrivals.has_letters(view) || self.backlog(view).is_err())?,
            }
        };
        self.room.wake_all();
        let end = taken.letter.end.clone();
        announce(&end.0.peer().map(|peer| peer.address()).unwrap_or_default())
            .inspect_err(|_| self.arrivals.put_back(&taken))?;
        caller.add_descriptor(end.into_file(caller, flags, view), flags)
    }
}
