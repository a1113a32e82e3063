//! Netlink requests, as `ip` writes them.

use std::net::IpAddr;

use escrow_abi::Errno;
use escrow_net::{Stack, netlink};
use linux_raw_sys::netlink::rtattr_type_t::*;
use linux_raw_sys::netlink::*;

pub const ETH0: u32 = 2;

fn message(kind: u32, flags: u32, fixed: &[u8], attributes: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut body = fixed.to_vec();
    for (kind, value) in attributes {
        body.extend(((4 + value.len() as u32) | (kind << 16)).to_le_bytes());
        body.extend(value);
    }
    let header = [16 + body.len() as u32, kind | (flags | NLM_F_REQUEST) << 16, 7, 0];
    [header.map(u32::to_le_bytes).as_flattened(), &body].concat()
}

/// Its family and its bytes.
fn encode(address: &str) -> (u8, Vec<u8>) {
    match address.parse().unwrap() {
        IpAddr::V4(address) => (2, address.octets().into()),
        IpAddr::V6(address) => (10, address.octets().into()),
    }
}

pub fn link(is_up: bool) -> Vec<u8> {
    message(
        RTM_NEWLINK as u32,
        NLM_F_ACK,
        [0, ETH0, is_up.into(), 1].map(u32::to_le_bytes).as_flattened(),
        &[],
    )
}

pub fn address(kind: u32, address: &str, prefix_len: u8) -> Vec<u8> {
    let (family, bytes) = encode(address);
    message(kind, NLM_F_ACK, &[family, prefix_len, 0, 0, ETH0 as u8, 0, 0, 0], &[(IFA_LOCAL as u32, bytes)])
}

/// As a DHCP client adds or renews it.
pub fn leased_address(address: &str, preferred: u32, valid: u32) -> Vec<u8> {
    let ((family, bytes), times) = (encode(address), [preferred, valid, 0, 0].map(u32::to_le_bytes).concat());
    let attributes = [
        (IFA_LOCAL as u32, bytes),
        (IFA_CACHEINFO as u32, times),
        (IFA_RT_PRIORITY as u32, 1024_u32.to_le_bytes().into()),
    ];
    message(
        RTM_NEWADDR as u32,
        NLM_F_ACK | NLM_F_REPLACE,
        &[family, 24, 0, 0, ETH0 as u8, 0, 0, 0],
        &attributes,
    )
}

/// As a router advertises it.
pub fn default_route(gateway: &str, preference: u8, seconds: u32) -> Vec<u8> {
    let attributes = [
        (RTA_GATEWAY as u32, encode(gateway).1),
        (RTA_EXPIRES as u32, seconds.to_le_bytes().into()),
        (RTA_PREF as u32, vec![preference]),
    ];
    message(
        RTM_NEWROUTE as u32,
        NLM_F_ACK | NLM_F_APPEND,
        &[10, 0, 0, 0, 254, 9, 0, 1, 0, 0, 0, 0],
        &attributes,
    )
}

/// The one whose id is 5.
pub fn next_hop(kind: u32, gateway: &str) -> Vec<u8> {
    let (family, bytes) = encode(gateway);
    let attributes = [(1, 5_u32.to_le_bytes().into()), (5, ETH0.to_le_bytes().into()), (6, bytes)];
    message(kind, NLM_F_ACK | NLM_F_REPLACE, &[family, 0, 0, 0, 0, 0, 0, 0], &attributes)
}

pub fn default_route_by_next_hop() -> Vec<u8> {
    let attributes = [(RTA_NH_ID as u32, 5_u32.to_le_bytes().into())];
    message(RTM_NEWROUTE as u32, NLM_F_ACK, &[2, 0, 0, 0, 254, 3, 0, 1, 0, 0, 0, 0], &attributes)
}

pub fn route(kind: u32, network: &str, prefix_len: u8, gateway: &str) -> Vec<u8> {
    let (family, bytes) = encode(network);
    let attributes = [(RTA_DST as u32, bytes), (RTA_GATEWAY as u32, encode(gateway).1)];
    message(kind, NLM_F_ACK, &[family, prefix_len, 0, 0, 254, 3, 0, 1, 0, 0, 0, 0], &attributes)
}

pub fn dump(kind: u32) -> Vec<u8> {
    message(kind, NLM_F_DUMP, &[0; 4], &[])
}

pub fn ask(stack: &mut Stack, datagram: &[u8]) -> Vec<Vec<u8>> {
    netlink::requests(datagram).flat_map(|request| stack.answer_netlink(&request, 1)).collect()
}

pub fn change(stack: &mut Stack, request: &[u8]) -> Result<(), Errno> {
    match i32::from_le_bytes(ask(stack, request)[0][16..20].try_into().unwrap()) {
        0 => Ok(()),
        code => Err(Errno(-code as u16)),
    }
}
