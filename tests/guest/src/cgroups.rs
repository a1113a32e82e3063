//! Control groups, below a folder `g` that belongs to one test.

use std::fs;
use std::hint::black_box;

use crate::mounts::mount;
use crate::sys::{Errno, errno_of};
use crate::{Child, fork};

pub const MIB: usize = 1 << 20;

/// Mounts the tree at `root`, and makes `g` lead to a new group that hands down both controllers, with these below it.
pub fn start(groups: &[&str]) {
    fs::create_dir("root").unwrap();
    mount("cgroup2", "root", "cgroup2", 0, "nsdelegate").unwrap();
    let own = format!("root/test{}", std::process::id());
    fs::create_dir(&own).and(std::os::unix::fs::symlink(&own, "g")).unwrap();
    set("root/cgroup.subtree_control", "+memory +pids");
    set("g/cgroup.subtree_control", "+memory +pids");
    groups.iter().for_each(|name| fs::create_dir(format!("g/{name}")).unwrap());
}

pub fn try_set(path: &str, value: impl ToString) -> Result<(), Errno> {
    fs::write(path, value.to_string()).map_err(errno_of)
}

#[track_caller]
pub fn set(path: &str, value: impl ToString) {
    try_set(path, value).unwrap();
}

#[track_caller]
pub fn get(path: &str) -> String {
    fs::read_to_string(path).unwrap().trim_end().into()
}

/// The number after `key` in a file with one of each to a line.
#[track_caller]
pub fn count(path: &str, key: &str) -> usize {
    get(path).lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' ')?.parse().ok()).expect(key)
}

/// Moves the caller to a group below `g`.
#[track_caller]
pub fn enter(group: &str) {
    set(&format!("g/{group}/cgroup.procs"), 0);
}

/// Runs `body` in a new process, in a group below `g`.
pub fn fork_in(group: &str, body: impl FnOnce()) -> Child {
    fork(|| {
        enter(group);
        body();
    })
}

/// The path of a process's group, from below `g` if it is there.
pub fn group_of(pid: impl ToString) -> String {
    let all = get(&format!("/proc/{}/cgroup", pid.to_string()));
    let path = all.lines().find_map(|line| line.strip_prefix("0::")).unwrap();
    path.strip_prefix("/test").and_then(|rest| rest.split_once('/')).map_or(path, |(_, below)| below).into()
}

/// Takes private memory, for good.
pub fn take_memory(bytes: usize) {
    black_box(vec![1u8; bytes].leak());
}
