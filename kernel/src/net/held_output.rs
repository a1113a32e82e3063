//! What happens when a member of a transaction talks to a peer outside it.
//!
//! Its output is held until the commit, so a reply to that cannot come. With `LIVE_CONNECTIONS` a
//! connection that the member opened takes effect at once instead: TCP and UDP from the start, and a Unix
//! socket from when the member first waits on it. Otherwise the wait is an unsupported call.

use alloc::sync::Arc;

use escrow_abi::tx::Flags;
use escrow_fs_api::Ino;
use escrow_sync::SpinLock;
use escrow_txn::{Actor, Transaction, Var};

use super::SocketCall;
use super::message::Message;
use super::receive_queue::{ReceiveQueue, Receiver};
use crate::file::Ready;
use crate::time::clock::NANOS_PER_SECOND;
use crate::tx::{self, Peer};
use crate::{Result, system};

/// On a connection that is older than the transaction, input may be on its way that is no reply.
const GRACE: u64 = NANOS_PER_SECOND;

#[derive(Clone)]
pub struct HeldOutput {
    /// The socket that it is for.
    pub receiver: Ino,
    /// Who that is, if the transaction began the conversation.
    pub peer: Option<Peer>,
}

/// Whether parties outside the transaction that took a name or a port can find the socket by it.
#[derive(Clone)]
pub struct Visibility(Option<Var<bool>>);

impl Visibility {
    pub fn new(call: &SocketCall<'_>) -> Result<Self> {
        let shown = call.tx.map(|_| Var::new("a socket's address", None, false));
        shown.iter().try_for_each(|shown| call.set(shown, |shown| *shown = true))?;
        Ok(Self(shown))
    }

    pub fn includes(&self, viewer: Option<&Transaction>) -> bool {
        self.0.as_ref().is_none_or(|shown| shown.glance(viewer))
    }

    /// Shows it before the commit, so that replies to live output find it.
    pub fn show_now(&self, call: &SocketCall<'_>) -> Result<()> {
        let Some(shown) = self.0.as_ref().filter(|shown| !shown.glance(None)) else { return Ok(()) };
        shown.update(system::domain(), Actor { live: true, ..call.actor() }, |shown| {
            *shown = true;
            Ok(())
        })
    }
}

/// Where a datagram socket last sent a message that was held. It is only a hint of which queue to look in.
#[derive(Default)]
pub struct HeldDatagrams(SpinLock<Option<(HeldOutput, Arc<ReceiveQueue>)>>);

impl HeldDatagrams {
    /// Only a socket that the transaction made, and so whose input it uses directly, begins a conversation.
    pub fn note(
        &self,
        call: &SocketCall<'_>,
        own: &Receiver,
        (receiver, queue): (Ino, &Arc<ReceiveQueue>),
        peer: impl FnOnce() -> Peer,
    ) -> Result<()> {
        let (peer, is_older) = (peer(), own.queue.view(call.tx).holds_output());
        call.note_held(&peer)?;
        let held = HeldOutput { receiver, peer: (!is_older).then_some(peer) };
        let _dropped_unlocked = self.0.lock().replace((held, queue.clone()));
        Ok(())
    }

    pub fn get(&self, tx: &Transaction, sender: Ino) -> Option<HeldOutput> {
        let (held, queue) = self.0.lock().clone()?;
        let is_own = |message: &Message| message.header().sender == Some(sender);
        queue.view(Some(tx)).held()?.iter().rev().any(is_own).then_some(held)
    }

    pub fn release(&self, call: &SocketCall<'_>, sender: Ino) {
        let last = self.0.lock().take();
        if let Some((_, queue)) = last {
            queue.lock(call.tx).release_held_if(|message| message.header().sender == Some(sender));
        }
    }
}

impl SocketCall<'_> {
    fn membership(&self) -> Option<&tx::TxGroup> {
        self.tx.and(self.caller.tx_group()).map(|own| &**own)
    }

    pub(super) fn has_live_connections(&self) -> bool {
        self.membership().is_some_and(|own| own.flags.contains(Flags::LIVE_CONNECTIONS))
    }

    /// Lists a peer outside that the member is about to address. It fails if the transaction refuses such.
    pub(super) fn reach(&self, peer: &Peer) -> Result<()> {
        self.membership().map_or(Ok(()), |own| own.reach(peer))
    }

    /// The same for output that leaves at once.
    pub(super) fn reach_now(&self, peer: &Peer) -> Result<()> {
        self.reach(peer)?;
        self.membership().inspect(|own| own.note_sent(peer));
        Ok(())
    }

    /// The same for output that is dropped unless the transaction commits, and so need not be refused.
    pub(super) fn note_held(&self, peer: &Peer) -> Result<()> {
        self.membership().map_or(Ok(()), |own| own.note_held(peer))
    }

    /// The caller has found the socket not ready. Gives the time at which to [`Self::give_up_on_reply`].
    pub(super) fn before_wait(&self, wanted: Ready) -> Result<Option<u64>> {
        let Some(held) = self.tx.and_then(|tx| self.ops.held_output(tx)) else { return Ok(None) };
        let waits_for_input = self.may_wait && wanted.intersects(Ready::IN);
        match &held.peer {
            None => return Ok(waits_for_input.then(|| escrow_hal::time::now() + GRACE)),
            Some(_) if !self.has_live_connections() && !waits_for_input => {}
            Some(_) if self.is_open_in_another_member(held.receiver) => {}
            Some(_) if self.has_live_connections() => self.release(&held)?,
            Some(_) => self.refuse_wait(&held)?,
        }
        Ok(None)
    }

    pub(super) fn give_up_on_reply(&self) -> Result<()> {
        let held = self.tx.and_then(|tx| self.ops.held_output(tx));
        held.filter(|held| !self.is_open_in_another_member(held.receiver))
            .map_or(Ok(()), |held| self.refuse_wait(&held))
    }

    fn refuse_wait(&self, held: &HeldOutput) -> Result<()> {
        tx::permit_unsupported(self.caller, "a wait for a reply to held output")?;
        self.release(held)
    }

    fn release(&self, held: &HeldOutput) -> Result<()> {
        held.peer.iter().try_for_each(|peer| self.reach_now(peer))?;
        self.ops.release_output(self)
    }

    /// If so, that member can read the held output, and answer it.
    fn is_open_in_another_member(&self, socket: Ino) -> bool {
        let members = self.membership().map(tx::TxGroup::members).unwrap_or_default();
        let mut others = members.iter().filter(|member| member.thread.id() != self.caller.thread.id());
        others.any(|member| {
            escrow_sync::cond_resched();
            let files = member.thread.files().map(|files| files.latest_files()).unwrap_or_default();
            files.iter().any(|file| super::Socket::of(file).is_ok_and(|open| open.ops.sock().ino == socket))
        })
    }
}
