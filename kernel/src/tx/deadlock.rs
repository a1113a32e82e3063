//! Whether a transaction sleeps on somebody who is waiting for it.
//!
//! Each sleeping thread says who can wake it. The search follows that from the members outwards.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use escrow_txn::Party;

use super::TxGroup;
use crate::file::ConnectionEnd;
use crate::process::{Awaits, Pid, Thread, table};
use crate::system;

pub fn depends_on(group: &TxGroup, waiter: &Party) -> bool {
    let members = group.members();
    // A member that acts outside its own transaction is not the outside world.
    if members.iter().any(|member| member.thread.id() == waiter.thread) {
        return false;
    }
    let mut to_visit: Vec<Pid> =
        members.iter().flat_map(|member| wakers(member.process.pid, &member.thread, true)).collect();
    let mut seen = BTreeSet::new();
    while let Some(pid) = to_visit.pop() {
        if pid == waiter.pid {
            return true;
        }
        if seen.insert(pid) {
            let outside = table::process(pid).map(|process| process.threads()).unwrap_or_default();
            let outside = outside.iter().filter(|thread| !thread.is_member_of(group.transaction()));
            to_visit.extend(outside.flat_map(|thread| wakers(pid, thread, false)));
        }
    }
    false
}

/// An outsider that waits for any of several things, as a relay does, is not stuck on each of them.
fn wakers(pid: Pid, thread: &Thread, is_member: bool) -> Vec<Pid> {
    let awaits = thread.awaits.lock().clone();
    match awaits {
        Awaits::Peer(wire) => far_ends(&[wire]),
        Awaits::AnyPeer(wires) if is_member => far_ends(&wires),
        Awaits::Children => table::children_of(pid),
        Awaits::Process(other) | Awaits::Lock(other) => [other].into(),
        Awaits::AnyPeer(_) => Vec::new(),
        Awaits::Nobody => {
            let waits =
                system::vfs().domain.waits().into_iter().filter(|wait| wait.waiter.thread == thread.id());
            let processes = |holder: &escrow_txn::Transaction| match super::find(holder.id) {
                Some(open) => open.members().iter().map(|member| member.process.pid).collect(),
                // A large write, which is a transaction of one call.
                None => Vec::from_iter((!holder.has_ended()).then_some(holder.contender.party.pid)),
            };
            waits.filter(|_| !is_member).flat_map(|wait| processes(&wait.holder)).collect()
        }
    }
}

fn far_ends(wires: &[ConnectionEnd]) -> Vec<Pid> {
    let holds_one = |thread: &Thread| {
        let files = thread.files().map(|files| files.latest_files()).unwrap_or_default();
        files
            .iter()
            .filter_map(|file| file.connection_end())
            .any(|end| wires.iter().any(|wire| wire.faces(end)))
    };
    let holders = table::processes()
        .into_iter()
        .filter(|process| process.threads().first().is_some_and(|first| holds_one(first)));
    holders.map(|process| process.pid).collect()
}
