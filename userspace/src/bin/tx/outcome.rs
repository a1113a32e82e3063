//! How a run of `tx` ended, and the same as JSON.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use escrow_userspace::OWN_FAILURE;
use libtx::{Action, Change, FileKind, Peer};
use serde_json::{Value, json};

use crate::attempt::Refusal;
use crate::listing::{Listing, Watchdog};
use crate::review::Findings;
use crate::text::{is_plain, is_unprintable, say};
use crate::{peers, queue};

/// The commit stands, but something that was to follow it failed.
const FAILED_AFTERWARDS: u8 = 123;

#[derive(Default)]
pub enum Ending {
    #[default]
    Committed,
    /// It committed, and `--verify` has undone it.
    Undone(Refusal),
    RolledBack(Refusal),
    /// The transaction could not begin, or a disk failed in the commit.
    Failed(String),
}

impl Ending {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Undone(_) => "undone",
            Self::RolledBack(_) => "rolled back",
            Self::Failed(_) => "failed",
        }
    }
}

#[derive(Default)]
pub struct Outcome {
    pub ending: Ending,
    /// `None` if nobody asked, or if the transaction was over or given up before there was a list.
    pub listing: Option<Listing>,
    pub findings: Findings,
    pub peers: Vec<Peer>,
    pub queue: Vec<queue::Action>,
    /// Empty unless it committed.
    pub queue_statuses: Vec<Option<u8>>,
    pub record: Option<u64>,
    /// The status of `--verify`.
    pub verified: Option<u8>,
}

impl Outcome {
    pub fn status(&self) -> u8 {
        let has_failed =
            self.queue_statuses.iter().chain([&self.verified]).flatten().any(|&status| status != 0);
        match &self.ending {
            Ending::Committed if has_failed => FAILED_AFTERWARDS,
            Ending::Committed => 0,
            Ending::RolledBack(refusal) | Ending::Undone(refusal) => refusal.status,
            Ending::Failed(_) => OWN_FAILURE,
        }
    }

    /// One line. If the watchdog cuts the list short it is still whole JSON, which says so.
    pub fn write_json(&mut self, file: File, watchdog: &Watchdog) -> io::Result<()> {
        let (mut file, mut cut_short) = (BufWriter::with_capacity(64 << 10, file), None);
        match &mut self.listing {
            None => file.write_all(b"{\"changes\":null")?,
            Some(listing) => {
                file.write_all(b"{\"changes\":[")?;
                let (mut separator, mut written) = ("", Ok(()));
                let mut details = self.findings.details.iter();
                let listed = listing.for_each(watchdog, |change, _| {
                    let object =
                        details.next().and_then(|text| serde_json::from_str(text).ok()).unwrap_or(json!({}));
                    written = write!(file, "{separator}{}", to_text(&describe(change, object)));
                    separator = ",";
                    written.as_ref().copied().map_err(Refusal::own_failure)
                });
                written.and_then(|()| file.write_all(b"]"))?;
                cut_short = listed.err();
            }
        }
        let reason = match &self.ending {
            Ending::Committed => None,
            Ending::RolledBack(Refusal { reason, .. })
            | Ending::Undone(Refusal { reason, .. })
            | Ending::Failed(reason) => Some(reason),
        };
        let mut rest = json!({ "outcome": self.ending.name(), "status": self.status(), "reason": reason });
        if let Some(listing) = self.listing.as_ref().filter(|listing| !listing.mounts.is_empty()) {
            rest["mounts"] = listing.mounts.iter().map(crate::mounts::json).collect();
        }
        let queue = self.queue.iter().enumerate().map(|(index, action)| {
            ("queue", json!({ "command": action.to_string(), "status": self.queue_statuses.get(index) }))
        });
        let notices = self.findings.notices.iter().map(|notice| ("notices", notice.clone()));
        for (key, item) in self.peers.iter().map(peers::json).chain(queue).chain(notices) {
            match rest[key].as_array_mut() {
                Some(items) => items.push(item),
                None => rest[key] = json!([item]),
            }
        }
        let record = self.record.filter(|_| matches!(self.ending, Ending::Committed | Ending::Undone(_)));
        for (key, number) in [("record", record), ("verify", self.verified.map(u64::from))] {
            number.into_iter().for_each(|number| rest[key] = number.into());
        }
        if let Some(Refusal { reason, .. }) = cut_short {
            say(format_args!("the list in the JSON is cut short: {reason}"));
            rest["truncated"] = true.into();
        }
        writeln!(file, ",{}", &to_text(&rest)["{".len()..])?;
        file.flush()
    }
}

fn to_text(json: &Value) -> String {
    let text = json.to_string();
    if is_plain(text.as_bytes()) {
        return text;
    }
    // JSON itself lets the controls above 0x1f through.
    text.chars().fold(String::new(), |mut plain, c| {
        match is_unprintable(c) {
            true => plain += &format!("\\u{:04x}", c as u32),
            false => plain.push(c),
        }
        plain
    })
}

pub fn set_path(object: &mut Value, key: &str, path: &Path) {
    object[key] = path.to_string_lossy().into();
    if path.to_str().is_none() {
        object[format!("{key}_bytes")] = path.as_os_str().as_bytes().into();
    }
}

/// Adds to the change's details.
fn describe(change: &Change, mut object: Value) -> Value {
    let kind = match change.kind {
        FileKind::Regular => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        FileKind::Special => "special",
    };
    object["type"] = kind.into();
    set_path(&mut object, "path", &change.path);
    let action = match &change.action {
        Action::Added => "added",
        Action::Modified => "modified",
        Action::Deleted => "deleted",
        Action::Renamed { from } => {
            set_path(&mut object, "from", from);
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
        let text = to_text(&describe(&change, json!({})));
        assert!(!text.contains(is_unprintable), "{text}");
        let change = serde_json::from_str::<Value>(&text).unwrap();
        assert_eq!(
            (&change["from"], &change["path_bytes"]),
            (&json!("/\n\x1b\x7f\u{9b}"), &json!([47, 255]))
        );
    }
}
