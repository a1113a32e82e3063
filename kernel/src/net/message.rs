//! What travels through a socket: bytes, where they came from, and open files. It is Linux's `sk_buff`.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Ino;
use escrow_sync::{PAGE_SIZE, Page};
use escrow_txn::queue;
use linux_raw_sys::net;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::inet::Packet;
use super::sockopt::{Options, Switches};
use super::{Address, Socket};
use crate::Result;
use crate::file::loop_check::Nesting;
use crate::file::{Buffer, Descriptor, OpenFile};
use crate::mm::no_memory;
use crate::mm::quota::{Charge, Quota};
use crate::process::namespace::Namespace;
use crate::process::{Caller, Pid, table};
use crate::time::clock;

/// What a message is taken to cost besides its bytes.
const MESSAGE_BYTES: usize = 256;
/// No limit on descriptors counts a file in flight, so the quota does.
const BYTES_PER_FILE: usize = 16 << 10;
/// More bytes than this go in pages.
const MAX_IN_HEAP: usize = PAGE_SIZE / 2;

/// `struct ucred`
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Ucred {
    pub pid: Pid,
    pub uid: u32,
    pub gid: u32,
}

/// Who made one end of a connection.
#[derive(Clone)]
pub struct PeerCredentials {
    pub ucred: Ucred,
    pub groups: Option<Arc<[u32]>>,
}

/// A `struct cmsghdr`, and the data after it.
pub struct ControlMessage {
    pub level: u32,
    pub kind: u32,
    pub data: Vec<u8>,
}

/// What a program sends besides the bytes.
#[derive(Default)]
pub struct SendMsg<'a> {
    pub to: Option<&'a [u8]>,
    pub files: Vec<Arc<OpenFile>>,
    pub credentials: Option<Ucred>,
    /// Those of other levels than `SOL_SOCKET`.
    pub control: Vec<ControlMessage>,
    /// `MSG_MORE`
    pub has_more: bool,
}

/// How a program receives, and what came besides the bytes.
#[derive(Default)]
pub struct RecvMsg {
    pub(super) peeks: bool,
    pub(super) waits_for_all: bool,
    /// `MSG_TRUNC`
    pub(super) truncates: bool,
    /// Nothing more belongs in this call.
    pub(super) is_complete: bool,
    /// The last message that it took from.
    pub(super) last: Option<Message>,
    /// The length of the whole datagram, or 0 on a stream.
    pub full_len: usize,
}

#[derive(Clone, Default)]
pub struct Header {
    pub from: Address,
    /// The socket that sent it, if that is on this machine.
    pub sender: Option<Ino>,
    pub origin: Origin,
    /// When a datagram was sent, in nanoseconds of the wall clock.
    pub time: Option<u64>,
}

#[derive(Clone, Default)]
pub enum Origin {
    #[default]
    Unknown,
    Process(Ucred),
    Packet(Packet),
    /// Its length, and how much of that a filter has kept.
    Frame {
        len: u32,
        kept: u32,
    },
}

/// A clone shares the bytes.
#[derive(Clone)]
pub struct Message {
    body: Arc<Body>,
    /// A stream's message may be read in parts.
    part: Range<usize>,
    /// They go with the first part.
    files: Option<Arc<[InFlight]>>,
}

struct Body {
    data: Data,
    header: Header,
    _charge: Charge,
}

enum Data {
    Heap(Vec<u8>),
    Pages(Vec<Page>),
}

/// A file in flight is as open as one that has a descriptor.
struct InFlight {
    descriptor: Descriptor,
    _nesting: Option<Nesting>,
    _charge: Charge,
}

impl Ucred {
    pub(super) const NOBODY: Self = Self { pid: 0, uid: u32::MAX, gid: u32::MAX };

    pub(super) fn effective(caller: &Caller) -> Self {
        let own = &caller.credentials;
        Self { pid: caller.process.pid, uid: own.user.effective, gid: own.group.effective }
    }

    pub(super) fn real(caller: &Caller) -> Self {
        let own = &caller.credentials;
        Self { pid: caller.process.pid, uid: own.user.real, gid: own.group.real }
    }

    /// With the ids that the caller's program knows.
    pub(super) fn as_seen_by(self, caller: &Caller) -> Self {
        Self {
            pid: caller.pid_to_user(self.pid),
            uid: caller.uid_to_user(self.uid),
            gid: caller.gid_to_user(self.gid),
        }
    }

    /// From what its program says. Only root may speak for somebody else.
    pub fn claimed_by(self, caller: &Caller) -> Result<Self> {
        let (own, uid, gid) =
            (&caller.credentials, caller.uid_from_user(self.uid)?, caller.gid_from_user(self.gid)?);
        if self.pid != caller.own_pid() {
            own.require_in(caller.process.pid_ns().common().owner(), Capabilities::SYS_ADMIN)?;
        }
        let mut needed = Capabilities::empty();
        needed.set(Capabilities::SETUID, !own.user.holds(uid));
        needed.set(Capabilities::SETGID, !own.group.holds(gid));
        own.require_in_own(needed)?;
        let pid = caller.pid_from_user(self.pid)?;
        table::process(pid).map(|_| Self { pid, uid, gid }).ok_or(Errno::ESRCH)
    }
}

impl PeerCredentials {
    pub(super) const NOBODY: Self = Self { ucred: Ucred::NOBODY, groups: None };

    pub(super) fn of(caller: &Caller) -> Self {
        Self { ucred: Ucred::effective(caller), groups: Some(caller.credentials.groups.clone()) }
    }
}

impl Header {
    /// `SCM_CREDENTIALS`, if the `options` of its socket ask for that.
    pub fn credentials(&self, receiver: &Caller, options: &Options) -> Option<ControlMessage> {
        match &self.origin {
            Origin::Process(sender) if options.has(Switches::PASS_CREDENTIALS) => {
                Some(ControlMessage::new(net::SOL_SOCKET, net::SCM_CREDENTIALS, &sender.as_seen_by(receiver)))
            }
            _ => None,
        }
    }

    pub fn stamped(self) -> Self {
        Self { time: Some(clock::wall() as u64), ..self }
    }
}

impl ControlMessage {
    pub fn new(level: u32, kind: u32, data: &(impl IntoBytes + Immutable + ?Sized)) -> Self {
        Self { level, kind, data: data.as_bytes().into() }
    }
}

impl RecvMsg {
    pub(super) fn new(flags: u32) -> Self {
        let [peeks, waits_for_all, truncates] =
            [net::MSG_PEEK, net::MSG_WAITALL, net::MSG_TRUNC].map(|flag| flags & flag != 0);
        Self { peeks, waits_for_all, truncates, ..Self::default() }
    }

    pub(super) fn header(&self) -> Option<&Header> {
        self.last.as_ref().map(Message::header)
    }

    pub fn from(&self) -> Address {
        self.header().map(|header| header.from.clone()).unwrap_or_default()
    }

    pub fn files(&self) -> Vec<Arc<OpenFile>> {
        let in_flight = self.last.iter().flat_map(|last| &last.files).flat_map(|all| all.iter());
        in_flight.map(|file| file.descriptor.file.clone()).collect()
    }
}

/// The index of each page that holds some of `bytes`, and which of its bytes.
fn spans(bytes: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE)).map(move |index| {
        let base = index * PAGE_SIZE;
        (index, bytes.start.max(base) - base..bytes.end.min(base + PAGE_SIZE) - base)
    })
}

impl Message {
    /// The memory that a message of `len` bytes takes.
    pub fn cost(len: usize) -> usize {
        MESSAGE_BYTES + if len <= MAX_IN_HEAP { len } else { len.next_multiple_of(PAGE_SIZE) }
    }

    /// Takes the next `len` bytes of `buffer`. `ENOBUFS` past `quota`. The caller has asked for the memory.
    pub fn new(quota: &Quota, buffer: &mut Buffer<'_>, len: usize, header: Header) -> Result<Self> {
        let charge = quota.charge(Self::cost(len)).map_err(|_| Errno::ENOBUFS)?;
        let data = if len <= MAX_IN_HEAP {
            let mut bytes = vec![0; len];
            buffer.take(&mut bytes)?;
            Data::Heap(bytes)
        } else {
            let mut pages = Vec::with_capacity(len.div_ceil(PAGE_SIZE));
            for (_, span) in spans(0..len) {
                let page = Page::unfilled().map_err(no_memory)?;
                buffer.take_to_page(&page, span)?;
                pages.push(page);
            }
            Data::Pages(pages)
        };
        Ok(Self { body: Arc::new(Body { data, header, _charge: charge }), part: 0..len, files: None })
    }

    /// Adds files, for the socket `receiver`.
    pub fn with_files(mut self, quota: &Quota, files: &[Arc<OpenFile>], receiver: Ino) -> Result<Self> {
        let in_flight = |file: &Arc<OpenFile>| {
            let charge = quota.charge(BYTES_PER_FILE).map_err(|_| Errno::ENOBUFS)?;
            let nest =
                |inner: &Socket| Nesting::new(receiver, inner.ops.sock().ino).ok_or(Errno::ETOOMANYREFS);
            let nesting = Socket::of(file).ok().map(nest).transpose()?;
            Ok(InFlight {
                descriptor: Descriptor::new(file.clone(), false),
                _nesting: nesting,
                _charge: charge,
            })
        };
        if !files.is_empty() {
            self.files = Some(files.iter().map(in_flight).collect::<Result<_>>()?);
        }
        Ok(self)
    }

    pub fn len(&self) -> usize {
        self.part.len()
    }

    pub fn header(&self) -> &Header {
        &self.body.header
    }

    pub fn has_files(&self) -> bool {
        self.files.is_some()
    }

    /// Copies what fits.
    pub fn copy_to(&self, buffer: &mut Buffer<'_>) -> Result<()> {
        match &self.body.data {
            Data::Heap(bytes) => buffer.put(&bytes[self.part.clone()]),
            Data::Pages(pages) => spans(self.part.clone())
                .try_for_each(|(index, span)| buffer.put_page(Some(&pages[index]), span)),
        }
    }

    /// Cuts it to `len` bytes, and gives any others.
    pub fn split_off(&mut self, len: usize) -> Option<Self> {
        let rest = self.part.start + len.min(self.len())..self.part.end;
        self.part.end = rest.start;
        (!rest.is_empty()).then(|| Self { body: self.body.clone(), part: rest, files: None })
    }
}

impl queue::Message for Message {
    fn weight(&self) -> usize {
        MESSAGE_BYTES + self.len()
    }
}
