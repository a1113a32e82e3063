//! `docs/syscalls.md`, generated from the call table.

use std::path::PathBuf;

use anyhow::Result;
use escrow_abi::calls::{Behaviour, CALLS};

const INTRODUCTION: &str = "\
# System calls

`cargo xtask docs` generates this page from the call table in `libtx/abi/src/calls.rs`.

Numbers and arguments are those of Linux on x86-64. A call that is not listed fails with `ENOSYS`.
For each call that rolls back or is deferred, a test makes the call, aborts and finds nothing changed,
then commits and finds the change (`tests/transactions/guest/table`).
";

const BEHAVIOURS: [Behaviour; 7] = [
    Behaviour::RollsBack,
    Behaviour::RollsBackWithMemory,
    Behaviour::Deferred,
    Behaviour::Reads,
    Behaviour::Neutral,
    Behaviour::Unsupported,
    Behaviour::Controls,
];

/// A short name, and its meaning.
fn describe(behaviour: Behaviour) -> (&'static str, &'static str) {
    match behaviour {
        Behaviour::RollsBack => {
            ("rolls back", "An abort undoes it. What it sends to the outside is held until the commit")
        }
        Behaviour::RollsBackWithMemory => (
            "rolls back with memory",
            "It changes the caller's own memory or thread. An abort undoes it, except under `NO_USER_ROLLBACK`",
        ),
        Behaviour::Deferred => ("deferred", "It acts at once on members, and on anything else at the commit"),
        Behaviour::Reads => ("reads", "It changes nothing, and sees the transaction's own changes"),
        Behaviour::Neutral => ("neutral", "It uses no state that a transaction covers, and works as outside"),
        Behaviour::Unsupported => (
            "unsupported",
            "It aborts the transaction, unless that has `ERROR_UNSUPPORTED` or `LIVE_DANGEROUSLY`",
        ),
        Behaviour::Controls => ("controls", "It is one of the transaction calls; see [libtx](libtx.md)"),
    }
}

fn page() -> String {
    let mut page = format!("{INTRODUCTION}\n| In a transaction | Calls | Meaning |\n|---|---|---|\n");
    for behaviour in BEHAVIOURS {
        let (name, meaning) = describe(behaviour);
        let count = CALLS.iter().filter(|call| call.behaviour == behaviour).count();
        page += &format!("| {name} | {count} | {meaning} |\n");
    }
    page += &format!("\n## All {} calls\n\n", CALLS.len());
    page += "| Call | Number | In a transaction | Limits against Linux |\n|---|---|---|---|\n";
    let mut calls = CALLS.to_vec();
    calls.sort_by_key(|call| call.name);
    for call in calls {
        let (behaviour, limit) = (describe(call.behaviour).0, call.limit.unwrap_or_default());
        page += &format!("| `{}` | {} | {behaviour} | {limit} |\n", call.name, call.number);
    }
    page
}

fn path() -> PathBuf {
    xtask::workspace().join("docs/syscalls.md")
}

pub fn write() -> Result<()> {
    Ok(std::fs::write(path(), page())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_is_up_to_date() {
        let committed = std::fs::read_to_string(path()).unwrap();
        assert!(committed == page(), "docs/syscalls.md is stale; run `cargo xtask docs`");
    }
}
