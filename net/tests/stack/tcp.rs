//! How connections begin and end.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use escrow_abi::Errno;
use escrow_net::{KeepAlive, Marks, TcpOptions, TcpState};

use crate::world::*;

const HOST: &str = FAMILIES[0][SERVER];

#[test]
fn a_half_closed_connection_still_carries_the_reply_however_late_it_is_read() {
    for family in FAMILIES {
        let mut world = World::new(1);
        let [server, client] = world.pair(family[SERVER]);
        assert_eq!(world.stack(CLIENT).send(client, b"request"), Ok(7));
        world.stack(CLIENT).shutdown(client);
        assert_eq!(world.stack(CLIENT).send(client, b"more"), Err(Errno::EPIPE));
        world.run(1.0);
        assert_eq!([(); 2].map(|()| world.read(SERVER, server).unwrap()), [&b"request"[..], b""]);
        world.stack(SERVER).send(server, b"reply").unwrap();
        world.stack(SERVER).close(server);
        world.run(600.0);
        assert_eq!([(); 2].map(|()| world.read(CLIENT, client).unwrap()), [&b"reply"[..], b""]);
        world.stack(CLIENT).close(client);
        assert_eq!(world.used(), [0, 0]);
    }
}

#[test]
fn a_failure_to_connect_says_why() {
    let mut world = World::new(1);
    for (remote, error) in [
        (HOST, Errno::ECONNREFUSED),
        ("fd00::1", Errno::ECONNREFUSED),
        ("10.0.0.9", Errno::EHOSTUNREACH),
        ("fd00::9", Errno::EHOSTUNREACH),
    ] {
        let (id, wakes) =
            (world.connect(at(remote, PORT)).unwrap(), world.machines[CLIENT].user.wakes.load(Relaxed));
        world.run(5.0);
        assert_eq!(world.stack(CLIENT).take_error(id), Some(error), "{remote}");
        assert!(world.machines[CLIENT].user.wakes.load(Relaxed) > wakes);
    }
    for remote in ["10.9.9.9", "10.0.0.255", "fd09::1"] {
        assert_eq!(world.connect(at(remote, PORT)), Err(Errno::ENETUNREACH), "{remote}");
    }
}

#[test]
fn a_full_backlog_keeps_clients_waiting_until_they_time_out() {
    let mut world = World::new(1);
    let listener = world.listen(2);
    let clients = [(); 5].map(|()| world.connect(at(HOST, PORT)).unwrap());
    world.run(10.0);
    assert_eq!(world.stack(SERVER).acceptable(listener), 3);
    world.stack(SERVER).accept(listener).unwrap();
    world.run(130.0);
    let errors = clients.map(|id| world.stack(CLIENT).take_error(id));
    assert_eq!(errors.into_iter().flatten().collect::<Vec<_>>(), [Errno::ETIMEDOUT]);

    world.stack(SERVER).close_listener(listener);
    world.run(1.0);
    assert_eq!(clients.iter().filter(|&&id| world.read(CLIENT, id) == Err(Errno::ECONNRESET)).count(), 3);
}

#[test]
fn closing_with_unread_input_resets_the_peer_after_its_data() {
    let mut world = World::new(1);
    let [server, client] = world.pair(HOST);
    world.stack(CLIENT).send(client, b"unread").unwrap();
    world.stack(SERVER).send(server, b"first").unwrap();
    world.run(1.0);
    world.stack(SERVER).close(server);
    world.run(1.0);
    let reads = [(); 3].map(|()| world.read(CLIENT, client));
    assert_eq!(reads, [Ok(b"first".into()), Err(Errno::ECONNRESET), Ok(Vec::new())]);
    assert_eq!(world.stack(CLIENT).send(client, b"x"), Err(Errno::EPIPE));
}

#[test]
fn writing_to_a_closed_peer_breaks_the_pipe() {
    let mut world = World::new(1);
    let [server, client] = world.pair(HOST);
    world.stack(SERVER).close(server);
    world.run(1.0);
    assert_eq!(world.stack(CLIENT).send(client, b"x"), Ok(1));
    world.run(1.0);
    assert_eq!(world.stack(CLIENT).send(client, b"x"), Err(Errno::EPIPE));
    assert_eq!(world.used()[SERVER], 0);
}

#[test]
fn only_keep_alive_or_unanswered_data_finds_a_dead_peer() {
    let mut world = World::new(1);
    let [idle, probing, sending, closed] = [(); 4].map(|()| world.pair(HOST)[CLIENT]);
    let keep_alive =
        Some(KeepAlive { idle: Duration::from_secs(10), interval: Duration::from_secs(2), probes: 3 });
    world.stack(CLIENT).set_options(probing, TcpOptions { keep_alive, ..TcpOptions::default() });
    let errors = |world: &mut World| [idle, probing, sending].map(|id| world.stack(CLIENT).status(id).error);
    world.run(2000.0);
    assert_eq!(errors(&mut world), [None; 3]);

    world.fault = cut();
    let used = world.used()[CLIENT];
    world.stack(CLIENT).send(sending, b"x").unwrap();
    world.stack(CLIENT).close(closed);
    world.run(20.0);
    assert_eq!(errors(&mut world), [None, Some(Errno::ETIMEDOUT), None]);
    world.run(1000.0);
    assert_eq!(errors(&mut world), [None, Some(Errno::ETIMEDOUT), Some(Errno::ETIMEDOUT)]);
    assert_eq!(world.used()[CLIENT], used / 4 * 3);
}

#[test]
fn a_reader_may_pause_for_longer_than_any_time_out() {
    let mut world = World::new(1);
    let [server, client] = world.pair(HOST);
    let mut sent = 0;
    while let Ok(len) = world.stack(CLIENT).send(client, &[7; 50_000]) {
        sent += len;
        world.run(1.0);
    }
    world.run(3000.0);
    while let Ok(data) = world.read(SERVER, server) {
        sent -= data.len();
        world.run(1.0);
    }
    assert_eq!(sent, 0);
}

#[test]
fn ten_thousand_idle_connections_take_little_memory_and_no_time() {
    let mut world = World::new(1);
    let listener = world.listen(100);
    for _ in 0..100 {
        let clients = [(); 100].map(|()| world.connect(at(HOST, PORT)).unwrap());
        world.run(0.1);
        assert!(clients.iter().all(|&id| world.stack(CLIENT).status(id).state == TcpState::Established));
        assert_eq!(std::iter::from_fn(|| world.stack(SERVER).accept(listener)).count(), 100);
    }
    world.run(200.0);
    assert!(world.used()[SERVER] < 70 << 20, "{:?}", world.used());
    assert_eq!(world.stack(SERVER).next_poll(), None);
}

#[test]
fn a_user_at_the_limit_gets_smaller_buffers_and_then_none() {
    let mut world = World::new(1);
    *world.machines[CLIENT].user.limit.lock().unwrap() = Some(15_000);
    let [_, client] = world.pair(HOST);
    assert_eq!(world.stack(CLIENT).status(client).writable, 4096);
    assert_eq!(world.connect(at(HOST, PORT)), Err(Errno::ENOBUFS));
}

/// The lengths of the IPv4 segments with data that leave from now on.
fn watch_segments(world: &mut World) -> Rc<RefCell<Vec<usize>>> {
    let lengths = Rc::<RefCell<Vec<_>>>::default();
    let seen = lengths.clone();
    world.fault = Box::new(move |_, frame| {
        seen.borrow_mut().extend(frame.len().checked_sub(54).filter(|&len| len != 0));
        vec![(Duration::ZERO, frame)]
    });
    lengths
}

#[test]
fn a_cork_lets_only_full_segments_leave_until_it_is_pulled_or_200_ms_pass() {
    let mut world = World::new(1);
    let ([server, client], open) = (world.pair(HOST), TcpOptions { no_delay: true, ..TcpOptions::default() });
    let (segments, corked) = (watch_segments(&mut world), TcpOptions { is_corked: true, ..open });
    let send = |world: &mut World, options, lengths: &[usize], seconds| {
        world.stack(CLIENT).set_options(client, options);
        lengths.iter().for_each(|&len| assert_eq!(world.stack(CLIENT).send(client, &vec![7; len]), Ok(len)));
        world.run(seconds);
        segments.take()
    };
    assert_eq!(send(&mut world, open, &[1000, 1000], 0.1), [1000, 1000]);
    assert_eq!(send(&mut world, corked, &[1000, 1000, 10], 0.1), [1460]);
    assert_eq!(send(&mut world, open, &[], 0.01), [550]);
    assert_eq!(send(&mut world, corked, &[5], 0.19), []);
    assert_eq!(send(&mut world, corked, &[6], 0.02), [11]);
    assert_eq!(send(&mut world, corked, &[3], 0.01), []);
    world.stack(CLIENT).close(client);
    world.run(0.01);
    assert_eq!([(); 2].map(|()| world.read(SERVER, server).unwrap().len()), [4024, 0]);
}

#[test]
fn quick_acknowledgements_do_not_wait_for_a_reply() {
    for (acks_at_once, unacknowledged) in [(false, 7), (true, 0)] {
        let mut world = World::new(1);
        let [server, client] = world.pair(HOST);
        world.stack(SERVER).set_options(server, TcpOptions { acks_at_once, ..TcpOptions::default() });
        world.stack(CLIENT).send(client, b"request").unwrap();
        world.run(0.005);
        assert_eq!(world.stack(CLIENT).status(client).unacknowledged, unacknowledged);
    }
}

#[test]
fn packets_of_both_families_carry_their_senders_traffic_class() {
    for family in FAMILIES {
        let mut world = World::new(1);
        let ([_, client], marks) =
            (world.pair(family[SERVER]), Marks { traffic_class: 0xb8, ..Marks::default() });
        world.stack(CLIENT).set_options(client, TcpOptions { marks, ..TcpOptions::default() });
        world.stack(CLIENT).send(client, b"marked").unwrap();
        let frame = world.machines[CLIENT].output.lock().unwrap().pop_back().unwrap();
        assert_eq!(if frame[14] >> 4 == 4 { frame[15] } else { frame[14] << 4 | frame[15] >> 4 }, 0xb8);
    }
}
