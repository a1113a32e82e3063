//! The parties outside that a transaction's members have addressed, since what they were sent is not undone.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt::Display;

use escrow_abi::tx::{Contact, Flags, Refuse};
use escrow_abi::{Capabilities, Errno};

use super::TxGroup;
use crate::Result;
use crate::process::{Caller, Pid};

/// The rest are listed as [`OTHERS`].
const MAX_PEERS: usize = 256;
const OTHERS: &str = "others";

#[derive(Clone)]
pub struct Peer {
    name: Arc<str>,
    /// It is a server on this machine.
    is_local: bool,
    /// The owner answers for what is sent to it, so it is neither refused nor listed.
    is_vouched_for: bool,
}

impl Peer {
    pub fn new(protocol: &str, address: impl Display, is_local: bool) -> Self {
        Self {
            name: format!("{protocol} {address}").replace('\0', "@").into(),
            is_local,
            is_vouched_for: false,
        }
    }

    pub fn vouched_for(self, is_vouched_for: bool) -> Self {
        Self { is_vouched_for, ..self }
    }
}

#[derive(Clone, Default)]
pub struct Peers {
    contacts: BTreeMap<Arc<str>, Contact>,
    refuses: Refuse,
    interception: Option<Arc<Interception>>,
}

/// A Unix socket outside, and the abstract name of the one that answers for it.
struct Interception {
    path: Vec<u8>,
    stand_in: Vec<u8>,
}

impl Peers {
    /// What the next attempt starts with.
    pub(super) fn reached(&self) -> Self {
        let mut contacts = self.contacts.clone();
        contacts.retain(|_, contact| *contact == Contact::Reached);
        Self { contacts, ..Self::default() }
    }

    /// The answer to `PEERS`.
    pub fn records(&self) -> Vec<u8> {
        let records = self.contacts.iter();
        records
            .flat_map(|(name, &contact)| [contact as u8].into_iter().chain(name.bytes()).chain([0]))
            .collect()
    }

    fn note(&mut self, peer: &Peer, contact: Contact) {
        if peer.is_vouched_for {
            return;
        }
        let fits = self.contacts.len() < MAX_PEERS || self.contacts.contains_key(&peer.name);
        let known =
            self.contacts.entry(if fits { peer.name.clone() } else { OTHERS.into() }).or_insert(contact);
        if *known != Contact::Reached {
            *known = contact;
        }
    }
}

impl TxGroup {
    /// Lists a peer that a member is about to address. It fails if the transaction refuses such peers.
    pub fn reach(&self, peer: &Peer) -> Result<()> {
        let (kind, error) = match peer.is_local {
            true => (Refuse::LOCAL, Errno::ECONNREFUSED),
            false => (Refuse::REMOTE, Errno::ENETUNREACH),
        };
        let mut peers = self.peers.lock();
        let is_refused = peers.refuses.contains(kind) && !peer.is_vouched_for;
        peers.note(peer, if is_refused { Contact::Refused } else { Contact::Held });
        if is_refused { Err(error) } else { Ok(()) }
    }

    /// Output for the peer waits for the commit.
    pub fn note_held(&self, peer: &Peer) -> Result<()> {
        self.peers.lock().note(peer, Contact::Held);
        Ok(())
    }

    /// The peer has seen a connection or data.
    pub fn note_sent(&self, peer: &Peer) {
        self.peers.lock().note(peer, Contact::Reached);
    }

    /// Lists a signal to a process outside. True if it is to be sent at once.
    pub fn note_signal(&self, number: u32, pid: Pid, name: &[u8]) -> bool {
        let peer =
            Peer::new("signal", format_args!("{number} {pid} {}", String::from_utf8_lossy(name)), true);
        let is_live = self.flags.contains(Flags::LIVE_SIGNALS);
        self.peers.lock().note(&peer, if is_live { Contact::Reached } else { Contact::Held });
        is_live
    }

    /// It takes a capability, since a set-id member trusts the server that it calls.
    pub fn intercept(&self, caller: &Caller, path: &[u8], stand_in: &[u8]) -> Result<()> {
        caller.credentials.require(Capabilities::SYS_ADMIN)?;
        if caller.process.pid != self.owner_pid() {
            return Err(Errno::EPERM);
        }
        self.peers.lock().interception =
            Some(Arc::new(Interception { path: path.into(), stand_in: stand_in.into() }));
        Ok(())
    }

    /// The abstract name that answers for the socket outside that was bound as `path`.
    pub fn stand_in_for(&self, path: &[u8]) -> Option<Vec<u8>> {
        self.peers.lock().interception.as_ref().filter(|it| it.path == path).map(|it| it.stand_in.clone())
    }

    pub fn refuse_peers(&self, kinds: Refuse) {
        self.peers.lock().refuses |= kinds;
    }

    pub fn peers(&self) -> Peers {
        self.peers.lock().clone()
    }
}
