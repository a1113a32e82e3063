//! A socket as an open file.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use linux_raw_sys::ioctl::{FIONREAD, TIOCOUTQ};

use super::{Enclosures, Identity, Opened, Reception, Socket, Style};
use crate::Result;
use crate::file::anon_inode::Label;
use crate::file::{FileOps, Io, OpenFile, OpenFlags, Ready, Wire};
use crate::mm::user::Pointer;
use crate::process::Caller;

struct SocketFile {
    socket: Arc<Socket>,
    _opened: Arc<Opened>,
    /// The transaction that accepted it, and so keeps it open in order to put it back, or 0.
    accepted_in: u64,
}

impl Opened {
    pub(super) fn into_file(
        self: Arc<Self>,
        caller: &Caller,
        flags: OpenFlags,
        accepted_in: u64,
    ) -> OpenFile {
        let stream = SocketFile { socket: self.0.clone(), _opened: self, accepted_in };
        let mut file = OpenFile::nameless(caller, Label::Socket(stream.socket.ino), flags, stream);
        file.is_paid_for = true;
        file
    }
}

impl Socket {
    pub fn create(caller: &Caller, style: Style, flags: OpenFlags) -> Result<OpenFile> {
        Ok(Self::open(caller, style, caller.transaction_id())?.into_file(caller, flags, 0))
    }

    pub fn create_pair(caller: &Caller, style: Style, flags: OpenFlags) -> Result<[OpenFile; 2]> {
        let open = || Self::open(caller, style, caller.transaction_id());
        let ends = [open()?, open()?];
        for (own, other) in [(0, 1), (1, 0)] {
            ends[own].0.link_to(None, &ends[other].0, Some(Identity::effective(caller)))?;
        }
        Ok(ends.map(|end| end.into_file(caller, flags, 0)))
    }

    pub fn of(file: &OpenFile) -> Result<&Arc<Self>> {
        file.stream_as::<SocketFile>().map(|stream| &stream.socket).ok_or(Errno::ENOTSOCK)
    }

    pub(super) fn wire(&self) -> Option<Wire> {
        let peer = self.peer()?;
        Some(Wire { connection: self.ino.min(peer.ino) as usize, side: self.ino < peer.ino })
    }
}

impl FileOps for SocketFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        if io.buffer.remaining() == 0 { Ok(()) } else { self.socket.receive(io, &mut Reception::default()) }
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.socket.send_to(io, &*self.socket.peer().ok_or(Errno::ENOTCONN)?, &mut Enclosures::default())
    }

    fn ready(&self, view: u64) -> Ready {
        self.socket.ready(view)
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.socket.events)
    }

    fn time_limit(&self, wanted: Ready) -> Option<u64> {
        self.socket.time_limit(wanted)
    }

    fn ioctl(&self, caller: &Caller, view: u64, request: u32, argument: u64) -> Result<u64> {
        let socket = &self.socket;
        let counted = if socket.style == Style::Datagram { 1 } else { usize::MAX };
        let bytes = match request {
            FIONREAD if socket.is_listening() => return Err(Errno::EINVAL),
            FIONREAD => socket.inbox.look(view, |all| all.take(counted).map(|one| one.bytes().len()).sum()),
            TIOCOUTQ => socket.peer().map_or(0, |peer| peer.inbox.weight()),
            _ => return Err(Errno::ENOTTY),
        };
        caller.write(Pointer::new(argument), &(bytes as u32)).map(|()| 0)
    }

    fn wire(&self) -> Option<Wire> {
        self.socket.wire()
    }

    fn set_closed_in(&self, transaction: u64) {
        self.socket.closed_in.store(transaction, SeqCst);
        self.socket.wake_both_ends();
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.accepted_in != 0 {
            self.set_closed_in(self.accepted_in);
        }
    }
}
