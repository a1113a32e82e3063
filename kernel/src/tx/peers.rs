//! The parties outside that a transaction's members have addressed, since what they were sent is not undone.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt::Display;

use escrow_abi::Errno;
use escrow_abi::tx::{Contact, Refuse};

use super::TxGroup;
use crate::Result;

/// The rest are listed as [`OTHERS`].
const MAX_PEERS: usize = 256;
const OTHERS: &str = "others";

#[derive(Clone)]
pub struct Peer {
    name: Arc<str>,
    /// It is a server on this machine.
    is_local: bool,
}

impl Peer {
    pub fn new(protocol: &str, address: impl Display, is_local: bool) -> Self {
        Self { name: format!("{protocol} {address}").replace('\0', "@").into(), is_local }
    }
}

#[derive(Clone, Default)]
pub struct Peers {
    contacts: BTreeMap<Arc<str>, Contact>,
    refuses: Refuse,
}

impl Peers {
    /// What the next attempt starts with.
    pub(super) fn reached(&self) -> Self {
        let mut contacts = self.contacts.clone();
        contacts.retain(|_, contact| *contact == Contact::Reached);
        Self { contacts, refuses: Refuse::empty() }
    }

    /// The answer to `PEERS`.
    pub fn records(&self) -> Vec<u8> {
        let records = self.contacts.iter();
        records
            .flat_map(|(name, &contact)| [contact as u8].into_iter().chain(name.bytes()).chain([0]))
            .collect()
    }

    fn note(&mut self, peer: &Peer, contact: Contact) {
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
        let is_refused = peers.refuses.contains(kind);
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

    pub fn refuse_peers(&self, kinds: Refuse) {
        self.peers.lock().refuses |= kinds;
    }

    pub fn peers(&self) -> Peers {
        self.peers.lock().clone()
    }
}
