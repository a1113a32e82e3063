//! The changes that grant a right or start a program, which a reviewer must not miss.

use std::collections::BTreeMap;
use std::path::Path;

use escrow_abi::Capabilities;
use libtx::{Action, Change, FileKind};
use nix::libc::{S_ISGID, S_ISUID};
use serde_json::{Value, json};

use super::accounts::{self, Accounts, GROUP, PASSWD, SHADOW};
use super::details::Details;
use crate::node::{Node, Side};
use crate::text::{Bytes, printable};

/// Of each kind. The rest are only counted.
const KEPT: usize = 10_000;
const SHOWN: usize = 8;
const UNIT_TYPES: [&str; 7] = ["service", "socket", "timer", "path", "mount", "automount", "target"];

/// The first of each kind, and how many there are.
#[derive(Default)]
pub struct Notices(BTreeMap<&'static str, (Vec<String>, usize)>);

impl Notices {
    pub fn note(&mut self, change: &Change, details: &Details, accounts: &Accounts) {
        let (path, is_renamed) = (&change.path, matches!(change.action, Action::Renamed { .. }));
        if let Some(new) = details.after.as_ref().filter(|node| node.is_file() && !is_renamed) {
            let old = details.before.as_ref();
            let grants = |node: &Node| {
                [(S_ISUID, node.uid), (S_ISGID, node.gid)]
                    .map(|(bit, id)| (node.mode & bit != 0).then_some(id))
            };
            for (index, kind) in ["new setuid", "new setgid"].into_iter().enumerate() {
                if grants(new)[index].is_some_and(|id| old.and_then(|old| grants(old)[index]) != Some(id)) {
                    self.add(kind, format!("{} ({})", printable(path), accounts.owner(new.uid, new.gid)));
                }
            }
            if let Some(granted) = capabilities(new).filter(|&new| old.and_then(capabilities) != Some(new)) {
                let names: Vec<_> =
                    granted.iter_names().map(|(name, _)| format!("cap_{}", name.to_lowercase())).collect();
                self.add("new capabilities", format!("{} ({})", printable(path), names.join(" ")));
            }
        }
        if change.action == Action::Added || is_renamed {
            self.note_unit(path, change.kind);
        }
        if let Some(file) = [PASSWD, GROUP, SHADOW].into_iter().find(|file| path == Path::new(file)) {
            self.note_accounts(file);
        }
    }

    fn note_unit(&mut self, path: &Path, kind: FileKind) {
        let has_extension = |path: &Path, known: &[&str]| {
            path.extension().is_some_and(|it| known.iter().any(|known| it == *known))
        };
        let holds_units =
            |folder: &Path| folder.ends_with("systemd/system") || folder.ends_with("systemd/user");
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { return };
        if !has_extension(path, &UNIT_TYPES) {
        } else if kind == FileKind::Regular && holds_units(folder) {
            self.add("new units", printable(name));
        } else if has_extension(folder, &["wants", "requires"]) && folder.parent().is_some_and(holds_units) {
            self.add("enabled units", printable(name));
        }
    }

    fn note_accounts(&mut self, file: &str) {
        let [old, new] = [Side::Committed, Side::Own].map(|side| accounts::table(side, file));
        let field = |row: &[String], index: usize| row.get(index).cloned().unwrap_or_default();
        for (name, row) in &new {
            let (before, id) = (old.get(name).map_or(&[][..], Vec::as_slice), field(row, 1));
            let is_locked = field(row, 0).starts_with(['!', '*']);
            let is_new_password = !is_locked && before.first() != row.first();
            match file {
                PASSWD if before.is_empty() => self.add("new users", format!("{name} ({id})")),
                PASSWD if before != row => self.add("changed users", name.clone()),
                GROUP if before.is_empty() => self.add("new groups", format!("{name} ({id})")),
                SHADOW if is_new_password => self.add("new passwords", name.clone()),
                _ => {}
            }
            let (members, old_members) = (field(row, 2), field(before, 2));
            for member in members.split_terminator(',').filter(|_| file == GROUP) {
                if !old_members.split(',').any(|old| old == member) {
                    self.add("new members", format!("{member} in {name}"));
                }
            }
        }
        for name in old.keys().filter(|name| file != SHADOW && !new.contains_key(*name)) {
            self.add(if file == PASSWD { "removed users" } else { "removed groups" }, name.clone());
        }
    }

    fn add(&mut self, kind: &'static str, subject: String) {
        let (kept, count) = self.0.entry(kind).or_default();
        kept.extend((*count < KEPT).then_some(subject));
        *count += 1;
    }

    /// One for each kind.
    pub fn lines(&self, is_folded: bool) -> impl Iterator<Item = String> {
        self.0.iter().map(move |(kind, (kept, count))| {
            let shown = if is_folded { &kept[..kept.len().min(SHOWN)] } else { kept };
            let rest = if shown.len() < *count {
                format!(" and {} more", count - shown.len())
            } else {
                String::new()
            };
            format!("! {kind}: {}{rest}", shown.join(", "))
        })
    }

    pub fn json(&self) -> Vec<Value> {
        let of_kind = |(kind, (kept, count)): (&&str, &(Vec<String>, usize))| json!({ "kind": kind, "count": count, "subjects": kept });
        self.0.iter().map(of_kind).collect()
    }
}

/// Those that a program is permitted. The attribute has a version, and then the two sets' low words and high words.
fn capabilities(node: &Node) -> Option<Capabilities> {
    let (words, _) = node.xattrs.get(&Bytes(Capabilities::XATTR.into()))?.0.as_chunks();
    let word = |index: usize| u64::from(words.get(index).copied().map_or(0, u32::from_le_bytes));
    Some(Capabilities::from_bits_truncate(word(1) | word(3) << 32))
}
