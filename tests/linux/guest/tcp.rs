//! TCP over loopback.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::events::epoll;
use escrow_guest_tests::inet::{
    V4, V6, at, bind, bound, client, connect, connection, get, listener, local, name, read, set, socket,
    wait_for,
};
use escrow_guest_tests::sockets::{accept, readiness, receive, send};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_connection_carries_more_than_it_holds,
    both_ends_know_both_addresses,
    a_port_is_shared_only_as_the_options_allow,
    listeners_that_share_a_port_share_its_connections,
    the_most_exact_listener_gets_the_connection,
    an_ipv6_listener_takes_ipv4_unless_told,
    a_connect_that_does_not_block_reports_later,
    a_full_backlog_keeps_a_connect_in_progress,
    a_closed_listener_resets_those_that_wait,
    a_shutdown_of_a_listener_ends_an_accept,
    a_half_closed_connection_still_answers,
    the_second_write_to_a_closed_peer_fails,
    unread_input_or_no_linger_resets_the_peer,
    flags_peek_wait_and_discard,
    a_full_connection_gives_an_edge_once_read,
    sendfile_sends_a_file,
    options_read_back_and_are_inherited,
    ten_thousand_connections_can_be_idle,
    misuse_gets_the_documented_error,
];

const ENDED: i16 = POLLIN | POLLOUT | POLLRDHUP | POLLHUP;

fn pattern(len: u32) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

fn with_option(ip: &str, option: i32) -> i32 {
    let fd = socket(ip, SOCK_STREAM | SOCK_NONBLOCK);
    set(fd, SOL_SOCKET, option, 1).unwrap();
    fd
}

fn a_connection_carries_more_than_it_holds() {
    let data = pattern(8_000_000);
    for ip in [V4, V6] {
        let (server, mut received) = (TcpListener::bind(at(ip, 0)).unwrap(), Vec::new());
        let child =
            fork(|| TcpStream::connect(server.local_addr().unwrap()).unwrap().write_all(&data).unwrap());
        server.accept().unwrap().0.read_to_end(&mut received).unwrap();
        assert!(received == data);
        child.succeeds();
    }
}

fn both_ends_know_both_addresses() {
    let server = socket(V4, SOCK_STREAM);
    assert_eq!(local(server), at("0.0.0.0", 0));
    sys!(SYS_listen, server, 1);
    let address = at("127.1.2.3", local(server).port());
    assert!((32768..61000).contains(&address.port()));
    let [near, far] = [client(address), accept(server)].map(Result::unwrap);
    assert_eq!([name(SYS_getpeername, near).unwrap(), local(far)], [address; 2]);
    assert_eq!(name(SYS_getpeername, far), Ok(at(V4, local(near).port())));
    assert_eq!(local(near).ip(), at(V4, 0).ip());
}

fn a_port_is_shared_only_as_the_options_allow() {
    let [first, second, third] = [SO_REUSEADDR; 3].map(|option| with_option(V4, option));
    bind(first, at(V4, 0)).unwrap();
    let (address, plain) = (local(first), socket(V4, SOCK_STREAM));
    assert_eq!(bind(plain, at("0.0.0.0", address.port())), Err(Errno::EADDRINUSE));
    assert_eq!([bind(plain, at("127.0.0.2", address.port())), bind(second, address)], [Ok(0); 2]);
    sys!(SYS_listen, first, 1);
    assert_eq!([try_sys!(SYS_listen, second, 1), bind(third, address)], [Err(Errno::EADDRINUSE); 2]);

    // A connection keeps its listener's port, which a server that starts again can take all the same.
    client(address).and(wait_for(first, POLLIN)).and(accept(first)).unwrap();
    sys!(SYS_close, first);
    sys!(SYS_close, second);
    assert_eq!(bind(socket(V4, SOCK_STREAM), address), Err(Errno::EADDRINUSE));
    assert_eq!(bind(third, address).and(try_sys!(SYS_listen, third, 1)), Ok(0));
}

fn listeners_that_share_a_port_share_its_connections() {
    let servers = [SO_REUSEPORT; 2].map(|option| with_option(V4, option));
    bind(servers[0], at(V4, 0)).and_then(|_| bind(servers[1], local(servers[0]))).unwrap();
    for fd in servers {
        sys!(SYS_listen, fd, 64);
    }
    (0..64).for_each(|_| _ = client(local(servers[0])).unwrap());
    assert_eq!(servers.map(readiness), [POLLIN; 2]);
    sys!(SYS_setuid, 1);
    assert_eq!(bind(with_option(V4, SO_REUSEPORT), local(servers[0])), Err(Errno::EADDRINUSE));
}

fn the_most_exact_listener_gets_the_connection() {
    let [exact, any] = [SO_REUSEPORT; 2].map(|option| with_option(V4, option));
    bind(exact, at(V4, 0)).and_then(|_| bind(any, at("0.0.0.0", local(exact).port()))).unwrap();
    for fd in [exact, any] {
        sys!(SYS_listen, fd, 1);
    }
    client(local(exact)).and(wait_for(exact, POLLIN)).unwrap();
    assert_eq!(readiness(any), 0);
    client(at("127.0.0.2", local(exact).port())).and(wait_for(any, POLLIN)).unwrap();
}

fn an_ipv6_listener_takes_ipv4_unless_told() {
    let both = listener("::");
    let port = local(both).port();
    assert_eq!(bind(socket(V4, SOCK_STREAM), at(V4, port)), Err(Errno::EADDRINUSE));
    let [near, far] = [client(at(V4, port)), accept(both)].map(Result::unwrap);
    assert_eq!(name(SYS_getpeername, far), Ok(at("::ffff:127.0.0.1", local(near).port())));
    assert_eq!(set(both, IPPROTO_IPV6, IPV6_V6ONLY, 1), Err(Errno::EINVAL));

    let only = socket(V6, SOCK_STREAM);
    set(only, IPPROTO_IPV6, IPV6_V6ONLY, 1).and(bind(only, at("::", 7006))).unwrap();
    sys!(SYS_listen, only, 1);
    assert_eq!(client(at(V4, 7006)), Err(Errno::ECONNREFUSED));
    client(at(V6, 7006)).unwrap();
    let old = socket(V4, SOCK_STREAM);
    bind(old, at("0.0.0.0", 7006)).and(try_sys!(SYS_listen, old, 1)).unwrap();
    client(at("::ffff:127.0.0.1", 7006)).and(accept(old)).unwrap();
}

fn a_connect_that_does_not_block_reports_later() {
    let (address, nobody) = (local(listener(V4)), local(bound(V4, SOCK_STREAM)));
    let fd = socket(V4, SOCK_STREAM | SOCK_NONBLOCK);
    assert_eq!(connect(fd, nobody), Err(Errno::EINPROGRESS));
    wait_for(fd, POLLOUT).unwrap();
    assert_eq!((readiness(fd), name(SYS_getpeername, fd)), (ENDED | POLLERR, Err(Errno::ENOTCONN)));
    assert_eq!([(); 2].map(|()| get(fd, SOL_SOCKET, SO_ERROR)), [Ok(ECONNREFUSED), Ok(0)]);
    assert_eq!(
        [connect(fd, address), connect(fd, address)],
        [Errno::ECONNABORTED, Errno::EINPROGRESS].map(Err)
    );
    wait_for(fd, POLLOUT).unwrap();
    assert_eq!((readiness(fd), get(fd, SOL_SOCKET, SO_ERROR)), (POLLOUT, Ok(0)));
    assert_eq!([connect(fd, address), connect(fd, address)], [Ok(0), Err(Errno::EISCONN)]);
}

fn a_full_backlog_keeps_a_connect_in_progress() {
    let (server, late) = (listener(V4), socket(V4, SOCK_STREAM | SOCK_NONBLOCK));
    client(local(server)).and(client(local(server))).unwrap();
    assert_eq!(
        [(); 2].map(|()| connect(late, local(server))),
        [Errno::EINPROGRESS, Errno::EALREADY].map(Err)
    );
    assert_eq!((readiness(late), send(late, "x")), (0, Err(Errno::EAGAIN)));
    accept(server).and(wait_for(late, POLLOUT)).unwrap();
    assert_eq!(send(late, "x"), Ok(1));
}

fn a_closed_listener_resets_those_that_wait() {
    let server = listener(V4);
    let (address, waiting) = (local(server), client(local(server)).unwrap());
    wait_for(server, POLLIN).unwrap();
    sys!(SYS_close, server);
    assert_eq!((read(waiting), client(address)), (Err(Errno::ECONNRESET), Err(Errno::ECONNREFUSED)));
}

fn a_shutdown_of_a_listener_ends_an_accept() {
    let server = listener(V4);
    let (address, child) = (local(server), fork(|| assert_eq!(accept(server), Err(Errno::EINVAL))));
    sys!(SYS_shutdown, server, SHUT_RDWR);
    child.succeeds();
    assert_eq!(client(address), Err(Errno::ECONNREFUSED));
}

fn a_half_closed_connection_still_answers() {
    let [a, b] = connection(V4);
    send(a, "last").unwrap();
    sys!(SYS_shutdown, a, SHUT_WR);
    assert_eq!(send(a, "more"), Err(Errno::EPIPE));
    assert_eq!([read(b).unwrap(), read(b).unwrap()], ["last", ""]);
    assert_eq!([readiness(a), readiness(b)], [POLLOUT, POLLIN | POLLOUT | POLLRDHUP]);
    send(b, "reply").unwrap();
    sys!(SYS_close, b);
    assert_eq!([read(a).unwrap(), read(a).unwrap()], ["reply", ""]);
    assert_eq!((readiness(a), try_sys!(SYS_shutdown, a, SHUT_RD)), (ENDED, Err(Errno::ENOTCONN)));
}

fn the_second_write_to_a_closed_peer_fails() {
    let [a, b] = connection(V4);
    sys!(SYS_close, b);
    assert_eq!((read(a).unwrap(), readiness(a)), ("".into(), POLLIN | POLLOUT | POLLRDHUP));
    assert_eq!(send(a, "first"), Ok(5));
    wait_for(a, 0).unwrap();
    assert_eq!((readiness(a), read(a)), (ENDED | POLLERR, Ok("".into())));
    assert_eq!((send(a, "second"), readiness(a)), (Err(Errno::EPIPE), ENDED));
    let child = fork(|| {
        sys!(SYS_rt_sigaction, SIGPIPE, &[SIG_DFL, 0, 0, 0], 0, 8);
        let _ = try_sys!(SYS_sendto, a, c"x", 1, 0, 0, 0);
    });
    assert_eq!(child.wait().signal(), Some(SIGPIPE));
}

fn unread_input_or_no_linger_resets_the_peer() {
    let [[a, b], [c, d]] = [V4; 2].map(connection);
    send(a, "unread").and(wait_for(b, POLLIN)).and(send(b, "before")).and(wait_for(a, POLLIN)).unwrap();
    sys!(SYS_setsockopt, d, SOL_SOCKET, SO_LINGER, &[1, 0], 8);
    for (closer, peer) in [(b, a), (d, c)] {
        sys!(SYS_close, closer);
        wait_for(peer, 0).unwrap();
        assert_eq!(readiness(peer), ENDED | POLLERR);
    }
    assert_eq!([read(a), read(a), read(a)], [Ok("before".into()), Err(Errno::ECONNRESET), Ok("".into())]);
    assert_eq!([send(c, "x"), send(c, "x")], [Errno::ECONNRESET, Errno::EPIPE].map(Err));
}

fn flags_peek_wait_and_discard() {
    let ([a, b], mut bytes, mut waiting) = (connection(V4), [0u8; 6], 0);
    assert_eq!(receive(b, 9), Err(Errno::EAGAIN));
    let child = fork(|| "abcdefgh".split_inclusive(|_| true).for_each(|letter| _ = send(a, letter).unwrap()));
    assert_eq!(sys!(SYS_recvfrom, b, bytes.as_mut_ptr(), 6, MSG_PEEK | MSG_WAITALL, 0, 0), 6);
    assert_eq!(&bytes, b"abcdef");
    assert_eq!(sys!(SYS_recvfrom, b, 0, 2, MSG_TRUNC, 0, 0), 2);
    assert_eq!(sys!(SYS_recvfrom, b, bytes.as_mut_ptr(), 6, MSG_PEEK | MSG_WAITALL, 0, 0), 6);
    sys!(SYS_ioctl, b, FIONREAD, &raw mut waiting);
    assert_eq!((waiting, receive(b, 9).unwrap().as_str()), (6, "cdefgh"));
    child.succeeds();
}

fn a_full_connection_gives_an_edge_once_read() {
    let ([a, b], block) = (connection(V4), "x".repeat(50_000));
    set(a, SOL_SOCKET, SO_SNDBUF, 20_000).and(set(b, SOL_SOCKET, SO_RCVBUF, 100_000)).unwrap();
    let mut sent = 0;
    while readiness(a) != 0 {
        sent += send(a, &block).unwrap();
    }
    assert!(sent < 600_000, "{sent}");
    let watcher = epoll(&[a], EPOLLOUT | EPOLLET);
    while sent != 0 {
        sent -= wait_for(b, POLLIN).and(receive(b, sent)).unwrap().len();
    }
    assert_eq!(sys!(SYS_epoll_wait, watcher, [0; 3].as_mut_ptr(), 1, -1), 1);
}

fn sendfile_sends_a_file() {
    let ([a, b], data, mut received) = (connection(V4), pattern(3_000_000), vec![0u8; 3_000_000]);
    fs::write("file", &data).unwrap();
    let child = fork(|| {
        let file = File::open("file").unwrap();
        while sys!(SYS_sendfile, a, &file, 0, data.len()) != 0 {}
    });
    assert_eq!(sys!(SYS_recvfrom, b, received.as_mut_ptr(), data.len(), MSG_WAITALL, 0, 0), data.len());
    assert!(received == data);
    child.succeeds();
}

fn options_read_back_and_are_inherited() {
    let server = listener(V6);
    let options = [
        (SOL_SOCKET, SO_KEEPALIVE, 0, 1),
        (IPPROTO_TCP, TCP_NODELAY, 0, 1),
        (IPPROTO_TCP, TCP_KEEPIDLE, 7200, 300),
        (IPPROTO_TCP, TCP_KEEPINTVL, 75, 100),
        (IPPROTO_TCP, TCP_KEEPCNT, 9, 3),
        (IPPROTO_TCP, TCP_USER_TIMEOUT, 0, 5000),
        (IPPROTO_IPV6, IPV6_TCLASS, 0, 0x10),
        (IPPROTO_IPV6, IPV6_UNICAST_HOPS, 64, 9),
    ];
    for (level, name, default, value) in options {
        assert_eq!(
            (get(server, level, name), set(server, level, name, value)),
            (Ok(default), Ok(0)),
            "{name}"
        );
    }
    let accepted = client(local(server)).and(accept(server)).unwrap();
    for (level, name, _, value) in options {
        assert_eq!(get(accepted, level, name), Ok(value), "{name}");
    }
    let kind = [SO_DOMAIN, SO_TYPE, SO_PROTOCOL, SO_ACCEPTCONN].map(|name| get(server, SOL_SOCKET, name));
    assert_eq!(kind, [AF_INET6, SOCK_STREAM, IPPROTO_TCP, 1].map(Ok));
}

fn ten_thousand_connections_can_be_idle() {
    const COUNT: usize = 10_000;
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[2 * COUNT + 100; 2]);
    let server = listener(V4);
    let address = local(server);
    let all = [(); COUNT].map(|()| [client(address), accept(server)].map(Result::unwrap));
    for [near, far] in [all[0], all[COUNT - 1]] {
        assert_eq!(send(near, "awake").and(read(far)).unwrap(), "awake");
    }
    // A reset leaves no port waiting out its time, which later tests would meet.
    all.iter().for_each(|&[near, _]| _ = sys!(SYS_setsockopt, near, SOL_SOCKET, SO_LINGER, &[1, 0], 8));
}

fn misuse_gets_the_documented_error() {
    let (idle, [a, _], server) = (socket(V4, SOCK_STREAM), connection(V4), listener(V4));
    sys!(SYS_setuid, 1);
    let cases = [
        (try_sys!(SYS_socket, AF_INET, SOCK_STREAM, IPPROTO_UDP), Errno::EPROTONOSUPPORT),
        (try_sys!(SYS_socket, AF_INET, SOCK_RDM, 0), Errno::ESOCKTNOSUPPORT),
        (try_sys!(SYS_socketpair, AF_INET, SOCK_STREAM, 0, [0; 2].as_mut_ptr()), Errno::EOPNOTSUPP),
        (bind(idle, at("192.0.2.1", 0)), Errno::EADDRNOTAVAIL),
        (bind(idle, at(V4, 80)), Errno::EACCES),
        (try_sys!(SYS_recvfrom, a, [0_u8].as_mut_ptr(), 1, MSG_OOB, 0, 0), Errno::EINVAL),
        (try_sys!(SYS_ioctl, a, /* SIOCATMARK */ 0x8905, 0), Errno::EFAULT),
        (get(a, IPPROTO_UDP, 1).map(|_| 0), Errno::EOPNOTSUPP),
        (bind(idle, at(V6, 0)), Errno::EAFNOSUPPORT),
        (bind(server, at(V4, 0)), Errno::EINVAL),
        (bind(socket(V6, SOCK_STREAM), at(V4, 0)), Errno::EINVAL),
        (connect(server, local(server)), Errno::EISCONN),
        (connect(a, local(server)), Errno::EISCONN),
        (try_sys!(SYS_listen, a, 1), Errno::EINVAL),
        (try_sys!(SYS_accept, idle, 0, 0), Errno::EINVAL),
        (try_sys!(SYS_shutdown, idle, SHUT_WR), Errno::ENOTCONN),
        (send(idle, "x"), Errno::EPIPE),
        (receive(server, 1).map(|_| 0), Errno::ENOTCONN),
        (try_sys!(SYS_sendto, a, 8, 1, 0, 0, 0), Errno::EFAULT),
        (set(a, IPPROTO_TCP, 999, 1), Errno::ENOPROTOOPT),
        (set(a, IPPROTO_IPV6, IPV6_V6ONLY, 1), Errno::ENOPROTOOPT),
        (set(a, IPPROTO_TCP, TCP_KEEPIDLE, 0), Errno::EINVAL),
    ];
    for (index, (outcome, errno)) in cases.into_iter().enumerate() {
        assert_eq!(outcome, Err(errno), "case {index}");
    }
}
