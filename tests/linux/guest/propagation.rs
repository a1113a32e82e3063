//! Shared, slave and unbindable mounts.

use std::fs::{self, File};

use escrow_guest_tests::mounts::{bind, change, mount, mount_info, mounted, tmpfs, umount};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, tests};
use libc::*;

use crate::mounts::{folders, text};

pub const TESTS: &[Test] = tests![
    peers_repeat_each_other_and_a_slave_only_receives,
    a_receiver_gets_only_what_lies_below_its_root,
    copies_on_a_shared_slave_form_a_group_of_their_own,
    slaves_pass_to_the_master_of_a_group_that_ends,
    a_propagated_mount_goes_beneath_one_that_is_there,
    an_unmount_spares_a_copy_that_holds_a_mount_and_waits_for_a_busy_one,
    a_tree_that_moves_onto_a_shared_mount_is_repeated,
];

/// A shared tmpfs `a` with the folders `x` and `y`, and a bind of it for each of `peers`.
fn shared_a(peers: &[&str]) {
    tmpfs("a");
    folders(&["a/x", "a/y"]);
    folders(peers);
    change("a", MS_SHARED).unwrap();
    peers.iter().for_each(|peer| bind("a", peer).unwrap());
}

/// Each mount with its optional fields, sorted, and with groups numbered in the order in which they then appear.
fn tags() -> Vec<String> {
    let (mut lines, mut groups) = (mount_info(), Vec::new());
    lines.sort_by(|a, b| a[4].cmp(&b[4]));
    let mut renumber = |tag: &String| {
        let Some((kind, group)) = tag.split_once(':') else { return format!(" {tag}") };
        groups.extend((!groups.contains(&group.to_string())).then(|| group.to_string()));
        format!(" {kind}:{}", groups.iter().position(|known| known == group).unwrap() + 1)
    };
    let mut describe = |fields: &[String]| -> String {
        fields[6..].iter().take_while(|field| *field != "-").map(&mut renumber).collect()
    };
    lines.iter().map(|fields| fields[4].clone() + &describe(fields)).collect()
}

fn peers_repeat_each_other_and_a_slave_only_receives() {
    shared_a(&["peer", "private", "slave"]);
    change("slave", MS_SLAVE).and_then(|()| change("private", MS_PRIVATE)).unwrap();
    ["peer/x", "slave/y"].into_iter().for_each(tmpfs);
    let expected = [
        "a shared:1",
        "a/x shared:2",
        "peer shared:1",
        "peer/x shared:2",
        "private",
        "slave master:1",
        "slave/x master:2",
        "slave/y",
    ];
    assert_eq!(tags(), expected);
    umount("a/x", 0).unwrap();
    assert_eq!(mounted(), ["a", "peer", "private", "slave", "slave/y"]);
    change("slave", MS_UNBINDABLE | MS_REC).unwrap();
    assert_eq!(tags()[3..], ["slave unbindable", "slave/y unbindable"]);
    assert_eq!([change("a/y", MS_PRIVATE), change("a", MS_PRIVATE | MS_SLAVE)], [Err(Errno::EINVAL); 2]);
}

fn a_receiver_gets_only_what_lies_below_its_root() {
    shared_a(&[]);
    folders(&["part"]);
    bind("a/x", "part").unwrap();
    ["a/y", "a/x/in"].into_iter().for_each(tmpfs);
    assert_eq!(mounted(), ["a", "a/x/in", "a/y", "part", "part/in"]);
}

/// `b` and `c` are peers and slaves of `a`, and `d` is a slave of theirs.
fn three_levels() {
    shared_a(&["b"]);
    folders(&["c", "d"]);
    change("b", MS_SLAVE).and_then(|()| change("b", MS_SHARED)).unwrap();
    bind("b", "c").and_then(|()| bind("b", "d")).and_then(|()| change("d", MS_SLAVE)).unwrap();
}

fn copies_on_a_shared_slave_form_a_group_of_their_own() {
    three_levels();
    tmpfs("a/x");
    let expected = [
        "a shared:1",
        "a/x shared:2",
        "b shared:3 master:1",
        "b/x shared:4 master:2",
        "c shared:3 master:1",
        "c/x shared:4 master:2",
        "d master:3",
        "d/x master:4",
    ];
    assert_eq!(tags(), expected);
}

fn slaves_pass_to_the_master_of_a_group_that_ends() {
    three_levels();
    umount("b", 0).and_then(|()| change("c", MS_PRIVATE)).unwrap();
    tmpfs("a/x");
    assert_eq!(tags(), ["a shared:1", "a/x shared:2", "c", "d master:1", "d/x master:2"]);
    change("a", MS_SLAVE | MS_REC).unwrap();
    assert_eq!(tags(), ["a", "a/x", "c", "d", "d/x"]);
}

fn a_propagated_mount_goes_beneath_one_that_is_there() {
    shared_a(&["slave"]);
    change("slave", MS_SLAVE).unwrap();
    tmpfs("slave/x");
    fs::write("slave/x/file", "own").unwrap();
    tmpfs("a/x");
    assert_eq!(mounted(), ["a", "a/x", "slave", "slave/x", "slave/x"]);
    assert_eq!(text("slave/x/file").unwrap(), "own");
    umount("a/x", 0).unwrap();
    assert_eq!(mounted(), ["a", "slave", "slave/x"]);
    assert_eq!(text("slave/x/file").unwrap(), "own");
}

fn an_unmount_spares_a_copy_that_holds_a_mount_and_waits_for_a_busy_one() {
    shared_a(&["slave"]);
    change("slave", MS_SLAVE).unwrap();
    ["a/x", "slave/x/own", "a/y", "a/y/in"].into_iter().for_each(tmpfs);
    let _busy = File::open("slave/y/in").unwrap();
    assert_eq!(umount("a/y/in", 0), Err(Errno::EBUSY));
    umount("a/x", 0).and_then(|()| umount("a/y", MNT_DETACH)).unwrap();
    assert_eq!(mounted(), ["a", "slave", "slave/x", "slave/x/own"]);
}

fn a_tree_that_moves_onto_a_shared_mount_is_repeated() {
    shared_a(&["peer"]);
    ["tree", "tree/in"].into_iter().for_each(tmpfs);
    change("tree/in", MS_UNBINDABLE).unwrap();
    assert_eq!(mount("tree", "a/x", "", MS_MOVE, ""), Err(Errno::EINVAL));
    change("tree/in", MS_PRIVATE).and_then(|()| mount("tree", "a/x", "", MS_MOVE, "")).unwrap();
    let expected = [
        "a shared:1",
        "a/x shared:2",
        "a/x/in shared:3",
        "peer shared:1",
        "peer/x shared:2",
        "peer/x/in shared:3",
    ];
    assert_eq!(tags(), expected);
}
