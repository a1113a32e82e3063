//! The parties outside that the command addressed. What they were sent is the one thing that does not roll back.

use libtx::{Contact, Peer, Refuse};
use serde_json::{Value, json};

use crate::options::{Options, Review};
use crate::text::{printable, say};

/// So that a preview cannot change a database, a dry run does not talk to this machine's servers.
pub fn refused(options: &Options) -> Refuse {
    match options.review {
        _ if options.no_network => Refuse::all(),
        Some(Review::DryRun) if !options.live_local => Refuse::LOCAL,
        _ => Refuse::empty(),
    }
}

/// `None` if there are no such peers.
pub fn names(peers: &[Peer], contact: Contact) -> Option<String> {
    let names: Vec<_> =
        peers.iter().filter(|peer| peer.contact == contact).map(|peer| printable(&peer.name)).collect();
    (!names.is_empty()).then(|| names.join(", "))
}

/// Its line in the list of changes.
pub fn line(peer: &Peer) -> String {
    format!("N {} ({})", printable(&peer.name), word(peer.contact))
}

pub fn json(peer: &Peer) -> Value {
    json!({ "name": peer.name, "contact": word(peer.contact) })
}

pub fn tell_after_rollback(peers: &[Peer], options: &Options) {
    if let Some(names) = names(peers, Contact::Refused) {
        let (cause, remedy) = if options.no_network {
            ("--no-network", "")
        } else {
            ("the dry run", "; --live-local would allow it")
        };
        say(format_args!("{cause} refused {names}{remedy}"));
    }
    if let Some(names) = names(peers, Contact::Reached) {
        say(format_args!("not undone: what was sent to {names}"));
    }
}

fn word(contact: Contact) -> &'static str {
    match contact {
        Contact::Reached => "reached",
        Contact::Held => "held",
        Contact::Refused => "refused",
    }
}
