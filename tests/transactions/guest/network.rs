//! Connections and datagrams that cross a transaction's border, over loopback and Unix sockets.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};

use escrow_abi::tx::{Refuse, SYS_XCTL, op};
use escrow_guest_tests::events::epoll;
use escrow_guest_tests::inet::{
    V4, V6, at, bind, bound, client, connect, connection, get, listener, local, read, send_to, set, socket,
    wait_for,
};
use escrow_guest_tests::sockets::{self as unix, accept, receive, send};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests, try_sys};
use libc::*;
use libtx::{Cause, Flags, raw};

use crate::support::{NOBODY, PLAIN, aborted, become_user, committed, is_readable, last_cause};

pub const TESTS: &[Test] = tests![
    members_serve_each_other_and_reach_no_peer,
    a_listener_is_hidden_until_the_commit_and_an_abort_frees_its_port,
    a_member_can_take_the_port_of_a_listener_that_it_closed,
    a_datagram_port_is_hidden_until_the_commit,
    an_answer_leaves_at_the_commit_and_an_abort_puts_the_request_back,
    an_answer_comes_before_the_reset_that_follows_it,
    a_datagram_is_answered_at_the_commit,
    a_connection_to_the_outside_is_held,
    a_live_connection_gets_its_answer_and_is_listed,
    a_live_unix_connection_is_held_until_the_member_waits,
    a_live_datagram_gets_its_answer,
    waiting_for_a_reply_to_held_output_is_unsupported,
    waiting_for_a_reply_on_an_older_connection_aborts,
    a_member_may_wait_for_another_that_has_the_listener,
    a_refused_peer_hears_nothing_and_is_listed,
    an_abort_leaves_anothers_option_alone,
    buffers_count_against_their_user,
];

const LIVE: Flags = Flags::LIVE_CONNECTIONS;

/// Each as a letter, for reached (`S`), held (`H`) or refused (`X`), and a name.
fn peers() -> Vec<String> {
    let mut records = [0u8; 256];
    let len = sys!(SYS_XCTL.into(), op::PEERS, records.as_mut_ptr(), records.len());
    str::from_utf8(&records[..len]).unwrap().split_terminator('\0').map(String::from).collect()
}

fn echo_once(server: i32) {
    let connection = accept(server).unwrap();
    send(connection, &read(connection).unwrap()).unwrap();
}

fn members_serve_each_other_and_reach_no_peer() {
    const LEN: usize = 4 << 20;
    aborted(LIVE, || {
        let server = TcpListener::bind(at(V6, 0)).unwrap();
        let address = server.local_addr().unwrap();
        let child = fork(|| TcpStream::connect(address).unwrap().write_all(&vec![b'x'; LEN]).unwrap());
        assert_eq!(io::read_to_string(server.accept().unwrap().0).unwrap().len(), LEN);
        child.succeeds();
    });
    assert_eq!(peers(), [""; 0]);
}

fn a_listener_is_hidden_until_the_commit_and_an_abort_frees_its_port() {
    let (older, outsider) = (socket(V4, SOCK_STREAM), Outsider::start());
    for (port, older) in [(7001, None), (7002, Some(older))] {
        let is_reachable = move || client(at(V4, port)).is_ok();
        let publish = || {
            let server = older.unwrap_or_else(|| socket(V4, SOCK_STREAM));
            bind(server, at(V4, port)).and(try_sys!(SYS_listen, server, 9)).unwrap();
            assert!(is_reachable() && !outsider.ask(is_reachable));
        };
        aborted(LIVE, publish);
        assert!(!is_reachable());
        committed(LIVE, publish);
        assert!(outsider.ask(is_reachable));
    }
}

fn a_member_can_take_the_port_of_a_listener_that_it_closed() {
    let (outsider, old) = (Outsider::start(), listener(V4));
    let port = local(old).port();
    aborted(PLAIN, || {
        sys!(SYS_close, old);
        let new = TcpListener::bind(at(V4, port)).unwrap();
        new.set_nonblocking(true).unwrap();
        outsider.run(move || _ = client(at(V4, port)).unwrap());
        assert!(new.accept().is_err() && client(at(V4, port)).is_ok() && new.accept().is_ok());
    });
    assert!(is_readable(old));
}

fn a_datagram_port_is_hidden_until_the_commit() {
    let outsider = Outsider::start();
    let knock = || _ = send_to(socket(V4, SOCK_DGRAM), "knock", at(V4, 7003)).unwrap();
    let publish = || {
        let server = socket(V4, SOCK_DGRAM);
        bind(server, at(V4, 7003)).unwrap();
        outsider.run(knock);
        assert!(!is_readable(server));
        knock();
        assert_eq!(receive(server, 9).unwrap(), "knock");
        server
    };
    aborted(LIVE, || _ = publish());
    let server = committed(LIVE, publish);
    outsider.run(knock);
    assert!(is_readable(server));
}

fn an_answer_leaves_at_the_commit_and_an_abort_puts_the_request_back() {
    let server = listener(V4);
    let (near, outsider) = (client(local(server)).unwrap(), Outsider::start());
    send(near, "request").unwrap();
    let serve = || {
        let connection = accept(server).unwrap();
        assert_eq!(read(connection).unwrap(), "request");
        send(connection, "reply").unwrap();
        sys!(SYS_close, connection);
        assert!(!outsider.ask(move || is_readable(near)));
    };
    aborted(LIVE, serve);
    committed(LIVE, serve);
    assert_eq!([read(near).unwrap(), read(near).unwrap()], ["reply", ""]);
}

fn an_answer_comes_before_the_reset_that_follows_it() {
    let [near, far] = connection(V4);
    send(near, "unread").unwrap();
    let child = fork(|| {
        sys!(SYS_close, far);
        assert_eq!([read(near), read(near)], [Ok("reply".into()), Err(Errno::ECONNRESET)]);
    });
    committed(PLAIN, || (send(far, "reply").unwrap(), sys!(SYS_close, far)));
    child.succeeds();
}

fn a_datagram_is_answered_at_the_commit() {
    let ([near, server], outsider) = ([V4; 2].map(|ip| bound(ip, SOCK_DGRAM)), Outsider::start());
    send_to(near, "request", local(server)).unwrap();
    let serve = || {
        assert_eq!(read(server).unwrap(), "request");
        send_to(server, "reply", local(near)).unwrap();
        assert!(!outsider.ask(move || is_readable(near)));
    };
    aborted(LIVE, serve);
    committed(LIVE, serve);
    assert_eq!([receive(near, 9), receive(near, 9)], [Ok("reply".into()), Err(Errno::EAGAIN)]);
}

fn a_connection_to_the_outside_is_held() {
    let (server, outsider) = (listener(V4), Outsider::start());
    let speak = || {
        let near = client(local(server)).unwrap();
        assert_eq!((send(near, "held"), receive(near, 1)), (Ok(4), Err(Errno::EAGAIN)));
        sys!(SYS_close, near);
        assert!(!outsider.ask(move || is_readable(server)));
        assert_eq!(peers(), [format!("Htcp {}", local(server))]);
    };
    aborted(PLAIN, speak);
    assert!(!is_readable(server));
    committed(PLAIN, speak);
    let far = accept(server).unwrap();
    assert_eq!([read(far).unwrap(), read(far).unwrap()], ["held", ""]);
}

fn a_live_connection_gets_its_answer_and_is_listed() {
    let (server, outsider) = (listener(V6), Outsider::start());
    aborted(LIVE, || {
        let near = client(local(server)).unwrap();
        send(near, "echo").unwrap();
        outsider.run(move || echo_once(server));
        assert_eq!(read(near).unwrap(), "echo");
    });
    assert_eq!(peers(), [format!("Stcp {}", local(server))]);
}

fn a_live_unix_connection_is_held_until_the_member_waits() {
    let outsider = Outsider::start();
    outsider.run(|| _ = sys!(SYS_dup2, unix::listener(SOCK_STREAM, "name"), 99));
    let waits: [fn(i32); 3] = [
        |_| (),
        |fd| _ = wait_for(fd, POLLIN).unwrap(),
        |fd| _ = sys!(SYS_epoll_wait, epoll(&[fd], EPOLLIN), [0; 3].as_mut_ptr(), 1, -1),
    ];
    for wait in waits {
        aborted(LIVE, || {
            let [_quiet, asking] = ["dropped", "echo"].map(|text| {
                let fd = unix::socket(SOCK_STREAM);
                unix::connect(fd, "name").and(send(fd, text)).map(|_| fd).unwrap()
            });
            assert!(!outsider.ask(|| is_readable(99)) && peers() == ["Hunix name"]);
            outsider.begin(|| echo_once(99));
            wait(asking);
            assert_eq!(read(asking).unwrap(), "echo");
            assert!(outsider.finish());
        });
        assert!(!outsider.ask(|| is_readable(99)) && peers() == ["Sunix name"]);
    }
}

fn a_live_datagram_gets_its_answer() {
    let (server, outsider) = (bound(V4, SOCK_DGRAM), Outsider::start());
    aborted(LIVE, || {
        let near = bound(V4, SOCK_DGRAM);
        let port = local(near).port();
        send_to(near, "echo", local(server)).unwrap();
        outsider.run(move || _ = send_to(server, &read(server).unwrap(), at(V4, port)).unwrap());
        assert_eq!(read(near).unwrap(), "echo");
    });
    assert_eq!(peers(), [format!("Sudp {}", local(server))]);
}

fn waiting_for_a_reply_to_held_output_is_unsupported() {
    let [tcp, udp] = [listener(V4), bound(V4, SOCK_DGRAM)].map(local);
    unix::listener(SOCK_STREAM, "stream");
    unix::bind(unix::socket(SOCK_DGRAM), "datagram").unwrap();
    aborted(Flags::ERROR_UNSUPPORTED, || {
        let inet = [(SOCK_STREAM, tcp), (SOCK_DGRAM, udp)].map(|(kind, address)| {
            let fd = socket(V4, kind);
            connect(fd, address).map(|_| fd)
        });
        let named = [(SOCK_STREAM, "stream"), (SOCK_DGRAM, "datagram")].map(|(kind, name)| {
            let fd = unix::socket(kind);
            unix::connect(fd, name).map(|_| fd)
        });
        for fd in inet.into_iter().chain(named).map(Result::unwrap) {
            send(fd, "request").unwrap();
            let by_epoll = try_sys!(SYS_epoll_wait, epoll(&[fd], EPOLLIN), [0; 3].as_mut_ptr(), 1, -1);
            assert_eq!([read(fd).map(|_| 0), wait_for(fd, POLLIN), by_epoll], [Err(Errno::ENOTXSUPPORT); 3]);
        }
    });
}

fn waiting_for_a_reply_on_an_older_connection_aborts() {
    let [near, far] = connection(V4);
    if raw::xbegin(LIVE).is_ok() {
        panic!("the wait gave {:?}", send(near, "request").and(read(near)));
    }
    assert!(last_cause() == Cause::Unsupported && !is_readable(far));
}

fn a_member_may_wait_for_another_that_has_the_listener() {
    let server = listener(V4);
    aborted(PLAIN, || {
        let near = client(local(server)).unwrap();
        let child = fork(|| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            echo_once(server);
        });
        assert_eq!(send(near, "echo").and(read(near)).unwrap(), "echo");
        child.succeeds();
    });
    assert!(!is_readable(server));
}

fn a_refused_peer_hears_nothing_and_is_listed() {
    let servers = [listener(V4), bound(V4, SOCK_DGRAM), unix::listener(SOCK_STREAM, "name")];
    let [tcp, udp] = [servers[0], servers[1]].map(local);
    committed(LIVE, || {
        sys!(SYS_XCTL.into(), op::REFUSE_PEERS, Refuse::LOCAL.bits());
        let outcomes = [
            client(tcp).map(|_| 0),
            send_to(socket(V4, SOCK_DGRAM), "x", udp),
            unix::connect(unix::socket(SOCK_STREAM), "name"),
        ];
        assert_eq!(outcomes, [Err(Errno::ECONNREFUSED); 3]);
        connection(V4);
        assert_eq!(peers(), [format!("Xtcp {tcp}"), format!("Xudp {udp}"), "Xunix name".into()]);
    });
    assert_eq!(servers.map(is_readable), [false; 3]);
}

fn an_abort_leaves_anothers_option_alone() {
    let (fd, outsider) = (socket(V4, SOCK_STREAM), Outsider::start());
    let options = move || [SO_KEEPALIVE, SO_REUSEADDR].map(|name| get(fd, SOL_SOCKET, name).unwrap());
    aborted(PLAIN, || {
        set(fd, SOL_SOCKET, SO_KEEPALIVE, 1).unwrap();
        assert!(outsider.ask(move || options() == [0, 0]));
        outsider.begin(move || _ = set(fd, SOL_SOCKET, SO_REUSEADDR, 1).unwrap());
        crate::support::await_waiter(&outsider);
    });
    outsider.finish();
    assert_eq!(options(), [0, 1]);
}

fn buffers_count_against_their_user() {
    let meminfo = crate::support::read("/proc/meminfo");
    let quota = meminfo.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024 / 16;
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[20_000usize; 2]);
    let (server, root, block) = (listener(V4), Outsider::start(), "x".repeat(64 << 10));
    become_user(NOBODY);
    let mut queued = 0;
    let mut fill = || -> Result<(), Errno> {
        let near = try_sys!(SYS_socket, AF_INET, SOCK_STREAM, 0)? as i32;
        connect(near, local(server)).and_then(|_| accept(server))?;
        loop {
            queued += send(near, &block)?;
        }
    };
    let refusal = std::iter::repeat_with(&mut fill).find(|outcome| *outcome != Err(Errno::EAGAIN));
    assert_eq!(refusal, Some(Err(Errno::ENOBUFS)));
    assert!((quota / 2..quota).contains(&queued), "{queued} of {quota}");
    assert!(root.ask(|| send(connection(V4)[0], "x") == Ok(1)));
}
