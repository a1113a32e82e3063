//! The trait that each family of sockets implements, and a socket as an open file.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Ino;
use escrow_sync::{SpinLock, WaitQueue};
use escrow_txn::{Actor, Transaction, TxId, Var};
use linux_raw_sys::ioctl::{FIONREAD, SIOCATMARK, TIOCOUTQ};
use linux_raw_sys::net::{SOCK_SEQPACKET, SOCK_STREAM};

use super::diag::{Description, Listing};
use super::held_output::HeldOutput;
use super::message::Header;
use super::sockopt::Options;
use super::{Address, ControlMessage, NetNamespace, RecvMsg, SendMsg, SocketCall};
use crate::file::{Buffer, ConnectionEnd, FileOps, Io, Label, OpenFile, OpenFlags, Ready};
use crate::mm::quota::Charge;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::{Result, tx};

/// What a socket and its open file are taken to cost.
const SOCKET_BYTES: usize = 2048;
/// What a listener or a datagram socket adds, for its queue and its name.
pub(super) const QUEUE_BYTES: usize = 1024;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Shutdown: u8 {
        const RECEIVE = 1;
        const SEND = 2;
    }
}

/// What sockets of every family have. A clone is another reference to the same.
#[derive(Clone)]
pub struct Sock {
    pub ino: Ino,
    pub net: Arc<NetNamespace>,
    pub family: u32,
    /// `SOCK_STREAM` and so on.
    pub kind: u32,
    pub options: Var<Options>,
    /// Woken whenever `poll` may have changed.
    pub events: Arc<WaitQueue>,
}

/// Versioned data of a socket that wakes its waiters when it changes.
pub type State<T> = Var<T, Arc<WaitQueue>>;

impl Sock {
    pub fn new(creator: Option<TxId>, net: Arc<NetNamespace>, family: u32, kind: u32) -> Self {
        Self::with_options(creator, net, family, kind, Options::new(family, kind))
    }

    pub fn with_options(
        creator: Option<TxId>,
        net: Arc<NetNamespace>,
        family: u32,
        kind: u32,
        options: Options,
    ) -> Self {
        let options = Var::new("a socket's options", creator, options);
        Self { ino: crate::file::anon_inode::next_ino(), net, family, kind, options, events: Arc::default() }
    }

    pub fn new_state<T: Clone + Send + Sync>(&self, creator: Option<TxId>, value: T) -> State<T> {
        Var::observed("a socket", creator, value, self.events.clone())
    }
}

/// Linux's `proto_ops`. Addresses come as the program gave them. An operation that has to wait does so
/// through its [`SocketCall`], and one that is given only a transaction must not sleep. Dropping the last
/// reference closes the socket.
pub trait SocketOps: Send + Sync {
    fn sock(&self) -> &Sock;

    fn protocol(&self) -> u32 {
        0
    }

    /// Only netlink has one.
    fn kernel_sender(&self) -> Option<KernelSender> {
        None
    }

    fn bind(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()>;

    fn connect(&self, call: &SocketCall<'_>, address: &[u8]) -> Result<()>;

    fn listen(&self, _call: &SocketCall<'_>, _backlog: usize) -> Result<()> {
        Err(Errno::EOPNOTSUPP)
    }

    /// Gives the new socket, and the address of whoever connected.
    fn accept(&self, _call: &SocketCall<'_>) -> Result<(Arc<dyn SocketOps>, Address)> {
        Err(Errno::EOPNOTSUPP)
    }

    fn shutdown(&self, _call: &SocketCall<'_>, _how: Shutdown) -> Result<()> {
        Err(Errno::EOPNOTSUPP)
    }

    fn local_address(&self, call: &SocketCall<'_>) -> Result<Address>;

    fn peer_address(&self, call: &SocketCall<'_>) -> Result<Address>;

    /// Sends all of the buffer. The count of a call that fails part of the way is in the buffer.
    fn send(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>) -> Result<()>;

    fn receive(&self, call: &SocketCall<'_>, buffer: &mut Buffer<'_>, msg: &mut RecvMsg) -> Result<()>;

    /// The control messages that `options` ask for with a message that was received.
    fn control_messages(&self, _options: &Options, _header: &Header) -> Vec<ControlMessage> {
        Vec::new()
    }

    fn poll(&self, tx: Option<&Transaction>) -> Ready;

    /// `SO_ERROR`
    fn take_error(&self, _call: &SocketCall<'_>) -> Result<Option<Errno>> {
        Ok(None)
    }

    /// For the options that are not the same in every family.
    fn get_option(&self, _call: &SocketCall<'_>, _level: u32, _name: u32) -> Result<Vec<u8>> {
        Err(Errno::ENOPROTOOPT)
    }

    fn set_option(&self, _call: &SocketCall<'_>, _level: u32, _name: u32, _value: &[u8]) -> Result<()> {
        Err(Errno::ENOPROTOOPT)
    }

    /// Some option has just been set.
    fn options_changed(&self, _tx: Option<&Transaction>) {}

    /// `SO_ACCEPTCONN`
    fn is_listening(&self, _call: &SocketCall<'_>) -> Result<bool> {
        Ok(false)
    }

    /// `SIOCINQ`
    fn input_len(&self, tx: Option<&Transaction>) -> Result<usize>;

    /// `SIOCOUTQ`
    fn output_len(&self, _tx: Option<&Transaction>) -> usize {
        0
    }

    /// `None` if lists of sockets leave it out.
    fn describe(&self) -> Option<Description> {
        None
    }

    /// What `tx` has sent through this socket that waits for its commit.
    fn held_output(&self, _tx: &Transaction) -> Option<HeldOutput> {
        None
    }

    /// Sends that now.
    fn release_output(&self, _call: &SocketCall<'_>) -> Result<()> {
        Ok(())
    }

    fn connection_end(&self, _tx: Option<&Transaction>) -> Option<ConnectionEnd> {
        None
    }

    /// The members of `closer` find the socket, as `tx` sees it, closed. `None` undoes that.
    fn set_closed_in(&self, _tx: Option<&Transaction>, _closer: Option<TxId>) {}
}

/// Queues a datagram from the kernel on one socket, while that lasts.
pub type KernelSender = Box<dyn Fn(Option<&Transaction>, Vec<u8>) + Send + Sync>;

pub struct Socket {
    pub(super) ops: Arc<dyn SocketOps>,
    /// The transaction that keeps its connection open, only so that an abort can put that back.
    pub(super) accepted_in: Option<TxId>,
    /// The transaction that has closed its last descriptor.
    closer: SpinLock<Option<TxId>>,
    _listing: Listing,
    _charge: Charge,
}

impl Socket {
    pub(super) fn charge(caller: &Caller, kind: u32) -> Result<Charge> {
        let has_queue = ![SOCK_STREAM, SOCK_SEQPACKET].contains(&kind);
        caller.charge(SOCKET_BYTES + if has_queue { QUEUE_BYTES } else { 0 }, Errno::ENOBUFS)
    }

    pub(super) fn new(caller: &Caller, ops: Arc<dyn SocketOps>, charge: Charge) -> Self {
        let _listing = Listing::new(&ops, caller.credentials.user.fs);
        Self { ops, accepted_in: None, closer: SpinLock::new(None), _listing, _charge: charge }
    }

    pub(super) fn into_file(self, caller: &Caller, flags: OpenFlags) -> OpenFile {
        let mut file = OpenFile::anonymous(caller, Label::Socket(self.ops.sock().ino), flags, self);
        file.is_paid_for = true;
        file
    }

    pub fn of(file: &OpenFile) -> Result<&Self> {
        file.ops_as().ok_or(Errno::ENOTSOCK)
    }

    pub fn kernel_sender(&self) -> Result<KernelSender> {
        self.ops.kernel_sender().ok_or(Errno::EINVAL)
    }
}

/// A socket does its own waiting, so it clears `may_wait`.
impl FileOps for Socket {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        if io.buffer.remaining() == 0 {
            return Ok(());
        }
        let call = SocketCall::on(&*self.ops, io.caller, io.tx(), core::mem::take(&mut io.may_wait));
        self.ops.receive(&call, io.buffer, &mut RecvMsg::default())
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let call = SocketCall::on(&*self.ops, io.caller, io.tx(), core::mem::take(&mut io.may_wait));
        self.ops.send(&call, io.buffer, &mut SendMsg::default())
    }

    fn readiness(&self, tx: Option<&Transaction>) -> Option<Ready> {
        Some(self.ops.poll(tx))
    }

    fn before_wait(&self, caller: &Caller, tx: &Transaction, wanted: Ready, may_wait: bool) -> Result<()> {
        SocketCall::on(&*self.ops, caller, Some(tx), may_wait).before_wait(wanted).map(drop)
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.ops.sock().events)
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        let tx = actor.tx();
        let len = match request {
            FIONREAD => self.ops.input_len(tx)?,
            // No stream has urgent data, and so none has a mark.
            SIOCATMARK if self.ops.sock().kind == SOCK_STREAM => 0,
            TIOCOUTQ => self.ops.output_len(tx),
            _ => {
                return super::interfaces::ioctl(caller, &self.ops.sock().net, request, argument).map(|()| 0);
            }
        };
        caller.write(Pointer::new(argument), &(len as u32)).map(|()| 0)
    }

    fn connection_end(&self) -> Option<ConnectionEnd> {
        self.ops.connection_end(None)
    }

    fn set_closed_by(&self, closer: Option<TxId>) {
        let before = core::mem::replace(&mut *self.closer.lock(), closer);
        let viewer = closer.or(before).and_then(tx::find);
        self.ops.set_closed_in(viewer.as_ref().map(|open| &*open.vfs_tx.transaction), closer);
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.accepted_in.is_some() {
            self.ops.set_closed_in(None, self.accepted_in);
        }
    }
}
