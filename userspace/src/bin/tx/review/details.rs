//! What a change does to a file, beyond its letter: the mode, the owner, the target and the size.

use std::io;
use std::path::Path;

use libtx::{Action, Change};
use serde_json::{Value, json};

use super::accounts::Accounts;
use crate::data;
use crate::node::{Node, Side};
use crate::outcome::set_path;
use crate::renames::Renames;
use crate::text::{printable, size};

/// A side is `None` also where it cannot be read, as with a path that is too long.
#[derive(Default)]
pub struct Details {
    pub before: Option<Node>,
    pub after: Option<Node>,
    /// It was written again, and only its times differ.
    pub is_identical: bool,
}

impl Details {
    pub fn of(change: &Change, renames: &Renames) -> Self {
        let read = |side: Side, path: &Path| side.node(path).ok().flatten();
        match change.action {
            Action::Deleted => Self { before: read(Side::Committed, &change.path), ..Self::default() },
            Action::Added | Action::Renamed { .. } => {
                Self { after: read(Side::Own, &change.path), ..Self::default() }
            }
            Action::Modified => {
                let old_path = renames.before(&change.path);
                let (before, after) = (read(Side::Committed, &old_path), read(Side::Own, &change.path));
                let has_same_data = || {
                    let hash = |side: Side, path| data::hash(&side.open(path)?);
                    io::Result::Ok(hash(Side::Committed, &old_path)? == hash(Side::Own, &change.path)?)
                };
                let is_identical = before.as_ref().zip(after.as_ref()).is_some_and(|(before, after)| {
                    before.is_like(after) && (!after.is_file() || has_same_data().unwrap_or(false))
                });
                Self { before, after, is_identical }
            }
        }
    }

    /// The bytes that it adds, or else removes.
    pub fn size(&self) -> u64 {
        self.after.as_ref().or(self.before.as_ref()).filter(|node| node.is_file()).map_or(0, |node| node.size)
    }

    /// What follows the path in the list.
    pub fn suffix(&self, action: &Action, accounts: &Accounts) -> String {
        let owner = |node: &Node| accounts.owner(node.uid, node.gid);
        let target = |node: &Node| node.target.as_ref().map(printable);
        let mut notes = Vec::new();
        match (action, &self.before, &self.after) {
            (Action::Added, _, Some(node)) => match target(node) {
                Some(target) => return format!(" -> {target}"),
                None => {
                    notes.push(format!("{:04o} {}", node.permissions(), owner(node)));
                    notes.extend(node.is_file().then(|| size(node.size)));
                }
            },
            (Action::Modified, Some(old), Some(new)) => {
                let mut compare = |what, old: String, new: String| {
                    notes.extend((old != new).then(|| format!("{what} {old} -> {new}")));
                };
                compare("mode", format!("{:04o}", old.permissions()), format!("{:04o}", new.permissions()));
                compare("owner", owner(old), owner(new));
                compare("target", target(old).unwrap_or_default(), target(new).unwrap_or_default());
                notes.extend((old.xattrs != new.xattrs).then(|| "attributes".into()));
                notes.extend(self.is_identical.then(|| "identical".into()));
            }
            _ => {}
        }
        if notes.is_empty() { String::new() } else { format!(" ({})", notes.join(", ")) }
    }

    /// The keys that a change has in the JSON.
    pub fn json(&self) -> Value {
        let mut object = json!({});
        for (key, node) in [("before", &self.before), ("after", &self.after)] {
            let Some(node) = node else { continue };
            object[key] =
                json!({ "mode": format!("{:04o}", node.permissions()), "uid": node.uid, "gid": node.gid });
            if node.is_file() {
                object[key]["size"] = node.size.into();
            }
            node.target.iter().for_each(|target| set_path(&mut object[key], "target", target.as_ref()));
        }
        if self.is_identical {
            object["identical"] = true.into();
        }
        object
    }
}
