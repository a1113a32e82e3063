//! The files of a record. `docs/undo.md` describes them for other readers, and a change needs a new [`VERSION`].

use serde::{Deserialize, Serialize};

use crate::node::Node;
use crate::text::Bytes;

pub const VERSION: u32 = 1;
pub const HEAD: &str = "record.json";
/// An [`Entry`] on each line.
pub const ENTRIES: &str = "changes.jsonl";
/// The old data of files, each under a number.
pub const DATA: &str = "data";

#[derive(Serialize, Deserialize)]
pub struct Head {
    pub version: u32,
    /// Seconds and nanoseconds, taken after the last change.
    pub time: (i64, i64),
    /// Files in memory do not outlive it.
    pub boot: String,
    pub user: String,
    pub command: Vec<Bytes>,
    /// Added, modified, deleted and renamed.
    pub counts: [u64; 4],
    /// The room that the record takes.
    pub bytes: u64,
    pub services: Vec<Service>,
}

#[derive(Serialize, Deserialize)]
pub struct Service {
    pub unit: String,
    pub was_active: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    /// In the old tree for what was deleted or touched, and otherwise in the new.
    pub path: Bytes,
    #[serde(flatten)]
    pub effect: Effect,
    /// It is on a file system in memory.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub volatile: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum Effect {
    Added {
        after: Box<State>,
    },
    Modified {
        before: Box<State>,
        after: Box<State>,
    },
    Deleted {
        before: Box<State>,
    },
    Renamed {
        from: Bytes,
        mode: u32,
    },
    /// A folder whose entries changed, with its old time.
    Touched {
        modified: (i64, i64),
    },
}

#[derive(Serialize, Deserialize)]
pub struct State {
    #[serde(flatten)]
    pub node: Node,
    /// Of a regular file's data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<String>,
    /// The name of its copy in [`DATA`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<u64>,
}
