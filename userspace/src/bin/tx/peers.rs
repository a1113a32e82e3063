//! The parties outside that the command addressed. What they were sent is the one thing that does not roll back.

use libtx::{Contact, Peer, Refuse};
use nix::libc::{SIGABRT, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::attempt::Refusal;
use crate::options::{Options, Review};
use crate::text::{printable, say};

/// The signals with which one asks a process to end, the mildest first.
const ENDING: [i32; 5] = [SIGTERM, SIGINT, SIGQUIT, SIGABRT, SIGKILL];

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
    let names: Vec<_> = peers.iter().filter(|peer| peer.contact == contact).map(name).collect();
    (!names.is_empty()).then(|| names.join(", "))
}

fn name(peer: &Peer) -> String {
    peer.signal()
        .map_or_else(|| printable(&peer.name), |(_, pid, name)| format!("{} ({pid})", printable(name)))
}

fn signal_name(number: i32) -> String {
    Signal::try_from(number).map_or(format!("signal {number}"), |signal| signal.to_string())
}

/// Its line in the list of changes.
pub fn line(peer: &Peer) -> String {
    match peer.signal() {
        Some((number, ..)) => format!("S {} to {} ({})", signal_name(number), name(peer), word(peer.contact)),
        None => format!("N {} ({})", name(peer), word(peer.contact)),
    }
}

/// With the key of the list that it belongs in.
pub fn json(peer: &Peer) -> (&'static str, Value) {
    let contact = word(peer.contact);
    match peer.signal() {
        Some((signal, pid, name)) => {
            ("signals", json!({ "signal": signal, "pid": pid, "name": name, "contact": contact }))
        }
        None => ("peers", json!({ "name": peer.name, "contact": contact })),
    }
}

/// A second way to end one process shows that the command has waited in vain for the first. At the commit the
/// process would get both at once, and have no time to end cleanly.
pub fn refuse_escalation(peers: &[Peer]) -> Result<(), Refusal> {
    let held = || {
        peers
            .iter()
            .filter(|peer| peer.contact == Contact::Held)
            .filter_map(|peer| Some((peer, peer.signal()?)))
    };
    for (peer, (_, pid, _)) in held() {
        let is_sent = |&number: &i32| held().any(|(_, signal)| (signal.0, signal.1) == (number, pid));
        if let [first, .., last] =
            ENDING.into_iter().filter(is_sent).map(signal_name).collect::<Vec<_>>().as_slice()
        {
            return Err(Refusal::own_failure(format_args!(
                "{} gets no signal before the commit, and was sent both {first} and {last}; \
                 --live-signals sends them at once, and --after can restart it after the commit",
                name(peer)
            )));
        }
    }
    Ok(())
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
