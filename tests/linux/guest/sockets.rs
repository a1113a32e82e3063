//! Unix sockets.

use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use escrow_guest_tests::sockets::{
    accept, bind, connect, listener, name, option, pair, readiness, receive, receive_control, send,
    send_control, socket,
};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_peers_groups_are_those_that_it_had_when_it_connected,
    a_stream_carries_more_than_it_holds,
    a_stream_has_no_bounds_and_messages_have,
    peeking_takes_nothing,
    waiting_for_all_fills_the_buffer,
    a_shutdown_ends_one_direction,
    a_close_with_input_unread_resets_the_peer,
    writing_to_a_closed_peer_raises_sigpipe,
    a_full_socket_is_writable_again_once_read,
    a_path_stays_after_its_socket,
    an_abstract_name_goes_with_its_socket,
    an_empty_address_binds_a_chosen_name,
    a_full_backlog_holds_connectors_off,
    connecting_needs_the_right_to_write,
    datagrams_name_their_sender,
    a_connected_datagram_socket_hears_only_its_peer,
    descriptors_pass_and_stay_open_on_the_way,
    descriptors_that_do_not_fit_are_closed,
    credentials_are_reported_and_cannot_be_forged,
    several_messages_go_in_one_call,
    options_read_back_and_time_limits_end_a_wait,
    a_datagram_tells_when_it_was_sent,
    input_raises_sigio_for_the_owner,
    misuse_gets_the_documented_error,
];

fn a_stream_carries_more_than_it_holds() {
    let data: Vec<u8> = (0..1_000_000u32).map(|index| (index % 251) as u8).collect();
    let server = UnixListener::bind("name").unwrap();
    let child = fork(|| UnixStream::connect("name").unwrap().write_all(&data).unwrap());
    let mut received = Vec::new();
    server.accept().unwrap().0.read_to_end(&mut received).unwrap();
    assert!(received == data);
    child.succeeds();
}

fn a_stream_has_no_bounds_and_messages_have() {
    for (kind, expected) in [(SOCK_STREAM, "etwo"), (SOCK_DGRAM, "two"), (SOCK_SEQPACKET, "two")] {
        let [a, b] = pair(kind);
        send(a, "one").and(send(a, "two")).unwrap();
        assert_eq!(receive(b, 2).unwrap(), "on");
        assert_eq!(receive(b, 9).unwrap(), expected);
        assert_eq!(receive(b, 9), Err(Errno::EAGAIN));
    }
    let [a, b] = pair(SOCK_DGRAM);
    send(a, "").and(send(a, &"x".repeat(100))).unwrap();
    assert_eq!(receive(b, 9).unwrap(), "");
    assert_eq!(receive_control(b, 0), Ok((64, vec![], MSG_TRUNC)));
    assert_eq!(send(a, &"x".repeat(1 << 20)), Err(Errno::EMSGSIZE));
}

fn peeking_takes_nothing() {
    for (kind, visible) in [(SOCK_STREAM, 6), (SOCK_DGRAM, 3)] {
        let ([a, b], mut bytes, mut waiting) = (pair(kind), [0u8; 9], 0);
        send(a, "one").and(send(a, "two")).unwrap();
        assert_eq!(sys!(SYS_recvfrom, b, bytes.as_mut_ptr(), 9, MSG_PEEK, 0, 0), visible);
        sys!(SYS_ioctl, b, FIONREAD, &raw mut waiting);
        assert_eq!(waiting, visible);
        assert_eq!(receive(b, 3).unwrap(), "one");
    }
}

fn waiting_for_all_fills_the_buffer() {
    let ((mut a, b), mut bytes) = (UnixStream::pair().unwrap(), vec![0u8; 1 << 20]);
    let child = fork(|| a.write_all(&bytes).unwrap());
    assert_eq!(sys!(SYS_recvfrom, b.as_raw_fd(), bytes.as_mut_ptr(), 1 << 20, MSG_WAITALL, 0, 0), 1 << 20);
    child.succeeds();
}

fn a_shutdown_ends_one_direction() {
    let [a, b] = pair(SOCK_STREAM);
    send(a, "last").unwrap();
    sys!(SYS_shutdown, a, SHUT_WR);
    assert_eq!(send(a, "more"), Err(Errno::EPIPE));
    assert_eq!([readiness(a), readiness(b)], [POLLOUT, POLLIN | POLLOUT | POLLRDHUP]);
    assert_eq!([receive(b, 9).unwrap(), receive(b, 9).unwrap()], ["last", ""]);
    assert_eq!(send(b, "reply"), Ok(5));
    sys!(SYS_close, b);
    assert_eq!(readiness(a), POLLIN | POLLOUT | POLLRDHUP | POLLHUP);
    assert_eq!(receive(a, 9).unwrap(), "reply");
}

fn a_close_with_input_unread_resets_the_peer() {
    let [a, b] = pair(SOCK_STREAM);
    send(a, "unread").unwrap();
    sys!(SYS_close, b);
    assert_ne!(readiness(a) & POLLERR, 0);
    assert_eq!([receive(a, 9), receive(a, 9)], [Err(Errno::ECONNRESET), Ok("".into())]);
}

fn writing_to_a_closed_peer_raises_sigpipe() {
    let [a, b] = pair(SOCK_STREAM);
    sys!(SYS_close, b);
    let child = fork(|| {
        sys!(SYS_rt_sigaction, SIGPIPE, &[SIG_DFL, 0, 0, 0], 0, 8);
        let _ = try_sys!(SYS_sendto, a, c"x", 1, 0, 0, 0);
    });
    assert_eq!(child.wait().signal(), Some(SIGPIPE));
}

fn a_full_socket_is_writable_again_once_read() {
    for kind in [SOCK_STREAM, SOCK_DGRAM] {
        let [a, b] = pair(kind);
        assert_eq!((0..10_000).find_map(|_| send(a, "filling").err()), Some(Errno::EAGAIN));
        assert_eq!(readiness(a), 0);
        let child = fork(|| assert_eq!(sys!(SYS_write, a, c"!", 1), 1));
        escrow_guest_tests::eventually("the writer goes on", || {
            std::iter::repeat_with(|| receive(b, 4096)).map_while(Result::ok).any(|text| text.ends_with('!'))
        });
        child.succeeds();
        assert_eq!(readiness(a), POLLOUT);
    }
}

fn a_path_stays_after_its_socket() {
    let (server, client) = (listener(SOCK_STREAM, "name"), socket(SOCK_STREAM));
    assert!(fs::metadata("name").unwrap().file_type().is_socket());
    assert_eq!(connect(socket(SOCK_SEQPACKET), "name"), Err(Errno::EPROTOTYPE));
    fs::rename("name", "moved").unwrap();
    connect(client, "moved").unwrap();
    assert_eq!(name(SYS_getpeername, client).unwrap(), "name\0");
    assert_eq!(name(SYS_getpeername, accept(server).unwrap()).unwrap(), "");
    sys!(SYS_close, server);
    assert_eq!(connect(socket(SOCK_STREAM), "moved"), Err(Errno::ECONNREFUSED));
    assert_eq!(connect(socket(SOCK_STREAM), "name"), Err(Errno::ENOENT));
    assert_eq!(bind(socket(SOCK_STREAM), "moved"), Err(Errno::EADDRINUSE));
}

fn an_abstract_name_goes_with_its_socket() {
    let server = listener(SOCK_SEQPACKET, "\0test\0name");
    assert_eq!(name(SYS_getsockname, server).unwrap(), "\0test\0name");
    assert_eq!(bind(socket(SOCK_SEQPACKET), "\0test\0name"), Err(Errno::EADDRINUSE));
    assert_eq!(connect(socket(SOCK_SEQPACKET), "\0test"), Err(Errno::ECONNREFUSED));
    connect(socket(SOCK_SEQPACKET), "\0test\0name").unwrap();
    sys!(SYS_close, server);
    bind(socket(SOCK_SEQPACKET), "\0test\0name").unwrap();
}

fn an_empty_address_binds_a_chosen_name() {
    let [server, client] = [SOCK_DGRAM; 2].map(socket);
    bind(server, "").unwrap();
    let chosen = name(SYS_getsockname, server).unwrap();
    assert!(chosen.len() == 6 && chosen.starts_with('\0'), "{chosen:?}");
    connect(client, &chosen).and(send(client, "hello")).unwrap();
    assert_eq!(receive(server, 9).unwrap(), "hello");
}

fn a_full_backlog_holds_connectors_off() {
    let server = listener(SOCK_STREAM | SOCK_NONBLOCK, "name");
    assert_eq!(accept(server), Err(Errno::EAGAIN));
    let knock = || connect(socket(SOCK_STREAM | SOCK_NONBLOCK), "name");
    assert_eq!([knock(), knock(), knock()], [Ok(0), Ok(0), Err(Errno::EAGAIN)]);
    assert_eq!(readiness(server), POLLIN);
    let child = fork(|| _ = connect(socket(SOCK_STREAM), "name").unwrap());
    accept(server).unwrap();
    child.succeeds();
}

fn connecting_needs_the_right_to_write() {
    listener(SOCK_STREAM, "name");
    sys!(SYS_chmod, c"name", 0o755);
    sys!(SYS_setuid, 1);
    assert_eq!(connect(socket(SOCK_STREAM), "name"), Err(Errno::EACCES));
}

fn datagrams_name_their_sender() {
    let [a, b] = ["a", "b"].map(|name| UnixDatagram::bind(name).unwrap());
    a.send_to(b"one", "b").and(UnixDatagram::unbound().unwrap().send_to(b"two", "b")).unwrap();
    assert_eq!(b.recv_from(&mut [0; 9]).unwrap().1.as_pathname(), Some("a".as_ref()));
    assert!(b.recv_from(&mut [0; 9]).unwrap().1.is_unnamed());
}

fn a_connected_datagram_socket_hears_only_its_peer() {
    let [a, b, c] = [SOCK_DGRAM; 3].map(socket);
    bind(a, "a").and(bind(b, "b")).and(connect(c, "a")).and(connect(a, "b")).unwrap();
    assert_eq!(send(c, "x"), Err(Errno::EPERM));
    sys!(SYS_connect, a, &[AF_UNSPEC as u16], 2);
    assert_eq!([send(c, "x"), send(a, "x")], [Ok(1), Err(Errno::ENOTCONN)]);
    sys!(SYS_close, a);
    assert_eq!(send(c, "x"), Err(Errno::ECONNREFUSED));
}

fn descriptors_pass_and_stay_open_on_the_way() {
    let ([a, b], [near, far]) = (pair(SOCK_STREAM), pair(SOCK_STREAM));
    send_control(a, SCM_RIGHTS, &[far]).and(send(a, "later")).unwrap();
    sys!(SYS_close, far);
    assert_eq!(send(near, "through"), Ok(7));
    let (len, fds, flags) = receive_control(b, 2).unwrap();
    assert_eq!((len, fds.len(), flags), (1, 1, 0));
    assert_eq!(receive(fds[0], 9).unwrap(), "through");
    assert_eq!(send_control(a, SCM_RIGHTS, &[999]), Err(Errno::EBADF));
}

fn descriptors_that_do_not_fit_are_closed() {
    let ([a, b], (reader, writer)) = (pair(SOCK_DGRAM), io::pipe().unwrap());
    send_control(a, SCM_RIGHTS, &[a, writer.as_raw_fd()]).unwrap();
    drop(writer);
    assert_eq!(readiness(reader.as_raw_fd()), 0);
    let (_, fds, flags) = receive_control(b, 1).unwrap();
    assert_eq!((fds.len(), flags, readiness(reader.as_raw_fd())), (1, MSG_CTRUNC, POLLHUP));
}

fn credentials_are_reported_and_cannot_be_forged() {
    let server = listener(SOCK_STREAM, "\0credentials");
    sys!(SYS_setsockopt, server, SOL_SOCKET, SO_PASSCRED, &[1], 4);
    let parent = std::process::id() as i32;
    let child = fork(|| {
        sys!(SYS_setgid, 6);
        sys!(SYS_setuid, 5);
        let client = socket(SOCK_STREAM);
        connect(client, "\0credentials").and(send(client, "x")).unwrap();
        assert_eq!(option(client, SO_PEERCRED), Ok([parent, 0, 0]));
        assert_eq!(send_control(client, SCM_CREDENTIALS, &[parent, 0, 0]), Err(Errno::EPERM));
    });
    child.succeeds();
    let connection = accept(server).unwrap();
    assert_eq!(option(connection, SO_PEERCRED), Ok([child.pid, 5, 6]));
    assert_eq!(receive_control(connection, 4), Ok((1, vec![child.pid, 5, 6], 0)));
}

fn several_messages_go_in_one_call() {
    let ([a, b], mut bytes) = (pair(SOCK_DGRAM), *b"abcde....");
    let base = bytes.as_mut_ptr() as usize;
    let segments = [[base, 2], [base + 2, 3], [base + 5, 4]];
    let headers =
        |order: [usize; 3]| order.map(|index| [0, 0, segments[index].as_ptr() as usize, 1, 0, 0, 0, 0]);
    let (mut sent, mut received) = (headers([0, 1, 1]), headers([2, 2, 2]));
    assert_eq!(sys!(SYS_sendmmsg, a, &raw mut sent, 2, 0), 2);
    assert_eq!(sys!(SYS_recvmmsg, b, &raw mut received, 3, MSG_WAITFORONE, 0), 2);
    assert_eq!([sent, received].map(|all| all.map(|header| header[7])), [[2, 3, 0]; 2]);
    assert_eq!(&bytes, b"abcdecde.");
}

fn options_read_back_and_time_limits_end_a_wait() {
    let (mut a, _b) = UnixStream::pair().unwrap();
    let fd = a.as_raw_fd();
    sys!(SYS_setsockopt, fd, SOL_SOCKET, SO_SNDBUF, &[10_000], 4);
    sys!(SYS_setsockopt, fd, SOL_SOCKET, SO_REUSEADDR, &[7], 4);
    let values =
        [SO_SNDBUF, SO_REUSEADDR, SO_TYPE, SO_DOMAIN, SO_ERROR].map(|name| option::<1>(fd, name).unwrap()[0]);
    assert_eq!(values, [20_000, 1, SOCK_STREAM, AF_UNIX, 0]);
    let limit = Some(Duration::from_millis(20));
    a.set_read_timeout(limit).and(a.set_write_timeout(limit)).unwrap();
    assert_eq!(a.read_timeout().unwrap(), limit);
    assert_eq!(a.read(&mut [0]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
    assert_eq!(a.write_all(&vec![0; 1 << 20]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
}

fn a_datagram_tells_when_it_was_sent() {
    let ([a, b], now) = (pair(SOCK_DGRAM), || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs());
    sys!(SYS_setsockopt, b, SOL_SOCKET, SO_TIMESTAMP, &[1], 4);
    let (before, _, after) = (now(), send(a, "x").unwrap(), now());
    assert!((before..=after).contains(&(receive_control(b, 4).unwrap().1[0] as u32).into()));
}

fn input_raises_sigio_for_the_owner() {
    let ([a, b], signals) = (pair(SOCK_STREAM), [1u64 << (SIGIO - 1)]);
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &signals, 0, 8);
    sys!(SYS_ioctl, a, FIOASYNC, &[1]);
    sys!(SYS_fcntl, a, F_SETOWN, std::process::id());
    assert_eq!(
        [F_GETOWN, F_GETFL].map(|command| sys!(SYS_fcntl, a, command) as i32),
        [std::process::id() as i32, O_RDWR | O_ASYNC]
    );
    assert_eq!(try_sys!(SYS_rt_sigtimedwait, &signals, 0, &[0i64, 10_000_000], 8), Err(Errno::EAGAIN));
    send(b, "news").unwrap();
    assert_eq!(sys!(SYS_rt_sigtimedwait, &signals, 0, 0, 8), SIGIO as usize);
}

fn misuse_gets_the_documented_error() {
    let (idle, [a, _]) = (socket(SOCK_STREAM), pair(SOCK_STREAM));
    listener(SOCK_STREAM, "name");
    let cases = [
        (try_sys!(SYS_socket, 1000, SOCK_STREAM, 0), Errno::EAFNOSUPPORT),
        (try_sys!(SYS_socket, AF_UNIX, SOCK_RDM, 0), Errno::ESOCKTNOSUPPORT),
        (try_sys!(SYS_socket, AF_UNIX, SOCK_STREAM, 6), Errno::EPROTONOSUPPORT),
        (try_sys!(SYS_listen, 1, 1), Errno::ENOTSOCK),
        (try_sys!(SYS_listen, idle, 1), Errno::EINVAL),
        (try_sys!(SYS_listen, socket(SOCK_DGRAM), 1), Errno::EOPNOTSUPP),
        (try_sys!(SYS_accept, idle, 0, 0), Errno::EINVAL),
        (try_sys!(SYS_bind, idle, &[0u8; 200], 200), Errno::EINVAL),
        (try_sys!(SYS_bind, idle, 8, 10), Errno::EFAULT),
        (try_sys!(SYS_sendto, a, 8, 1, 0, 0, 0), Errno::EFAULT),
        (try_sys!(SYS_shutdown, a, 3), Errno::EINVAL),
        (try_sys!(SYS_setsockopt, a, SOL_SOCKET, 999, &[1], 4), Errno::ENOPROTOOPT),
        (try_sys!(SYS_lseek, a, 0, SEEK_SET), Errno::ESPIPE),
        (send(idle, "x"), Errno::ENOTCONN),
        (connect(a, "name"), Errno::EISCONN),
        (send_control(a, 99, &[0]), Errno::EINVAL),
    ];
    for (index, (outcome, errno)) in cases.into_iter().enumerate() {
        assert_eq!(outcome, Err(errno), "case {index}");
    }
}

fn a_peers_groups_are_those_that_it_had_when_it_connected() {
    sys!(SYS_setgroups, 2, &[5, 7]);
    let [near, _far] = pair(SOCK_STREAM);
    sys!(SYS_setgroups, 0, 0);
    assert_eq!(
        (option::<1>(near, SO_PEERGROUPS), option(near, SO_PEERGROUPS)),
        (Err(Errno::ERANGE), Ok([5, 7]))
    );
    assert_eq!(option::<2>(socket(SOCK_STREAM), SO_PEERGROUPS), Err(Errno::ENODATA));
}
