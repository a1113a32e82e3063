//! The files of `/proc/net` that describe interfaces and routes, in Linux's forms.

use alloc::format;
use alloc::string::String;
use core::net::IpAddr;

use crate::Stack;
use crate::interface::{Counters, Interface};
use crate::route::is_link_local;

const DEV_HEADING: &str = "\
Inter-|   Receive                                                |  Transmit
 face |bytes    packets errs drop fifo frame compressed multicast|bytes    packets errs drop fifo colls carrier compressed
";
const ROUTE_HEADING: &str =
    "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\t\tMTU\tWindow\tIRTT";
// A route's flags.
const UP: u32 = 1;
const GATEWAY: u32 = 2;
const HOST: u32 = 4;

pub fn dev(stack: &Stack) -> String {
    let counts =
        |own: &Counters| format!("{:8} {:7}    0 {:4}    0     0", own.bytes, own.packets, own.dropped);
    let line = |Interface { name, received, sent, .. }: &Interface| {
        format!("{name:>6}:{}          0         0 {}       0          0\n", counts(received), counts(sent))
    };
    stack.ip.interfaces.iter().map(line).fold(DEV_HEADING.into(), |text, line| text + &line)
}

pub fn route(stack: &Stack) -> String {
    let number = |address| match address {
        Some(IpAddr::V4(address)) => u32::from_ne_bytes(address.octets()),
        _ => 0,
    };
    let mut text = format!("{ROUTE_HEADING:127}\n");
    for route in stack.ip.sorted_routes().iter().filter(|route| route.destination.address.is_ipv4()) {
        let (name, network) =
            (stack.ip.interface(route.interface).map_or("*", |own| &own.name), route.destination);
        let [destination, gateway, mask] =
            [Some(network.address), route.gateway, Some(network.mask().into())].map(number);
        let flags =
            UP | route.gateway.map_or(0, |_| GATEWAY) | if network.prefix_len == 32 { HOST } else { 0 };
        let line = format!(
            "{name}\t{destination:08X}\t{gateway:08X}\t{flags:04X}\t0\t0\t{}\t{mask:08X}\t0\t0\t0",
            route.metric
        );
        text += &format!("{line:127}\n");
    }
    text
}

pub fn if_inet6(stack: &Stack) -> String {
    let mut text = String::new();
    for Interface { index, name, addresses, .. } in &stack.ip.interfaces {
        for own in addresses {
            let IpAddr::V6(address) = own.address else { continue };
            let scope = u8::from(address.is_loopback()) << 4 | u8::from(is_link_local(own.address)) << 5;
            text += &format!(
                "{:032x} {index:02x} {:02x} {scope:02x} 80 {name:>8}\n",
                address.to_bits(),
                own.prefix_len
            );
        }
    }
    text
}
