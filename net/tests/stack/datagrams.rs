//! UDP and echo.

use std::mem::take;
use std::net::SocketAddr;
use std::time::Duration;

use escrow_abi::Errno;
use escrow_net::{Datagram, Protocol, Result};

use crate::world::*;

/// From the client's [`PORT`].
pub fn send(world: &mut World, protocol: Protocol, destination: SocketAddr, payload: &[u8]) -> Result<()> {
    let source = (world.stack(CLIENT).route(destination.ip())?.source, PORT).into();
    world.stack(CLIENT).send_datagram(&Datagram {
        protocol,
        source,
        destination,
        interface: 0,
        marks: Default::default(),
        payload,
    })
}

fn received(world: &mut World, side: usize) -> Vec<(SocketAddr, Vec<u8>)> {
    world.run(1.0);
    take(&mut world.machines[side].sockets.datagrams.lock().unwrap())
}

#[test]
fn a_datagram_of_any_size_arrives_whole_though_its_fragments_swap_places() {
    for (family, most) in FAMILIES.into_iter().zip([65507, 65527]) {
        let (mut world, server) = (World::new(seed()), at(family[SERVER], PORT));
        world.fault = Box::new(|rng, frame| vec![(Duration::from_micros(rng.u64(..100)), frame)]);
        for len in [0, 1, 1452, 1453, 1472, 1473, 9000, most] {
            let payload: Vec<_> = (0..len).map(|_| world.rng.u8(..)).collect();
            send(&mut world, Protocol::Udp, server, &payload).unwrap();
            assert!(received(&mut world, SERVER) == [(at(family[CLIENT], PORT), payload)], "{len}");
        }
        assert_eq!(send(&mut world, Protocol::Udp, server, &vec![0; most + 1]), Err(Errno::EMSGSIZE));
    }
}

#[test]
fn a_closed_port_and_an_absent_host_are_reported_but_not_a_broadcast() {
    let mut world = World::new(1);
    for (remote, error) in [
        (at("10.0.0.1", 9), Some(Errno::ECONNREFUSED)),
        (at("fd00::1", 9), Some(Errno::ECONNREFUSED)),
        (at("10.0.0.9", 9), Some(Errno::EHOSTUNREACH)),
        (at("10.0.0.255", 9), None),
    ] {
        send(&mut world, Protocol::Udp, remote, b"anyone?").unwrap();
        world.run(5.0);
        assert_eq!(
            world.machines[CLIENT].sockets.errors.lock().unwrap().pop(),
            error.map(|error| (remote, error))
        );
    }
}

#[test]
fn an_echo_comes_back_from_a_peer_and_from_this_machine() {
    let mut world = World::new(1);
    for remote in ["10.0.0.1", "10.0.0.2", "127.0.0.1", "fd00::1", "fe80::ff:fe00:1", "::1"] {
        let (request, reply) = if ip(remote).is_ipv4() { (8, 0) } else { (128, 129) };
        send(&mut world, Protocol::Icmp, at(remote, 0), &[request, 0, 0, 0, 0, 0, 0, 5, 42]).unwrap();
        let [(source, message)] = &received(&mut world, CLIENT)[..] else { panic!("{remote}") };
        assert_eq!(
            (source.ip(), message[0], &message[4..]),
            (ip(remote), reply, &[0, PORT as u8, 0, 5, 42][..])
        );
        assert_eq!(send(&mut world, Protocol::Icmp, at(remote, 0), message), Err(Errno::EINVAL));
    }
}
