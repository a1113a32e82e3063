//! UDP and ping sockets over loopback.

use std::net::UdpSocket;

use escrow_guest_tests::inet::{
    V4, V6, at, bind, bound, connect, encode, local, name, read, send_to, set, socket, wait_for,
};
use escrow_guest_tests::sockets::{readiness, receive, receive_control, send};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    msg_more_joins_sends_into_one_datagram,
    datagrams_keep_their_bounds_and_name_their_sender,
    an_ipv6_socket_talks_ipv4_too,
    a_connected_socket_hears_only_its_peer,
    a_closed_port_is_an_error_only_for_who_asks,
    a_full_socket_drops_what_comes,
    control_messages_describe_the_packet,
    a_ping_socket_hears_the_reply,
    misuse_gets_the_documented_error,
];

fn datagrams_keep_their_bounds_and_name_their_sender() {
    for ip in [V4, V6] {
        let ([a, b], mut bytes) = ([ip; 2].map(|ip| UdpSocket::bind(at(ip, 0)).unwrap()), [0; 5000]);
        for len in [0, 3, 60_000, 4] {
            a.send_to(&vec![len as u8; len], b.local_addr().unwrap()).unwrap();
            assert_eq!(b.recv_from(&mut bytes).unwrap(), (len.min(5000), a.local_addr().unwrap()));
            assert!(bytes.iter().take(len).all(|&byte| byte == len as u8));
        }
    }
}

fn an_ipv6_socket_talks_ipv4_too() {
    let [both, old] = ["::", V4].map(|ip| UdpSocket::bind(at(ip, 0)).unwrap());
    old.send_to(b"?", at(V4, both.local_addr().unwrap().port())).unwrap();
    let (_, sender) = both.recv_from(&mut [0]).unwrap();
    assert_eq!(sender, at("::ffff:127.0.0.1", old.local_addr().unwrap().port()));
    both.send_to(b"!", sender).unwrap();
    assert_eq!(old.recv_from(&mut [0]).unwrap().1, at(V4, both.local_addr().unwrap().port()));
}

fn a_connected_socket_hears_only_its_peer() {
    let (fd, [peer, other]) = (socket(V4, SOCK_DGRAM), [V4; 2].map(|ip| bound(ip, SOCK_DGRAM)));
    connect(fd, local(peer)).unwrap();
    assert_eq!((local(fd).ip(), name(SYS_getpeername, fd)), (local(peer).ip(), Ok(local(peer))));
    send_to(other, "other", local(fd)).and(send_to(peer, "peer", local(fd))).and(send(fd, "reply")).unwrap();
    assert_eq!([read(fd).unwrap(), read(peer).unwrap()], ["peer", "reply"]);
    sys!(SYS_connect, fd, &[AF_UNSPEC as u16], 2);
    assert_eq!(send(fd, "x"), Err(Errno::EDESTADDRREQ));
}

fn a_closed_port_is_an_error_only_for_who_asks() {
    let ([plain, connected, asking], nobody) = ([V4; 3].map(|ip| socket(ip, SOCK_DGRAM)), at(V4, 7009));
    connect(connected, nobody).and(set(asking, IPPROTO_IP, IP_RECVERR, 1)).unwrap();
    assert_eq!([plain, connected, asking].map(|fd| send_to(fd, "x", nobody)), [Ok(1); 3]);
    assert_eq!([connected, asking].map(read), [Errno::ECONNREFUSED; 2].map(Err));
    assert_eq!([plain, connected].map(readiness), [POLLOUT; 2]);
}

fn a_full_socket_drops_what_comes() {
    let ([a, b], block) = ([V4; 2].map(|ip| bound(ip, SOCK_DGRAM)), "x".repeat(1000));
    set(b, SOL_SOCKET, SO_RCVBUF, 5000).unwrap();
    (0..100).for_each(|_| assert_eq!(send_to(a, &block, local(b)), Ok(1000)));
    let kept = std::iter::repeat_with(|| receive(b, 1)).map_while(Result::ok).count();
    assert!((2..=11).contains(&kept), "{kept}");
}

fn control_messages_describe_the_packet() {
    let [a, b] = ["0.0.0.0"; 2].map(|ip| bound(ip, SOCK_DGRAM));
    let control = |option| {
        set(b, IPPROTO_IP, option, 1).and(send_to(a, "x", at("127.0.0.9", local(b).port()))).unwrap();
        let words = wait_for(b, POLLIN).and(receive_control(b, 4)).unwrap().1;
        set(b, IPPROTO_IP, option, 0).map(|_| words).unwrap()
    };
    set(a, IPPROTO_IP, IP_TTL, 7).unwrap();
    let destination = i32::from_ne_bytes([127, 0, 0, 9]);
    assert_eq!([IP_RECVTTL, IP_PKTINFO].map(control), [vec![7], vec![1, destination, destination]]);
}

fn a_ping_socket_hears_the_reply() {
    // Linux lets nobody have one until it is told. Escrow lets everybody, and has no such setting.
    let _ = std::fs::write("/proc/sys/net/ipv4/ping_group_range", "0 0");
    for (ip, family, protocol, request, reply) in
        [(V4, AF_INET, IPPROTO_ICMP, 8, 0), (V6, AF_INET6, IPPROTO_ICMPV6, 128, 129)]
    {
        let (fd, to, mut bytes) =
            (sys!(SYS_socket, family, SOCK_DGRAM, protocol) as i32, encode(at(ip, 0)), [0u8; 64]);
        let ping =
            |kind: u8| try_sys!(SYS_sendto, fd, &[kind, 0, 0, 0, 0, 0, 0, 7, b'!'], 9, 0, &to[..], to.len());
        assert_eq!([ping(reply), ping(request)], [Err(Errno::EINVAL), Ok(9)]);
        assert_eq!(sys!(SYS_read, fd, bytes.as_mut_ptr(), 64), 9);
        let [high, low] = local(fd).port().to_be_bytes();
        assert_eq!((bytes[0], &bytes[4..9]), (reply, &[high, low, 0, 7, b'!'][..]));
    }
}

fn misuse_gets_the_documented_error() {
    let fd = bound(V4, SOCK_DGRAM);
    let cases = [
        (bind(socket(V4, SOCK_DGRAM), local(fd)), Errno::EADDRINUSE),
        (bind(fd, at(V4, 0)), Errno::EINVAL),
        (send_to(fd, &"x".repeat(65508), local(fd)), Errno::EMSGSIZE),
        (send_to(fd, "x", at(V4, 0)), Errno::EINVAL),
        (send_to(fd, "x", at(V6, 7009)), Errno::EAFNOSUPPORT),
        (try_sys!(SYS_listen, fd, 1), Errno::EOPNOTSUPP),
        (try_sys!(SYS_shutdown, fd, SHUT_WR), Errno::ENOTCONN),
        (set(fd, IPPROTO_TCP, TCP_NODELAY, 1), Errno::ENOPROTOOPT),
    ];
    for (index, (outcome, errno)) in cases.into_iter().enumerate() {
        assert_eq!(outcome, Err(errno), "case {index}");
    }
}

fn msg_more_joins_sends_into_one_datagram() {
    let (server, client) = (bound(V4, SOCK_DGRAM), socket(V4, SOCK_DGRAM));
    connect(client, local(server)).unwrap();
    for (text, flags) in [("one ", MSG_MORE), ("whole", 0), ("next", 0)] {
        assert_eq!(sys!(SYS_sendto, client, text.as_bytes(), text.len(), flags, 0, 0), text.len());
    }
    assert_eq!([(); 2].map(|()| read(server).unwrap()), ["one whole", "next"]);
}
