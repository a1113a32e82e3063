//! How a run of `tx` ended, and the same as JSON.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use escrow_userspace::OWN_FAILURE;
use libtx::{Action, Change, FileKind};
use serde_json::{Value, json};

use crate::attempt::Refusal;
use crate::text::is_unprintable;

pub enum Ending {
    Committed,
    RolledBack(Refusal),
    /// The transaction could not begin, or a disk failed in the commit.
    Failed(String),
}

impl Ending {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::RolledBack(_) => "rolled back",
            Self::Failed(_) => "failed",
        }
    }

    pub fn status(&self) -> u8 {
        match self {
            Self::Committed => 0,
            Self::RolledBack(refusal) => refusal.status,
            Self::Failed(_) => OWN_FAILURE,
        }
    }
}

pub struct Outcome {
    pub ending: Ending,
    /// `None` if nobody asked, or if the kernel had already rolled them back.
    pub changes: Option<Vec<Change>>,
}

impl Outcome {
    /// One line.
    pub fn to_json(&self) -> String {
        let reason = match &self.ending {
            Ending::Committed => None,
            Ending::RolledBack(Refusal { reason, .. }) | Ending::Failed(reason) => Some(reason),
        };
        let changes = self.changes.as_ref().map(|changes| changes.iter().map(describe).collect::<Value>());
        let (outcome, status) = (self.ending.name(), self.ending.status());
        let json = json!({ "outcome": outcome, "status": status, "reason": reason, "changes": changes });
        // JSON itself lets the controls above 0x1f through.
        let plain = |c| if is_unprintable(c) { format!("\\u{:04x}", c as u32) } else { c.into() };
        json.to_string().chars().map(plain).collect::<String>() + "\n"
    }
}

fn describe(change: &Change) -> Value {
    let kind = match change.kind {
        FileKind::Regular => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        FileKind::Special => "special",
    };
    let mut object = json!({ "type": kind });
    let mut set_path = |key: &str, path: &Path| {
        object[key] = path.to_string_lossy().into();
        if path.to_str().is_none() {
            object[format!("{key}_bytes")] = path.as_os_str().as_bytes().into();
        }
    };
    set_path("path", &change.path);
    let action = match &change.action {
        Action::Added => "added",
        Action::Modified => "modified",
        Action::Deleted => "deleted",
        Action::Renamed { from } => {
            set_path("from", from);
            "renamed"
        }
    };
    object["action"] = action.into();
    object
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn odd_names_are_plain_text_and_lose_nothing() {
        let action = Action::Renamed { from: "/\n\x1b\x7f\u{9b}".into() };
        let change = Change { action, kind: FileKind::Regular, path: OsStr::from_bytes(b"/\xff").into() };
        let text = Outcome { ending: Ending::Committed, changes: Some(vec![change]) }.to_json();
        assert!(!text.trim_end().contains(is_unprintable), "{text}");
        let change = &serde_json::from_str::<Value>(&text).unwrap()["changes"][0];
        assert_eq!(
            (&change["from"], &change["path_bytes"]),
            (&json!("/\n\x1b\x7f\u{9b}"), &json!([47, 255]))
        );
    }
}
