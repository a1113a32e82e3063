//! `/proc`. It shows the present, and reading it conflicts with nothing.

mod devices;
mod ipc;
mod locks;
mod mounts;
mod net;
mod pid;
mod sysctl;
mod system;
mod transactions;
mod user;
mod uts;

pub use pid::process_of;

use super::kernfs::{Numbered, Row, Subject, Tree, concat, escaped, line};
use super::options::OptionSpec::Choice;
use super::types::FileSystemType;

const INVISIBLE: u64 = 2;

pub(super) static TYPE: FileSystemType = FileSystemType {
    name: "proc",
    needs_device: false,
    options: &[Choice("hidepid", &[("off", 0), ("invisible", INVISIBLE)])],
    open: |request| {
        let tree =
            if request.options.get("hidepid") == Some(INVISIBLE) { &OWN_PROCESSES } else { &ALL_PROCESSES };
        request.new_superblock(tree.source(request.caller.process.pid_view()))
    },
};

static ALL_PROCESSES: Tree = Tree {
    root: &system::ROOT,
    magic: 0x9fa0,
    owner: |tx, subject| pid::owner(tx, subject.pid),
    shows: |_, directory, row, _| pid::is_shown(directory, row),
};

static OWN_PROCESSES: Tree = Tree {
    shows: |caller, directory, row, subject| {
        pid::is_shown(directory, row) && (subject.pid == 0 || pid::may_trace(caller, subject))
    },
    ..ALL_PROCESSES
};
