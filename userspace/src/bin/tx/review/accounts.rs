//! The files of users and groups, before and after.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use crate::node::Side;
use crate::text::printable;

pub const PASSWD: &str = "/etc/passwd";
pub const GROUP: &str = "/etc/group";
pub const SHADOW: &str = "/etc/shadow";
const MAX_LEN: u64 = 16 << 20;

/// The fields after the name, by name. It is empty if the file cannot be read.
pub fn table(side: Side, path: &str) -> BTreeMap<String, Vec<String>> {
    let mut bytes = Vec::new();
    if side.node(Path::new(path)).is_ok_and(|node| node.is_some_and(|node| node.is_file())) {
        let _ = side.open(Path::new(path)).and_then(|file| file.take(MAX_LEN).read_to_end(&mut bytes));
    }
    let row = |line: &str| {
        let mut fields = line.split(':').map(printable);
        Some((fields.next().filter(|name| !name.is_empty())?, fields.collect()))
    };
    String::from_utf8_lossy(&bytes).lines().filter_map(row).collect()
}

/// The names of users and groups, by number.
pub struct Accounts([BTreeMap<u32, String>; 2]);

impl Accounts {
    /// A file that the transaction has not changed is read from outside it, so that its writers are not held up.
    pub fn read(is_changed: impl Fn(&str) -> bool) -> Self {
        Self([PASSWD, GROUP].map(|path| {
            let rows = table(if is_changed(path) { Side::Own } else { Side::Committed }, path);
            rows.into_iter().filter_map(|(name, fields)| Some((fields.get(1)?.parse().ok()?, name))).collect()
        }))
    }

    pub fn user(&self, uid: u32) -> String {
        self.0[0].get(&uid).cloned().unwrap_or(uid.to_string())
    }

    pub fn owner(&self, uid: u32, gid: u32) -> String {
        format!("{}:{}", self.user(uid), self.0[1].get(&gid).cloned().unwrap_or(gid.to_string()))
    }
}
