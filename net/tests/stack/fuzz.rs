//! Damaged packets and requests must not panic the stack, make it spin, or leave anything behind.
//! `ESCROW_ROUNDS` makes a run longer.

use std::time::Duration;

use escrow_net::{Protocol, TcpOptions, netlink, proc};
use fastrand::Rng;
use linux_raw_sys::netlink::*;
use smoltcp::wire::{IpAddress, IpProtocol, Ipv4Packet, Ipv6Packet, checksum};

use crate::configuration::dhcp_reply;
use crate::datagrams::send;
use crate::requests::*;
use crate::world::*;

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>, headers: usize) {
    for _ in 0..rng.u32(1..4) {
        let (len, at) = (bytes.len(), rng.usize(..bytes.len().clamp(1, headers)));
        match (rng.u32(..12), bytes.get_mut(at)) {
            (0, _) => bytes.truncate(rng.usize(..=len)),
            (1, _) => bytes.extend((0..rng.u32(..64)).map(|_| rng.u8(..))),
            (2..5, Some(byte)) => *byte ^= 1 << rng.u32(..8),
            (5..8, Some(byte)) => *byte = byte.wrapping_add_signed(rng.i8(-2..=2)),
            (8..10, Some(byte)) => *byte = rng.choice([0, 0x7f, 0x80, 0xff]).unwrap(),
            (_, byte) => byte.into_iter().for_each(|byte| *byte = rng.u8(..)),
        }
    }
}

/// Makes the checksums right again, so that the damage gets past them.
fn mend(frame: &mut [u8]) -> Option<()> {
    let bytes = frame.get_mut(14..)?;
    let (source, destination, protocol, payload): (IpAddress, IpAddress, _, _) = if bytes.first()? >> 4 == 4 {
        let mut packet = Ipv4Packet::new_checked(&mut *bytes).ok()?;
        packet.fill_checksum();
        let payload = packet.header_len().into()..packet.total_len().into();
        (packet.src_addr().into(), packet.dst_addr().into(), packet.next_header(), payload)
    } else {
        let packet = Ipv6Packet::new_checked(&*bytes).ok()?;
        (packet.src_addr().into(), packet.dst_addr().into(), packet.next_header(), 40..packet.total_len())
    };
    let payload = &mut bytes[payload];
    let pseudo = checksum::pseudo_header(&source, &destination, protocol, payload.len() as u32);
    let (at, pseudo) = match protocol {
        IpProtocol::Tcp => (16, pseudo),
        IpProtocol::Udp => (6, pseudo),
        IpProtocol::Icmpv6 => (2, pseudo),
        _ => (2, 0),
    };
    payload.get_mut(at..at + 2)?.fill(0);
    let sum = !checksum::combine(&[pseudo, checksum::data(payload)]);
    payload[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    Some(())
}

/// Besides most frames it delivers a twin with other bytes, mostly in the headers above IP.
fn hostile() -> Fault {
    Box::new(|rng, frame| {
        let mut twin = frame.clone();
        let spared =
            [0, if frame[12] == 0x86 { 58 } else { 38 }][usize::from(rng.u32(..4) > 0)].min(twin.len());
        let mut rest = twin.split_off(spared);
        mutate(rng, &mut rest, if spared == 0 { 120 } else { 24 });
        twin.extend(rest);
        mend(&mut twin);
        let delay = |rng: &mut Rng| Duration::from_micros(if rng.bool() { 0 } else { rng.u64(..3000) });
        let copies = [(rng.u32(..4) == 0).then_some(twin), (rng.u32(..20) > 0).then_some(frame)];
        copies.into_iter().flatten().map(|copy| (delay(rng), copy)).collect()
    })
}

#[test]
fn packets() {
    let first = seed() << 32;
    for seed in first..first + number("ESCROW_ROUNDS", 40) {
        let (mut world, mut rng, mut open) = (World::new(seed), Rng::with_seed(seed), Vec::new());
        let listener = world.listen(4);
        world.fault = hostile();
        for _ in 0..3000 {
            let (host, data) =
                (rng.choice(FAMILIES).unwrap()[SERVER], vec![0; [10, 3000, 70_000][rng.usize(..3)]]);
            let echo = [&[if ip(host).is_ipv4() { 8 } else { 128 }], &data[..]].concat();
            open.extend(world.stack(SERVER).accept(listener).map(|id| (SERVER, id)));
            let chosen = rng.choice(open.iter().copied().rev().take(6).collect::<Vec<_>>());
            match (rng.u32(..100), chosen) {
                (0..3, _) => open.extend(world.connect(at(host, PORT)).map(|id| (CLIENT, id))),
                (3..6, _) => _ = send(&mut world, Protocol::Udp, at(host, PORT + rng.u16(..2)), &data),
                (6..8, _) => _ = send(&mut world, Protocol::Icmp, at(host, 0), &echo),
                (8..10, Some((side, id))) => world.stack(side).shutdown(id),
                (10, Some((side, id))) => world.stack(side).close(id),
                (11, Some((side, id))) => {
                    world.stack(side).set_options(id, TcpOptions { no_delay: true, ..Default::default() })
                }
                (12..30, Some((side, id))) => _ = world.stack(side).send(id, &data),
                (30..40, Some((side, id))) => _ = world.read(side, id),
                _ => world.step(world.now + Duration::from_secs(1)),
            }
        }
        world.stack(SERVER).close_listener(listener);
        open.into_iter().for_each(|(side, id)| world.stack(side).close(id));
        world.fault = perfect();
        world.run(300.0);
        assert_eq!(world.used(), [0, 0], "{seed}");
        assert_eq!([SERVER, CLIENT].map(|side| world.stack(side).next_poll()), [None; 2], "{seed}");
    }
}

#[test]
fn leases() {
    let (mut rng, mut leases) = (Rng::with_seed(seed()), 0);
    for _ in 0..number("ESCROW_ROUNDS", 40) * 10 {
        let Machine { mut stack, input, output, .. } = Machine::new(1, 1);
        stack.start_dhcp(ETH0, rng.u64(..)).unwrap();
        for step in 0..40 {
            stack.set_time(Duration::from_secs(step * 4));
            stack.poll();
            for mut reply in output.lock().unwrap().drain(..).filter_map(|frame| dhcp_reply(&frame)) {
                mutate(&mut rng, &mut reply, usize::MAX);
                mend(&mut reply);
                input.lock().unwrap().push_back(reply);
            }
        }
        leases += u32::from(stack.has_lease(ETH0));
    }
    assert!(leases > 0);
}

#[test]
fn netlink_requests() {
    let samples = [
        link(true),
        address(RTM_NEWADDR as u32, "10.0.0.2", 24),
        address(RTM_NEWADDR as u32, "fd00::2", 64),
        address(RTM_DELADDR as u32, "10.0.0.2", 24),
        route(RTM_NEWROUTE as u32, "10.1.0.0", 16, "10.0.0.1"),
        route(RTM_NEWROUTE as u32, "::", 0, "fd00::1"),
        route(RTM_DELROUTE as u32, "10.1.0.0", 16, "10.0.0.1"),
        route(RTM_GETROUTE as u32, "10.1.0.1", 32, "10.0.0.1"),
        leased_address("10.0.0.3", 1, 2),
        default_route("fd00::1", 1, 2),
        next_hop(RTM_NEWNEXTHOP as u32, "10.0.0.1"),
        next_hop(RTM_DELNEXTHOP as u32, "10.0.0.1"),
        default_route_by_next_hop(),
        dump(RTM_GETNEIGH as u32),
        dump(RTM_GETLINK as u32),
        dump(RTM_GETADDR as u32),
        dump(RTM_GETROUTE as u32),
    ];
    let (mut rng, mut changes) = (Rng::with_seed(seed()), 0);
    for _ in 0..number("ESCROW_ROUNDS", 40) {
        let mut world = World::new(1);
        for _ in 0..500 {
            let mut datagram = [(); 2].map(|()| rng.choice(&samples).unwrap().clone()).concat();
            mutate(&mut rng, &mut datagram, usize::MAX);
            for reply in ask(world.stack(CLIENT), &datagram) {
                assert!(netlink::requests(&reply).count() > 0);
            }
            netlink::requests(&datagram).for_each(|request| _ = netlink::answer_generic(&request, 1));
            changes += world.stack(CLIENT).take_netlink_news().len();
            let _ =
                send(&mut world, Protocol::Udp, at(rng.choice(["10.1.0.1", "fd09::1"]).unwrap(), PORT), b"x");
            world.run(0.01);
        }
        assert!([proc::dev, proc::route].iter().all(|file| file(world.stack(CLIENT)).ends_with('\n')));
    }
    assert!(changes > 0);
}
