//! Short forms of the calls on mounts.

use std::ffi::CString;
use std::fs;

use libc::{MS_BIND, MS_REMOUNT, SYS_mount, SYS_umount2};

use crate::sys::Errno;
use crate::try_sys;

pub type Outcome = Result<(), Errno>;

pub fn mount(source: &str, target: &str, kind: &str, flags: u64, data: &str) -> Outcome {
    let [source, target, kind, data] = [source, target, kind, data].map(|text| CString::new(text).unwrap());
    try_sys!(SYS_mount, &*source, &*target, &*kind, flags, &*data).map(drop)
}

/// Makes `target` if it is absent.
#[track_caller]
pub fn tmpfs(target: &str) {
    fs::create_dir_all(target).unwrap();
    mount("none", target, "tmpfs", 0, "").unwrap();
}

pub fn bind(source: &str, target: &str) -> Outcome {
    mount(source, target, "", MS_BIND, "")
}

/// For a remount, or a change of propagation.
pub fn change(target: &str, flags: u64) -> Outcome {
    mount("", target, "", flags, "")
}

pub fn set_flags(target: &str, flags: u64) -> Outcome {
    change(target, MS_REMOUNT | MS_BIND | flags)
}

pub fn umount(target: &str, flags: i32) -> Outcome {
    try_sys!(SYS_umount2, &*CString::new(target).unwrap(), flags).map(drop)
}

/// The fields of each line of `/proc/self/mountinfo` below the working directory, with the path relative to that.
pub fn mount_info() -> Vec<Vec<String>> {
    let here = format!("{}/", std::env::current_dir().unwrap().display());
    let below = |line: &str| {
        let mut fields: Vec<String> = line.split(' ').map(String::from).collect();
        fields[4] = fields[4].strip_prefix(&here)?.into();
        Some(fields)
    };
    fs::read_to_string("/proc/self/mountinfo").unwrap().lines().filter_map(below).collect()
}

/// Those paths, sorted.
pub fn mounted() -> Vec<String> {
    let mut paths: Vec<_> = mount_info().into_iter().map(|mut fields| fields.swap_remove(4)).collect();
    paths.sort();
    paths
}
