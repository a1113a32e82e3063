//! Packet sockets, raw ICMP and filters, on `lo`.

use escrow_guest_tests::inet::{V4, V6, at, bind, encode, get, local, read, send_to, set, socket, wait_for};
use escrow_guest_tests::sockets::{receive, receive_control};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_frame_reaches_the_sockets_for_its_protocol,
    a_filter_drops_and_cuts_frames,
    a_raw_socket_gets_the_icmp_types_that_it_asks_for,
    a_datagram_socket_keeps_to_its_device,
    only_root_opens_them
];

/// One of the two that are kept for experiments.
const PROTOCOL: u16 = 0x88b5;
const ICMP6_FILTER: i32 = 1;

fn packet_socket(kind: i32, protocol: u16) -> i32 {
    sys!(SYS_socket, AF_PACKET, kind, i32::from(protocol.to_be())) as i32
}

fn send_frame(text: &str, interface: u32) -> Result<usize, Errno> {
    let to = [AF_PACKET as u32 | u32::from(PROTOCOL.to_be()) << 16, interface, 6 << 24, 0, 0];
    try_sys!(SYS_sendto, packet_socket(SOCK_DGRAM, 0), text.as_bytes(), text.len(), 0, &to, 20)
}

fn a_frame_reaches_the_sockets_for_its_protocol() {
    let [cooked, raw, other] = [(SOCK_DGRAM, PROTOCOL), (SOCK_RAW, PROTOCOL), (SOCK_DGRAM, PROTOCOL + 1)]
        .map(|(kind, protocol)| packet_socket(kind, protocol));
    set(raw, SOL_PACKET, PACKET_AUXDATA, 1).unwrap();
    assert_eq!([send_frame("hello", 99), send_frame("hello", 1)], [Err(Errno::ENXIO), Ok(5)]);
    let (mut bytes, mut from, mut len) = ([0_u8; 9], [0_u16; 10], 20);
    assert_eq!(sys!(SYS_recvfrom, cooked, &raw mut bytes, 9, 0, &raw mut from, &raw mut len), 5);
    assert_eq!(from[..6], [AF_PACKET as u16, PROTOCOL.to_be(), 1, 0, ARPHRD_LOOPBACK, 6 << 8]);
    wait_for(raw, POLLIN).unwrap();
    let (len, auxiliary, _) = receive_control(raw, 6).unwrap();
    assert_eq!((len, &auxiliary[1..4]), (19, &[19, 19, 14 << 16][..]));
    assert_eq!(receive(other, 9), Err(Errno::EAGAIN));
}

fn a_filter_drops_and_cuts_frames() {
    let fd = packet_socket(SOCK_DGRAM, PROTOCOL);
    let attach = |program: &[[u32; 2]]| {
        try_sys!(
            SYS_setsockopt,
            fd,
            SOL_SOCKET,
            SO_ATTACH_FILTER,
            &[program.len(), program.as_ptr() as usize],
            16
        )
    };
    // Three bytes of what starts with `k`, and nothing of the rest.
    let program = [
        [BPF_LD | BPF_B | BPF_ABS, 0],
        [BPF_JMP | BPF_JEQ | 1 << 24, b'k'.into()],
        [BPF_RET, 3],
        [BPF_RET, 0],
    ];
    assert_eq!([attach(&program[..2]), attach(&program)], [Err(Errno::EINVAL), Ok(0)]);
    send_frame("dropped", 1).and(send_frame("kept", 1)).unwrap();
    assert_eq!(read(fd).unwrap(), "kep");
    assert_eq!([(); 2].map(|()| set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0)), [Ok(0), Err(Errno::ENOENT)]);
    assert_eq!(send_frame("whole", 1).and(read(fd)).unwrap(), "whole");
}

fn a_raw_socket_gets_the_icmp_types_that_it_asks_for() {
    const REQUEST: u8 = 128;
    const REPLY: u8 = 129;
    let [all, choosy] = [(); 2].map(|()| sys!(SYS_socket, AF_INET6, SOCK_RAW, IPPROTO_ICMPV6) as i32);
    let mut blocked = [u32::MAX; 8];
    blocked[usize::from(REPLY / 32)] ^= 1 << (REPLY % 32);
    sys!(SYS_setsockopt, choosy, IPPROTO_ICMPV6, ICMP6_FILTER, &blocked, 32);
    sys!(SYS_sendto, choosy, &[REQUEST, 0, 0, 0, 1, 2, 3, 4], 8, 0, &encode(at(V6, 0))[..], 28);
    let next = |fd: i32| {
        let mut message = [0_u8; 64];
        assert_eq!((sys!(SYS_read, fd, &raw mut message, 64), &message[4..8]), (8, &[1, 2, 3, 4][..]));
        message[0]
    };
    assert_eq!([all, all, choosy].map(next), [REQUEST, REPLY, REPLY]);
}

fn a_datagram_socket_keeps_to_its_device() {
    let [on_loopback, elsewhere] = [1, 99].map(|device| {
        let fd = socket(V4, SOCK_DGRAM);
        set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, device).and(bind(fd, at("0.0.0.0", 0))).unwrap();
        send_to(socket(V4, SOCK_DGRAM), "here", at(V4, local(fd).port())).unwrap();
        fd
    });
    assert_eq!((read(on_loopback).unwrap().as_str(), receive(elsewhere, 9)), ("here", Err(Errno::EAGAIN)));
    assert_eq!(
        try_sys!(SYS_setsockopt, elsewhere, SOL_SOCKET, SO_BINDTODEVICE, c"no", 3),
        Err(Errno::ENODEV)
    );
    sys!(SYS_setsockopt, elsewhere, SOL_SOCKET, SO_BINDTODEVICE, c"lo", 3);
    assert_eq!(get(elsewhere, SOL_SOCKET, SO_BINDTOIFINDEX), Ok(1));
}

fn only_root_opens_them() {
    sys!(SYS_setuid, 1);
    assert_eq!(try_sys!(SYS_socket, AF_PACKET, SOCK_RAW, 0), Err(Errno::EPERM));
    assert_eq!(try_sys!(SYS_socket, AF_INET, SOCK_RAW, IPPROTO_ICMP), Err(Errno::EPERM));
}
