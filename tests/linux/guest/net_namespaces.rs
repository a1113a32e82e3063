//! Network namespaces.

use std::fs;
use std::os::fd::AsRawFd;

use escrow_guest_tests::inet::{
    V4, V6, at, bind, client, connect, connection, listener, local, raise_loopback, read, socket,
};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sockets, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] =
    tests![loopback_starts_down, ports_names_and_lists_are_its_own, a_socket_stays_in_its_namespace];

fn loopback_starts_down() {
    sys!(SYS_unshare, CLONE_NEWNET);
    assert_eq!(client(at(V4, 80)), Err(Errno::ENETUNREACH));
    assert_eq!(fs::read_to_string("/proc/net/if_inet6").unwrap(), "");
    raise_loopback().unwrap();
    for ip in [V4, V6] {
        let [near, far] = connection(ip);
        assert_eq!(sockets::send(near, "up").and(read(far)).unwrap(), "up");
    }
    assert_eq!(client(at("192.0.2.1", 80)), Err(Errno::ENETUNREACH));
}

fn ports_names_and_lists_are_its_own() {
    let (server, _named) = (listener(V4), sockets::listener(SOCK_STREAM, "\0outer"));
    let _on_disk = sockets::listener(SOCK_STREAM, "path");
    let is_listed =
        |file: &str| fs::read_to_string(file).unwrap().contains(&format!(":{:04X} ", local(server).port()));
    assert!(is_listed("/proc/net/tcp") && is_listed("/proc/self/net/tcp"));
    sys!(SYS_unshare, CLONE_NEWNET);
    raise_loopback().unwrap();
    assert!(!is_listed("/proc/net/tcp") && !is_listed("/proc/self/net/tcp") && is_listed("/proc/1/net/tcp"));
    assert_eq!(client(local(server)), Err(Errno::ECONNREFUSED));
    bind(socket(V4, SOCK_STREAM), local(server)).unwrap();
    assert_eq!(sockets::connect(sockets::socket(SOCK_STREAM), "\0outer"), Err(Errno::ECONNREFUSED));
    sockets::listener(SOCK_STREAM, "\0outer");
    sockets::connect(sockets::socket(SOCK_STREAM), "path").unwrap();
}

fn a_socket_stays_in_its_namespace() {
    let (server, older) = (listener(V4), socket(V4, SOCK_STREAM));
    let outer = fs::File::open("/proc/self/ns/net").unwrap();
    sys!(SYS_unshare, CLONE_NEWNET);
    let inner = socket(V4, SOCK_STREAM);
    connect(older, local(server)).unwrap();
    sys!(SYS_setns, outer.as_raw_fd(), CLONE_NEWNET);
    assert_eq!(connect(inner, local(server)), Err(Errno::ENETUNREACH));
    client(local(server)).unwrap();
    sys!(SYS_setuid, 1);
    assert_eq!(try_sys!(SYS_unshare, CLONE_NEWNET), Err(Errno::EPERM));
}
