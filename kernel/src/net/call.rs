//! One system call on a socket: who makes it, in which transaction, and how long it may wait.

use alloc::vec::Vec;
use core::cell::OnceCell;

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, Woken, cond_resched};
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};
use linux_raw_sys::net;

use super::sockopt::{Options, Switches};
use super::{Address, ControlMessage, RecvMsg, SendMsg, Shutdown, Socket, SocketOps};
use crate::file::{Buffer, OpenFile, OpenFlags, Ready};
use crate::process::signal::{self, ERESTARTNOHAND, ERESTARTSYS, Signal};
use crate::process::{Awaits, Caller};
use crate::system::Sysctl;
use crate::time::clock::{Timespec, Timeval};
use crate::{Result, system};

/// The largest backlog of a listener.
pub static SOMAXCONN: Sysctl = Sysctl::new(4096, 0..=i32::MAX as u64);

pub struct SocketCall<'a> {
    pub caller: &'a Caller,
    /// The caller's transaction, unless that has left the socket outside.
    pub tx: Option<&'a Transaction>,
    pub may_wait: bool,
    pub(super) ops: &'a dyn SocketOps,
    /// Set by the first wait.
    deadline: OnceCell<Option<u64>>,
}

impl<'a> SocketCall<'a> {
    pub fn new(caller: &'a Caller, file: &'a OpenFile) -> Result<Self> {
        let may_wait = !file.flags(caller).contains(OpenFlags::NON_BLOCKING);
        Ok(Self::on(&*Socket::of(file)?.ops, caller, file.tx(caller), may_wait))
    }

    pub(super) fn on(
        ops: &'a dyn SocketOps,
        caller: &'a Caller,
        tx: Option<&'a Transaction>,
        may_wait: bool,
    ) -> Self {
        Self { caller, tx, may_wait, ops, deadline: OnceCell::new() }
    }

    pub fn bind(&self, address: &[u8]) -> Result<()> {
        self.ops.bind(self, address)
    }

    pub fn connect(&self, address: &[u8]) -> Result<()> {
        self.ops.connect(self, address)
    }

    /// As on Linux, one connection more than `backlog` can wait.
    pub fn listen(&self, backlog: u32) -> Result<()> {
        self.ops.listen(self, u64::from(backlog).min(SOMAXCONN.get(self.tx)) as usize + 1)
    }

    pub fn accept(&self, flags: OpenFlags) -> Result<(OpenFile, Address)> {
        let (charge, (ops, peer)) =
            (Socket::charge(self.caller, self.ops.sock().kind)?, self.ops.accept(self)?);
        let mut socket = Socket::new(self.caller, ops, charge);
        socket.accepted_in = self.tx_id();
        Ok((socket.into_file(self.caller, flags), peer))
    }

    pub fn shutdown(&self, how: Shutdown) -> Result<()> {
        self.ops.shutdown(self, how)
    }

    pub fn local_address(&self) -> Result<Address> {
        self.ops.local_address(self)
    }

    pub fn peer_address(&self) -> Result<Address> {
        self.ops.peer_address(self)
    }

    pub fn send(&mut self, buffer: &mut Buffer<'_>, msg: &mut SendMsg<'_>, flags: u32) -> Result<usize> {
        self.heed(flags)?;
        msg.has_more = flags & net::MSG_MORE != 0;
        let outcome = self.ops.send(self, buffer, msg);
        let sent = buffer.count(outcome);
        let is_stream = self.ops.sock().kind == net::SOCK_STREAM;
        if sent == Err(Errno::EPIPE) && is_stream && flags & net::MSG_NOSIGNAL == 0 {
            signal::raise(self.caller, Signal::PIPE);
        }
        sent
    }

    pub fn receive(&mut self, buffer: &mut Buffer<'_>, flags: u32) -> Result<(usize, RecvMsg)> {
        // That is how TCP says that no urgent data has come.
        self.heed(flags)
            .map_err(|errno| if self.ops.protocol() == net::SOL_TCP { Errno::EINVAL } else { errno })?;
        if flags & net::MSG_ERRQUEUE != 0 && self.ops.sock().family != net::AF_UNIX {
            return Err(Errno::EAGAIN);
        }
        let mut msg = RecvMsg::new(flags);
        let outcome = self.ops.receive(self, buffer, &mut msg);
        let len = buffer.count(outcome)?;
        if self.tx.is_none() && !msg.peeks && msg.header().is_some() {
            self.caller.note_consumed_input();
        }
        Ok((if msg.truncates { len.max(msg.full_len) } else { len }, msg))
    }

    /// Those that go with `msg`, apart from its files.
    pub fn control_messages(&self, msg: &RecvMsg) -> Vec<ControlMessage> {
        let (Some(header), options) = (msg.header(), self.options()) else { return Vec::new() };
        let time = header.time.filter(|_| options.switches.intersects(Switches::TIMESTAMPS));
        let stamp = time.map(|nanos| match options.has(Switches::TIMESTAMP) {
            true => ControlMessage::new(net::SOL_SOCKET, net::SO_TIMESTAMP_OLD, &Timeval::from_nanos(nanos)),
            false => {
                ControlMessage::new(net::SOL_SOCKET, net::SO_TIMESTAMPNS_OLD, &Timespec::from_nanos(nanos))
            }
        });
        let credentials = header.credentials(self.caller, &options);
        stamp.into_iter().chain(self.ops.control_messages(&options, header)).chain(credentials).collect()
    }

    fn heed(&mut self, flags: u32) -> Result<()> {
        self.may_wait &= flags & net::MSG_DONTWAIT == 0;
        if flags & net::MSG_OOB == 0 { Ok(()) } else { Err(Errno::EOPNOTSUPP) }
    }

    pub(super) fn tx_id(&self) -> Option<TxId> {
        self.tx.map(|tx| tx.id)
    }

    /// The options for the kernel's own use, which leaves no mark.
    pub(super) fn options(&self) -> Options {
        self.ops.sock().options.glance(self.tx)
    }

    pub(super) fn actor(&self) -> Actor<'a> {
        Actor { live: self.tx.is_none(), ..self.caller.actor() }
    }

    /// For a value that the call reports.
    pub(super) fn read<T: Clone + Send + Sync, O: Observer<Var<T, O>>>(&self, var: &Var<T, O>) -> Result<T> {
        var.read(system::domain(), self.actor())
    }

    pub(super) fn update<T: Clone + Send + Sync, O: Observer<Var<T, O>>, R>(
        &self,
        var: &Var<T, O>,
        change: impl FnMut(&mut T) -> Result<R>,
    ) -> Result<R> {
        var.update(system::domain(), self.actor(), change)
    }

    /// The same for a change that cannot be refused.
    pub(super) fn set<T: Clone + Send + Sync, O: Observer<Var<T, O>>>(
        &self,
        var: &Var<T, O>,
        mut change: impl FnMut(&mut T),
    ) -> Result<()> {
        self.update(var, |value| {
            change(value);
            Ok(())
        })
    }

    /// Repeats `step` for as long as it gives `EAGAIN`, waiting each time until `poll` has news.
    pub(super) fn retry<T>(&self, wanted: Ready, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let has_news = || self.ops.poll(self.tx).intersects(wanted | Ready::ERROR | Ready::HUNG_UP);
        loop {
            match step() {
                Err(Errno::EAGAIN) => self.wait(wanted, &self.ops.sock().events, has_news)?,
                outcome => return outcome,
            }
        }
    }

    /// Sleeps until `is_over`. `EAGAIN` if it may not, or the socket's time limit for `wanted` runs out.
    pub(super) fn wait(&self, wanted: Ready, queue: &WaitQueue, is_over: impl Fn() -> bool) -> Result<()> {
        let give_up_at = self.before_wait(wanted)?;
        if !self.may_wait {
            return Err(Errno::EAGAIN);
        }
        let deadline = *self.deadline.get_or_init(|| {
            let options = self.options();
            let nanos = if wanted == Ready::IN { options.receive_timeout } else { options.send_timeout };
            (nanos != 0).then(|| self.caller.deadline_after(nanos))
        });
        // A caller that keeps losing a race for what woke it never sleeps, and must still hear signals.
        cond_resched();
        let _awaiting =
            self.caller.awaiting(self.ops.connection_end(self.tx).map_or(Awaits::Nobody, Awaits::Peer));
        let give_up_at = give_up_at.filter(|_| deadline.is_none());
        let outcome = match self.caller.must_attend() && is_over() {
            true => Err(Woken::Interrupted),
            false => self.caller.wait(queue, deadline.or(give_up_at), || is_over().then_some(())),
        };
        match outcome {
            Ok(()) => Ok(()),
            Err(Woken::TimedOut) if deadline.is_some() => Err(Errno::EAGAIN),
            Err(Woken::TimedOut) => self.give_up_on_reply(),
            Err(Woken::Interrupted) if deadline.is_some() => Err(ERESTARTNOHAND),
            Err(Woken::Interrupted) => Err(ERESTARTSYS),
        }
    }
}
