//! `/proc/net` and `NETLINK_SOCK_DIAG`.

use std::fs;

use escrow_guest_tests::inet::{V4, V6, bound, connection, get, listener, local, wait_for};
use escrow_guest_tests::sockets::{self as unix, send};
use escrow_guest_tests::{Test, sys, tests};
use libc::*;

pub const TESTS: &[Test] = tests![proc_shows_addresses_states_and_queues, a_dump_has_every_listener];

fn inode(fd: i32) -> u32 {
    let link = fs::read_link(format!("/proc/self/fd/{fd}")).unwrap();
    link.to_str().unwrap().trim_matches(|letter: char| !letter.is_ascii_digit()).parse().unwrap()
}

/// The chosen columns of the socket's line.
fn row(file: &str, fd: i32, columns: &[usize]) -> String {
    let (text, inode) = (fs::read_to_string(format!("/proc/net/{file}")).unwrap(), inode(fd).to_string());
    let mut lines = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let line = lines.find(|line| line[if file == "unix" { 6 } else { 9 }] == inode).expect("a line");
    columns.iter().map(|&column| line[column]).collect::<Vec<_>>().join(" ")
}

fn proc_shows_addresses_states_and_queues() {
    let ([a, b], server, datagrams) = (connection(V4), listener(V6), bound(V4, SOCK_DGRAM));
    send(a, "abc").and(wait_for(b, POLLIN)).unwrap();
    let [from, to, listening, open] = [a, b, server, datagrams].map(|fd| format!("{:04X}", local(fd).port()));
    assert_eq!(row("tcp", b, &[1, 2, 3, 4]), format!("0100007F:{to} 0100007F:{from} 01 00000000:00000003"));
    assert_eq!(row("tcp6", server, &[1, 3]), format!("00000000000000000000000001000000:{listening} 0A"));
    assert_eq!(row("udp", datagrams, &[1, 2, 3]), format!("0100007F:{open} 00000000:0000 07"));
    assert_eq!(
        row("unix", unix::listener(SOCK_STREAM, "\0listed"), &[3, 4, 5, 7]),
        "00010000 0001 01 @listed"
    );
    sys!(SYS_close, a);
    wait_for(b, POLLRDHUP).unwrap();
    assert_eq!((row("tcp", b, &[3]), get(b, SOL_TCP, TCP_INFO).unwrap() as u8), ("08".into(), 8));
}

/// The dump is larger than a socket's buffer.
fn a_dump_has_every_listener() {
    const BY_FAMILY: u32 = 20;
    const LISTENING: u32 = 1 << 10;
    let (netlink, mut request) = (sys!(SYS_socket, AF_NETLINK, SOCK_RAW, NETLINK_SOCK_DIAG), [0u32; 18]);
    sys!(SYS_setsockopt, netlink, SOL_SOCKET, SO_RCVBUF, &[4096], 4);
    let mut expected = [V4; 300].map(listener).map(|fd| (inode(fd), local(fd).port())).to_vec();
    connection(V4);
    request[..2].copy_from_slice(&[72, BY_FAMILY | ((NLM_F_REQUEST | NLM_F_DUMP) as u32) << 16]);
    request[4..6].copy_from_slice(&[(AF_INET | IPPROTO_TCP << 8) as u32, LISTENING]);
    sys!(SYS_write, netlink, &request, 72);
    let (mut words, mut found) = (vec![0u32; 8192], Vec::new());
    'dump: loop {
        let len = sys!(SYS_read, netlink, words.as_mut_ptr(), 4 * words.len()) / 4;
        // Debian's Linux has this in a module, which the guest need not have loaded.
        if words[4] as i32 == -ENOENT && !fs::read_to_string("/proc/version").unwrap().contains("Escrow") {
            return;
        }
        let mut rest = &words[..len];
        while !rest.is_empty() {
            if rest[1] & 0xffff != BY_FAMILY {
                break 'dump;
            }
            found.push((rest[21], u16::from_be(rest[5] as u16)));
            rest = &rest[rest[0].div_ceil(4) as usize..];
        }
    }
    expected.sort();
    found.sort();
    assert_eq!(found, expected);
}
