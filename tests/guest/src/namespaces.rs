//! Ways into new namespaces.

use std::fs;
use std::io::{Read, Write, pipe};

use libc::*;

use crate::{Child, fork, sys};

/// The ids that [`in_container`] maps start here, and there are a thousand.
pub const FIRST_ID: u32 = 100_000;

/// With no other group, and as open to its own user as a program that it has started.
pub fn become_user(id: u32) {
    sys!(SYS_setgroups, 0, 0);
    sys!(SYS_setresgid, id, id, id);
    sys!(SYS_setresuid, id, id, id);
    sys!(SYS_prctl, PR_SET_DUMPABLE, 1);
}

/// As `unshare --map-root-user`, with the other namespaces of `flags`.
pub fn unshare_as_root(flags: i32) {
    let (user, group) = (sys!(SYS_geteuid), sys!(SYS_getegid));
    sys!(SYS_unshare, CLONE_NEWUSER | flags);
    fs::write("/proc/self/setgroups", "deny").unwrap();
    fs::write("/proc/self/uid_map", format!("0 {user} 1")).unwrap();
    fs::write("/proc/self/gid_map", format!("0 {group} 1")).unwrap();
}

/// Runs `body` in a child, as root of a user namespace that has many ids. It takes root.
pub fn in_container(flags: i32, body: impl FnOnce()) -> Child {
    let ((mut is_made, mut made), (mut is_mapped, mut mapped)) = (pipe().unwrap(), pipe().unwrap());
    let child = fork(move || {
        sys!(SYS_unshare, CLONE_NEWUSER | flags);
        made.write_all(b".").and_then(|()| is_mapped.read_exact(&mut [0])).unwrap();
        become_user(0);
        body();
    });
    is_made.read_exact(&mut [0]).unwrap();
    for map in ["uid_map", "gid_map"] {
        fs::write(format!("/proc/{}/{map}", child.pid), format!("0 {FIRST_ID} 1000\n")).unwrap();
    }
    mapped.write_all(b".").unwrap();
    child
}

/// Runs `body` as process 1 of a new namespace. The caller's later children are in its own again.
pub fn fork_init(body: impl FnOnce()) -> Child {
    let own = fs::File::open("/proc/self/ns/pid").unwrap();
    sys!(SYS_unshare, CLONE_NEWPID);
    let init = fork(body);
    sys!(SYS_setns, &own, CLONE_NEWPID);
    init
}

/// What a link of `/proc/PID/ns` says.
pub fn name_of(process: impl std::fmt::Display, kind: &str) -> String {
    fs::read_link(format!("/proc/{process}/ns/{kind}")).unwrap().display().to_string()
}

pub fn sleep_for_ever() {
    loop {
        std::thread::park();
    }
}

pub fn host_name() -> String {
    fs::read_to_string("/proc/sys/kernel/hostname").unwrap().trim_end().into()
}

pub fn set_host_name(name: &str) -> crate::mounts::Outcome {
    crate::try_sys!(SYS_sethostname, name.as_bytes(), name.len()).map(drop)
}
