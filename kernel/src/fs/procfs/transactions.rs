//! `/proc/tx`. `docs/transactions.md` gives the formats.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::tx::Cause;
use escrow_hal::time;
use escrow_txn::{Allowance, State, Wait};

use super::{Row, Subject, escaped, line};
use crate::process::Caller;
use crate::{Result, system, tx};

pub(super) static ROWS: [Row; 4] = [
    Row::file("active", active),
    Row::file("allowances", allowances),
    Row::file("stats", stats),
    Row::action(
        "policy",
        |_, _| line(system::vfs().domain.policy().name()),
        |_, _, name| system::vfs().domain.set_policy(name),
    ),
];

fn word(bytes: &[u8]) -> Vec<u8> {
    escaped(bytes, |byte| format!("\\x{byte:02x}"))
}

fn active(caller: &Caller, Subject { pid_ns, .. }: Subject) -> Result<Vec<u8>> {
    let (mut text, waits) = (Vec::new(), system::vfs().domain.waits());
    let open =
        tx::open_transactions().into_iter().map(|open| (open.vfs_tx.transaction.clone(), open.members()));
    let mut listed: BTreeMap<_, _> = open.map(|open| (open.0.id, open)).collect();
    // A large write is a transaction too, which shows while someone waits for it.
    for Wait { holder, .. } in waits.iter().filter(|wait| !wait.holder.has_ended()) {
        listed.entry(holder.id).or_insert_with(|| (holder.clone(), Vec::new()));
    }
    for (inner, mut members) in listed.into_values() {
        let is_shown = |pid| pid_ns.is_initial() || pid_ns.number(pid) != 0;
        let waiters: Vec<_> =
            waits.iter().filter(|wait| wait.holder.id == inner.id && is_shown(wait.waiter.pid)).collect();
        members.retain(|member| is_shown(member.process.pid));
        if members.is_empty() && waiters.is_empty() && !is_shown(inner.contender.party.pid) {
            continue;
        }
        let state = match inner.state() {
            State::Active => "active",
            State::Prepared => "prepared",
            State::Committed => "committing",
            State::Aborted => "aborted",
        };
        let (id, owner, attempt, (objects, bytes)) =
            (inner.id, inner.contender.party, inner.contender.losses, inner.size());
        let age = time::now().saturating_sub(inner.contender.since) / 1_000_000;
        text.extend(
            format!(
                "transaction {id} owner={} user={} state={state} ",
                pid_ns.number(owner.pid),
                caller.uid_to_user(owner.user)
            )
            .bytes(),
        );
        text.extend(
            format!(
                "age={}.{:03}s attempt={attempt} objects={objects} bytes={bytes}\n",
                age / 1000,
                age % 1000
            )
            .bytes(),
        );
        for member in members {
            let name = member.thread.comm.glance(member.thread.transaction().as_deref());
            text.extend(
                [
                    format!("  member pid={} name=", pid_ns.number(member.process.pid)).as_bytes(),
                    &word(name.as_bytes()),
                    b"\n",
                ]
                .concat(),
            );
        }
        for Wait { waiter, member_of, subject, .. } in waiters {
            // The path may lie in a directory that the reader cannot list.
            let own = &caller.credentials;
            let may_see =
                own.user_ns.is_initial() && [0, owner.user, waiter.user].contains(&own.user.effective);
            let within = member_of.map_or("-".into(), |id| id.to_string());
            let start = format!("  waiter pid={} transaction={within} path=", pid_ns.number(waiter.pid));
            text.extend([start.as_bytes(), &word(if may_see { subject } else { b"?" }), b"\n"].concat());
        }
    }
    Ok(text)
}

fn allowances(caller: &Caller, _: Subject) -> Result<Vec<u8>> {
    let row = |(Allowance { user, holds_up_root }, nanos): (Allowance, u64)| {
        let (whom, millis) = (if holds_up_root { "root" } else { "others" }, nanos / 1_000_000);
        let user = caller.uid_to_user(user);
        format!("user={user} held_up={whom} whole_in={}.{:03}s\n", millis / 1000, millis % 1000)
    };
    Ok(system::vfs().domain.depleted_allowances().into_iter().map(row).collect::<String>().into())
}

fn stats(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let counters = &system::vfs().domain.counters;
    let causes = [
        (Cause::Requested, "requested"),
        (Cause::Conflict, "conflict"),
        (Cause::Deadlock, "deadlock"),
        (Cause::HeldUpOtherUser, "held_up_other_user"),
        (Cause::Unsupported, "unsupported"),
        (Cause::OwnerDied, "owner_died"),
        (Cause::DiskFailed, "disk_failed"),
    ];
    let aborts: String = causes
        .map(|(cause, name)| format!("aborts_{name} {}\n", counters.aborts[cause as usize].load(Relaxed)))
        .concat();
    Ok(format!(
        "commits {}\nconflicts {}\n{aborts}",
        counters.commits.load(Relaxed),
        counters.conflicts.load(Relaxed)
    )
    .into())
}
