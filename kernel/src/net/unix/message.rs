//! What travels through a socket: bytes, who sent them, and open files.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Address, Socket};
use crate::Result;
use crate::file::Descriptor;
use crate::file::nesting::Nesting;
use crate::file::{Io, OpenFile};
use crate::ipc::mailbox::Letter;
use crate::mm::quota::Charge;
use crate::process::{Caller, Pid};

/// What a message is taken to cost besides its bytes.
const MESSAGE_BYTES: usize = 256;
/// No limit on descriptors counts a file on its way, so the quota does.
const BYTES_PER_FILE: usize = 16 << 10;

/// `struct ucred`
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Identity {
    pub pid: Pid,
    pub user: u32,
    pub group: u32,
}

/// What goes with the bytes.
#[derive(Default)]
pub struct Enclosures {
    pub files: Vec<Arc<OpenFile>>,
    pub identity: Option<Identity>,
}

#[derive(Clone)]
pub(super) struct Message {
    pub body: Arc<Body>,
    /// A stream's message may be read in parts.
    part: Range<usize>,
    /// They go with the first part.
    files: Option<Arc<[Passenger]>>,
}

pub(super) struct Body {
    bytes: Vec<u8>,
    pub sender: Identity,
    pub from: Address,
    _charge: Charge,
}

/// A file on its way is as open as one that has a descriptor.
struct Passenger {
    held: Descriptor,
    _nesting: Option<Nesting>,
}

impl Identity {
    pub(super) fn effective(caller: &Caller) -> Self {
        let own = &caller.credentials;
        Self { pid: caller.process.pid, user: own.user.effective, group: own.group.effective }
    }

    fn real(caller: &Caller) -> Self {
        Self {
            pid: caller.process.pid,
            user: caller.credentials.user.real,
            group: caller.credentials.group.real,
        }
    }
}

impl Message {
    /// Of the next `len` bytes of the buffer.
    pub fn new(
        io: &mut Io<'_, '_>,
        len: usize,
        [from, to]: [&Socket; 2],
        extra: &Enclosures,
    ) -> Result<Self> {
        let cost = MESSAGE_BYTES + len + extra.files.len() * BYTES_PER_FILE;
        let (charge, mut bytes) = (from.quota.charge(cost).map_err(|_| Errno::ENOBUFS)?, Vec::new());
        io.caller.require_memory(MESSAGE_BYTES + len)?;
        bytes.reserve_exact(len);
        bytes.resize(len, 0);
        io.buffer.take(&mut bytes)?;
        let board = |file: &Arc<OpenFile>| {
            let nest = |inner: &Arc<Socket>| Nesting::new(to.ino, inner.ino).ok_or(Errno::ETOOMANYREFS);
            let nesting = Socket::of(file).ok().map(nest).transpose()?;
            Ok(Passenger { held: Descriptor::new(file.clone(), false), _nesting: nesting })
        };
        let files = (!extra.files.is_empty())
            .then(|| extra.files.iter().map(board).collect::<Result<_>>())
            .transpose()?;
        let sender = extra.identity.unwrap_or_else(|| Identity::real(io.caller));
        let body = Arc::new(Body { bytes, sender, from: from.address(), _charge: charge });
        Ok(Self { body, part: 0..len, files })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.body.bytes[self.part.clone()]
    }

    pub fn files(&self) -> Vec<Arc<OpenFile>> {
        self.files.iter().flat_map(|all| all.iter()).map(|passenger| passenger.held.file.clone()).collect()
    }

    /// Its first `len` bytes, and any others.
    pub fn split(&self, len: usize) -> (Self, Option<Self>) {
        let middle = self.part.start + len.min(self.part.len());
        let rest = || Self { body: self.body.clone(), part: middle..self.part.end, files: None };
        (Self { part: self.part.start..middle, ..self.clone() }, (middle != self.part.end).then(rest))
    }
}

impl Letter for Message {
    fn weight(&self) -> usize {
        MESSAGE_BYTES + self.part.len()
    }
}
