//! Addresses and routes, set by netlink, `ioctl` and DHCP.

use std::net::Ipv4Addr;
use std::time::Duration;

use escrow_abi::Errno;
use escrow_net::ioctl::InterfaceRequest;
use escrow_net::{Stack, proc};
use linux_raw_sys::ioctl::*;
use linux_raw_sys::netlink::*;
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{DhcpMessageType, DhcpPacket, DhcpRepr, IpProtocol, Ipv4Packet, Ipv4Repr};

use crate::requests::*;
use crate::world::*;

fn source(stack: &Stack, destination: &str) -> Result<String, Errno> {
    stack.route(ip(destination)).map(|path| path.source.to_string())
}

#[test]
fn routes_need_a_gateway_on_the_link_and_go_with_their_address() {
    let mut world = World::new(1);
    let stack = world.stack(CLIENT);
    let default = |gateway| route(RTM_NEWROUTE as u32, "0.0.0.0", 0, gateway);
    assert_eq!(change(stack, &default("10.0.1.1")), Err(Errno::ENETUNREACH));
    assert_eq!([(); 2].map(|()| change(stack, &default("10.0.0.1"))), [Ok(()), Err(Errno::EEXIST)]);
    change(stack, &address(RTM_NEWADDR as u32, "10.0.1.2", 24)).unwrap();
    change(stack, &route(RTM_NEWROUTE as u32, "10.8.0.0", 16, "10.0.1.1")).unwrap();
    assert_eq!(["10.8.1.1", "10.9.1.1"].map(|to| source(stack, to).unwrap()), ["10.0.1.2", "10.0.0.2"]);
    assert!(proc::route(stack).contains("eth0\t00000000\t0100000A\t0003\t0\t0\t0\t00000000\t"));

    stack.take_netlink_news();
    change(stack, &address(RTM_DELADDR as u32, "10.0.0.2", 24)).unwrap();
    assert_eq!(source(stack, "10.9.1.1"), Err(Errno::ENETUNREACH));
    let groups: Vec<_> = stack.take_netlink_news().into_iter().map(|(group, _)| group).collect();
    assert_eq!(groups, [RTMGRP_IPV4_IFADDR, RTMGRP_IPV4_ROUTE, RTMGRP_IPV4_ROUTE]);
    change(stack, &link(false)).unwrap();
    assert_eq!(source(stack, "10.0.1.1"), Err(Errno::ENETUNREACH));
    change(stack, &link(true)).unwrap();
    assert_eq!(source(stack, "10.0.1.1").unwrap(), "10.0.1.2");
}

#[test]
fn an_address_is_deprecated_and_then_removed_unless_it_is_renewed() {
    let mut world = World::new(1);
    for address in ["fc00::1", "fc00::2"] {
        change(world.stack(CLIENT), &leased_address(address, 10, 20)).unwrap();
    }
    let mut after = |seconds, renewed: Option<&str>| {
        world.run(seconds);
        renewed.inspect(|address| change(world.stack(CLIENT), &leased_address(address, 10, 20)).unwrap());
        (source(world.stack(CLIENT), "fc00::9").ok(), world.stack(CLIENT).is_local(ip("fc00::1")))
    };
    assert_eq!(after(9.0, Some("fc00::2")), (Some("fc00::1".into()), true));
    assert_eq!(after(2.0, None), (Some("fc00::2".into()), true));
    assert_eq!(after(10.0, Some("fc00::2")), (Some("fc00::2".into()), false));
    assert_eq!(after(21.0, None), (None, false));
}

#[test]
fn the_preferred_router_serves_until_its_route_expires() {
    let mut world = World::new(1);
    for (gateway, preference, seconds) in [("fd00::7", 3, 20), ("fd00::8", 1, 10)] {
        change(world.stack(CLIENT), &default_route(gateway, preference, seconds)).unwrap();
    }
    let gateways = [9.0, 2.0, 10.0].map(|seconds| {
        world.run(seconds);
        let reply = ask(world.stack(CLIENT), &route(RTM_GETROUTE as u32, "fd09::1", 128, "::")).remove(0);
        reply
            .windows(16)
            .find(|bytes| bytes.starts_with(&[0xfd, 0, 0, 0]) && bytes[15] > 2)
            .map(|bytes| bytes[15])
    });
    assert_eq!(gateways, [Some(8), Some(7), None]);
}

#[test]
fn a_route_follows_its_next_hop_and_goes_with_it() {
    let mut world = World::new(1);
    let stack = world.stack(CLIENT);
    assert_eq!(change(stack, &default_route_by_next_hop()), Err(Errno::EINVAL));
    assert_eq!(change(stack, &next_hop(RTM_NEWNEXTHOP as u32, "10.0.1.1")), Err(Errno::ENETUNREACH));
    change(stack, &next_hop(RTM_NEWNEXTHOP as u32, "10.0.0.1")).unwrap();
    change(stack, &default_route_by_next_hop()).unwrap();
    change(stack, &next_hop(RTM_NEWNEXTHOP as u32, "10.0.0.7")).unwrap();
    assert!(proc::route(stack).contains("eth0\t00000000\t0700000A\t"));
    change(stack, &next_hop(RTM_DELNEXTHOP as u32, "10.0.0.7")).unwrap();
    assert_eq!(source(stack, "10.9.1.1"), Err(Errno::ENETUNREACH));
}

#[test]
fn the_routes_are_bounded_and_their_list_comes_in_pages() {
    let mut world = World::new(1);
    let add = |number| route(RTM_NEWROUTE as u32, &format!("10.1.{number}.0"), 24, "10.0.0.1");
    assert_eq!(
        (0..256).try_for_each(|number| change(world.stack(CLIENT), &add(number))),
        Err(Errno::ENOBUFS)
    );
    let datagrams = ask(world.stack(CLIENT), &dump(RTM_GETROUTE as u32));
    assert!(datagrams.iter().all(|datagram| datagram.len() <= 4096));
    assert_eq!(
        datagrams.iter().flat_map(|datagram| escrow_net::netlink::requests(datagram)).count(),
        256 + 1
    );
}

#[test]
fn ioctl_sets_an_address_and_its_mask() {
    let mut stack = Machine::new(1, 1).stack;
    let mut call = |request, value: &[u8]| {
        let mut data = InterfaceRequest { name: *b"eth0\0junk       ", value: [0; 24] };
        data.value[..value.len()].copy_from_slice(value);
        stack.interface_ioctl(request, &mut data).map(|()| data.value[4..8].to_vec())
    };
    assert_eq!(call(SIOCGIFADDR, &[]), Err(Errno::EADDRNOTAVAIL));
    call(SIOCSIFADDR, &[2, 0, 0, 0, 10, 0, 2, 15]).unwrap();
    assert_eq!(call(SIOCGIFNETMASK, &[]).unwrap(), [255, 0, 0, 0]);
    assert_eq!(call(SIOCSIFNETMASK, &[2, 0, 0, 0, 255, 0, 255, 0]), Err(Errno::EINVAL));
    call(SIOCSIFNETMASK, &[2, 0, 0, 0, 255, 255, 255, 0]).unwrap();
    assert_eq!(call(SIOCGIFBRDADDR, &[]).unwrap(), [10, 0, 2, 255]);
    assert_eq!(call(SIOCSIFFLAGS, &[1, 1]), Err(Errno::EOPNOTSUPP));
    call(SIOCSIFFLAGS, &[1, 0]).unwrap();
    assert_eq!(
        [source(&stack, "10.0.2.2"), source(&stack, "10.0.3.2")],
        [Ok("10.0.2.15".into()), Err(Errno::ENETUNREACH)]
    );
}

/// What a server says to a client's frame: 10.0.0.50/24, for 100 seconds.
pub fn dhcp_reply(frame: &[u8]) -> Option<Vec<u8>> {
    let packet = DhcpPacket::new_checked(frame.get(42..)?).ok()?;
    let (mut reply, server) = (DhcpRepr::parse(&packet).ok()?, Ipv4Addr::new(10, 0, 0, 1));
    let is_first = reply.message_type == DhcpMessageType::Discover;
    reply.message_type = if is_first { DhcpMessageType::Offer } else { DhcpMessageType::Ack };
    (reply.your_ip, reply.subnet_mask) = ([10, 0, 0, 50].into(), Some([255, 255, 255, 0].into()));
    (reply.server_identifier, reply.router, reply.lease_duration) = (Some(server), Some(server), Some(100));
    let (payload_len, next_header) = (8 + reply.buffer_len(), IpProtocol::Udp);
    let mut answer = [&frame[..14], &vec![0; 20 + payload_len]].concat();
    let header =
        Ipv4Repr { src_addr: server, dst_addr: Ipv4Addr::BROADCAST, next_header, payload_len, hop_limit: 1 };
    header.emit(&mut Ipv4Packet::new_unchecked(&mut answer[14..]), &ChecksumCapabilities::default());
    answer[34..40].copy_from_slice([67, 68, payload_len as u16].map(u16::to_be_bytes).as_flattened());
    reply.emit(&mut DhcpPacket::new_unchecked(&mut answer[42..])).unwrap();
    Some(answer)
}

#[test]
fn a_lease_lasts_as_long_as_its_server_answers() {
    let Machine { mut stack, input, output, .. } = Machine::new(1, 1);
    stack.start_dhcp(ETH0, 1).unwrap();
    for tenths in 0..5000 {
        stack.set_time(Duration::from_millis(tenths * 100));
        stack.poll();
        let replies =
            output.lock().unwrap().drain(..).filter_map(|frame| dhcp_reply(&frame)).collect::<Vec<_>>();
        input.lock().unwrap().extend(replies.into_iter().filter(|_| tenths < 3000));
        match tenths {
            10..3000 => assert_eq!(source(&stack, "10.9.9.9").unwrap(), "10.0.0.50"),
            4100.. => assert!(!stack.has_lease(ETH0) && source(&stack, "10.0.0.1").is_err()),
            _ => {}
        }
    }
}
