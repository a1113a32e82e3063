//! Sockets work freely among members. Across the border, output is held and input is put back.

use std::io::{self, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use escrow_guest_tests::sockets::{
    accept, bind, connect, listener, pair, receive, receive_control, send, send_control, socket,
};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests};
use libc::*;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    members_serve_each_other,
    output_and_its_end_are_held_until_the_commit,
    input_and_its_descriptors_are_put_back,
    a_whole_conversation_reaches_a_server_at_the_commit,
    an_accepted_connection_is_put_back_with_its_input,
    an_abstract_name_is_hidden_until_the_commit,
    a_socket_on_its_way_is_open_for_members,
    rings_and_long_chains_of_sockets_are_refused,
    held_output_meets_the_quota,
];

fn members_serve_each_other() {
    const LEN: usize = 1 << 20;
    aborted(PLAIN, || {
        let server = UnixListener::bind("name").unwrap();
        let child = fork(|| UnixStream::connect("name").unwrap().write_all(&vec![b'x'; LEN]).unwrap());
        assert_eq!(io::read_to_string(server.accept().unwrap().0).unwrap().len(), LEN);
        child.succeeds();
    });
    assert!(!exists("name"));
}

fn output_and_its_end_are_held_until_the_commit() {
    let ([near, far], outsider) = (pair(SOCK_STREAM), Outsider::start());
    let speak = || {
        send(near, "held").unwrap();
        sys!(SYS_shutdown, near, SHUT_WR);
        assert_eq!(send(near, "late"), Err(Errno::EPIPE));
        assert!(!outsider.ask(move || is_readable(far)));
    };
    aborted(PLAIN, speak);
    committed(PLAIN, speak);
    assert_eq!([receive(far, 9).unwrap(), receive(far, 9).unwrap()], ["held", ""]);
}

fn input_and_its_descriptors_are_put_back() {
    let [near, far] = pair(SOCK_STREAM);
    send(far, "abc").and(send_control(far, SCM_RIGHTS, &[1])).unwrap();
    aborted(PLAIN, || {
        assert_eq!(receive(near, 1).unwrap(), "a");
        assert_eq!(receive_control(near, 1).unwrap().1.len(), 1);
    });
    assert_eq!(receive(near, 3).unwrap(), "abc");
    assert_eq!(receive_control(near, 1).unwrap().1.len(), 1);
}

fn a_whole_conversation_reaches_a_server_at_the_commit() {
    const LEN: usize = 1 << 20;
    let (server, outsider) = (listener(SOCK_STREAM | SOCK_NONBLOCK, "name"), Outsider::start());
    let speak = || {
        UnixStream::connect("name").unwrap().write_all(&vec![b'x'; LEN]).unwrap();
        assert!(!outsider.ask(move || is_readable(server)));
    };
    aborted(PLAIN, speak);
    committed(PLAIN, speak);
    let connection = accept(server).unwrap();
    assert_eq!([2 * LEN, 1].map(|room| receive(connection, room).unwrap().len()), [LEN, 0]);
    assert_eq!(accept(server), Err(Errno::EAGAIN));
}

fn an_accepted_connection_is_put_back_with_its_input() {
    let (server, client) = (listener(SOCK_STREAM, "name"), socket(SOCK_STREAM));
    connect(client, "name").and(send(client, "request")).unwrap();
    let outsider = Outsider::start();
    let serve = || {
        let connection = accept(server).unwrap();
        assert_eq!(receive(connection, 9).unwrap(), "request");
        send(connection, "reply").unwrap();
        sys!(SYS_close, connection);
        assert!(!outsider.ask(move || is_readable(client)));
    };
    aborted(PLAIN, serve);
    committed(PLAIN, serve);
    assert_eq!([receive(client, 9).unwrap(), receive(client, 9).unwrap()], ["reply", ""]);
}

fn an_abstract_name_is_hidden_until_the_commit() {
    const NAME: &str = "\0hidden";
    let (server, outsider) = (socket(SOCK_DGRAM), Outsider::start());
    let is_reachable = || connect(socket(SOCK_DGRAM), NAME).is_ok();
    let publish = || {
        bind(server, NAME).unwrap();
        assert!(is_reachable() && !outsider.ask(is_reachable));
    };
    aborted(PLAIN, publish);
    committed(PLAIN, publish);
    assert!(outsider.ask(is_reachable));
}

fn a_socket_on_its_way_is_open_for_members() {
    let [near, far] = pair(SOCK_STREAM);
    aborted(PLAIN, || {
        let [a, b] = pair(SOCK_STREAM);
        send_control(a, SCM_RIGHTS, &[far]).unwrap();
        sys!(SYS_close, far);
        assert!(!is_readable(near));
        sys!(SYS_close, b);
        assert_eq!(receive(near, 1).unwrap(), "");
    });
    assert!(!is_readable(near));
}

fn rings_and_long_chains_of_sockets_are_refused() {
    let pairs = [SOCK_DGRAM; 6].map(pair);
    let put_into = |outer: usize, inner: usize| send_control(pairs[outer][0], SCM_RIGHTS, &[pairs[inner][1]]);
    assert_eq!([0, 1, 2, 3].map(|outer| put_into(outer, outer + 1)), [Ok(1); 4]);
    assert_eq!(
        [put_into(5, 5), put_into(1, 0), put_into(4, 5), put_into(5, 0)],
        [Err(Errno::ETOOMANYREFS); 4]
    );
    receive(pairs[0][1], 1).unwrap();
    assert_eq!(put_into(4, 5), Ok(1));
}

fn held_output_meets_the_quota() {
    become_user(NOBODY);
    let ([near, _], block) = (pair(SOCK_DGRAM), "x".repeat(100_000));
    aborted(PLAIN, || assert_eq!((0..10_000).find_map(|_| send(near, &block).err()), Some(Errno::ENOBUFS)));
    assert_eq!(send(near, &block), Ok(block.len()));
}
