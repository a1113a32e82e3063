//! The options of levels `SOL_IP`, `SOL_IPV6` and `SOL_TCP` that hold a number.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::ops::RangeInclusive;

use escrow_abi::Errno;
use escrow_net::Marks;
use linux_raw_sys::net::{self, SOL_IP, SOL_IPV6, SOL_TCP};

use crate::Result;
use crate::net::sockopt::{decode, encode};
use crate::net::{Sock, SocketCall};

/// Each is the index of its row in [`ROWS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opt {
    Ttl,
    FreeBind,
    RecvErr,
    PktInfo,
    RecvTtl,
    HopLimit,
    V6Only,
    RecvErr6,
    PktInfo6,
    RecvHopLimit,
    NoDelay,
    KeepIdle,
    KeepInterval,
    KeepCount,
    UserTimeout,
    Cork,
    QuickAck,
    Tos,
    TrafficClass,
    MulticastHops,
    MulticastInterface,
}

/// The level, the name, the default, and the values that it takes. A switch takes any.
struct Row(u32, u32, i32, Option<RangeInclusive<i32>>);

/// A switch that reads as on, and that no program has set.
const UNSET: i32 = 2;
/// These bits of a TCP packet's class are for signalling congestion, and not for a program to set.
const ECN_BITS: i32 = 3;

const ROWS: [Row; 23] = [
    Row(SOL_IP, net::IP_TTL, 64, Some(1..=255)),
    Row(SOL_IP, net::IP_FREEBIND, 0, None),
    Row(SOL_IP, net::IP_RECVERR, 0, None),
    Row(SOL_IP, net::IP_PKTINFO, 0, None),
    Row(SOL_IP, net::IP_RECVTTL, 0, None),
    Row(SOL_IPV6, net::IPV6_UNICAST_HOPS, 64, Some(0..=255)),
    Row(SOL_IPV6, net::IPV6_V6ONLY, 0, None),
    Row(SOL_IPV6, net::IPV6_RECVERR, 0, None),
    Row(SOL_IPV6, net::IPV6_RECVPKTINFO, 0, None),
    Row(SOL_IPV6, net::IPV6_RECVHOPLIMIT, 0, None),
    // These matter only to a connection that leaves the machine.
    Row(SOL_TCP, net::TCP_NODELAY, 0, None),
    Row(SOL_TCP, net::TCP_KEEPIDLE, 7200, Some(1..=32767)),
    Row(SOL_TCP, net::TCP_KEEPINTVL, 75, Some(1..=32767)),
    Row(SOL_TCP, net::TCP_KEEPCNT, 9, Some(1..=127)),
    Row(SOL_TCP, net::TCP_USER_TIMEOUT, 0, Some(0..=i32::MAX)),
    Row(SOL_TCP, net::TCP_CORK, 0, None),
    Row(SOL_TCP, net::TCP_QUICKACK, UNSET, None),
    Row(SOL_IP, net::IP_TOS, 0, Some(0..=255)),
    Row(SOL_IPV6, net::IPV6_TCLASS, 0, Some(0..=255)),
    Row(SOL_IPV6, net::IPV6_MULTICAST_HOPS, 1, Some(0..=255)),
    Row(SOL_IPV6, net::IPV6_MULTICAST_IF, 0, Some(0..=i32::MAX)),
    // What is sent to a group never comes back.
    Row(SOL_IPV6, net::IPV6_MULTICAST_LOOP, 0, Some(0..=0)),
    // No datagram is delivered with IP options, so there are never any to report.
    Row(SOL_IP, net::IP_RETOPTS, 0, None),
];

#[derive(Clone, Copy)]
pub struct InetOptions([i32; ROWS.len()]);

impl Default for InetOptions {
    fn default() -> Self {
        const DEFAULTS: InetOptions = {
            let (mut values, mut index) = ([0; ROWS.len()], 0);
            while index < ROWS.len() {
                (values[index], index) = (ROWS[index].2, index + 1);
            }
            InetOptions(values)
        };
        DEFAULTS
    }
}

impl InetOptions {
    pub fn get(&self, option: Opt) -> i32 {
        self.0[option as usize]
    }

    pub fn is_on(&self, option: Opt) -> bool {
        self.get(option) != 0
    }

    pub fn is_v6_only(&self) -> bool {
        self.is_on(Opt::V6Only)
    }

    pub fn marks(&self, destination: IpAddr) -> Marks {
        let options = match destination {
            IpAddr::V4(_) => [Opt::Ttl, Opt::Tos],
            IpAddr::V6(group) if group.is_multicast() => [Opt::MulticastHops, Opt::TrafficClass],
            IpAddr::V6(_) => [Opt::HopLimit, Opt::TrafficClass],
        };
        let [hop_limit, traffic_class] = options.map(|option| self.get(option) as u8);
        Marks { hop_limit, traffic_class }
    }
}

fn find(sock: &Sock, level: u32, name: u32) -> Result<usize> {
    let applies = match level {
        SOL_IPV6 => sock.family == net::AF_INET6,
        SOL_TCP => sock.kind == net::SOCK_STREAM,
        _ => true,
    };
    ROWS.iter().position(|row| applies && (row.0, row.1) == (level, name)).ok_or(Errno::ENOPROTOOPT)
}

pub fn get(call: &SocketCall<'_>, level: u32, name: u32) -> Result<Vec<u8>> {
    // None are ever set or kept.
    if (level, name) == (SOL_IP, net::IP_OPTIONS) {
        return Ok(Vec::new());
    } else if call.ops.sock().family == net::AF_INET
        && ![net::SOL_SOCKET, SOL_IP, call.ops.protocol()].contains(&level)
    {
        return Err(Errno::EOPNOTSUPP);
    }
    let index = find(call.ops.sock(), level, name)?;
    let number = call.read(&call.ops.sock().options)?.inet.0[index];
    Ok(encode(if ROWS[index].3.is_none() { (number != 0).into() } else { number }))
}

pub fn set(call: &SocketCall<'_>, level: u32, name: u32, value: &[u8], is_bound: bool) -> Result<()> {
    let index = find(call.ops.sock(), level, name)?;
    let number: i32 = match value {
        [byte] if level == SOL_IP => (*byte).into(),
        _ => decode(value)?,
    };
    let number = match &ROWS[index] {
        _ if is_bound && index == Opt::V6Only as usize => return Err(Errno::EINVAL),
        Row(.., None) => (number != 0).into(),
        Row(.., Some(range)) if range.contains(&number) => number,
        Row(SOL_IP | SOL_IPV6, _, default, _) if number == -1 => *default,
        _ => return Err(Errno::EINVAL),
    };
    let is_class = [Opt::Tos as usize, Opt::TrafficClass as usize].contains(&index);
    let number =
        if is_class && call.ops.sock().kind == net::SOCK_STREAM { number & !ECN_BITS } else { number };
    call.set(&call.ops.sock().options, |options| options.inet.0[index] = number)
}
