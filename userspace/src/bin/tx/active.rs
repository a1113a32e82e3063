//! Who is in a transaction and whom it waits for, from the kernel's table of open transactions.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::text::printable;

pub const PATH: &str = "/proc/tx/active";

/// Empty where it cannot be read, since it only adds detail to messages.
pub fn read() -> String {
    String::from_utf8_lossy(&std::fs::read(PATH).unwrap_or_default()).into()
}

/// Each line that starts with `kind`, after the first line of its transaction.
fn rows<'a>(table: &'a str, kind: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let mut header = "";
    table.lines().filter_map(move |line| {
        if let Some(rest) = line.strip_prefix("transaction ") {
            header = rest;
        }
        Some((header, line.strip_prefix("  ")?.strip_prefix(kind)?))
    })
}

/// The kernel's escapes stay, except for spaces.
fn field(line: &str, name: &str) -> String {
    let value = line.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_default().replace(r"\x20", " ")
}

/// `name (pid)` for each process of transaction `id`, other than `except`.
pub fn members(table: &str, id: u64, except: u32) -> Vec<String> {
    let rows = rows(table, "member").filter(|(header, _)| header.starts_with(&format!("{id} ")));
    let others = rows.filter(|(_, member)| field(member, "pid") != except.to_string());
    let mut names: Vec<_> =
        others.map(|(_, member)| format!("{} ({})", field(member, "name"), field(member, "pid"))).collect();
    names.dedup();
    names
}

/// For whom, and on which path, each member of transaction `id` waits.
pub fn waits(table: &str, id: u64) -> Vec<String> {
    let ours = rows(table, "waiter").filter(|(_, waiter)| field(waiter, "transaction") == id.to_string());
    ours.map(|(holder, waiter)| {
        format!(
            "the transaction of process {}, which holds {}",
            field(holder, "owner"),
            field(waiter, "path")
        )
    })
    .collect()
}

/// Whom transaction `id` holds up, and on which path.
pub fn held_up(table: &str, id: u64) -> Vec<String> {
    let ours = rows(table, "waiter").filter(|(header, _)| header.starts_with(&format!("{id} ")));
    ours.map(|(_, waiter)| {
        let pid = field(waiter, "pid");
        let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        format!(
            "{} ({pid}), which needs {}",
            printable(OsStr::from_bytes(name.trim_ascii_end())),
            field(waiter, "path")
        )
    })
    .collect()
}

/// The process that began transaction `id`.
pub fn owner(table: &str, id: u64) -> Option<u32> {
    field(table.lines().find(|line| line.starts_with(&format!("transaction {id} ")))?, "owner").parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &str = r"transaction 1 owner=10 user=0 state=active
  member pid=10 name=tx
  member pid=11 name=my\x20daemon
  waiter pid=30 transaction=- path=/plain
  waiter pid=21 transaction=12 path=/a\x20b\x0a
transaction 12 owner=20 user=0 state=active
  member pid=21 name=sh
";

    #[test]
    fn members_and_waits_are_those_of_one_transaction() {
        assert_eq!(members(TABLE, 1, 10), ["my daemon (11)"]);
        assert_eq!(waits(TABLE, 12), [r"the transaction of process 10, which holds /a b\x0a"]);
        assert_eq!(waits(TABLE, 1), [""; 0]);
    }
}
