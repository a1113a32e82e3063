//! Network interfaces, through route netlink and `ioctl`. The guest has only `lo`.

use std::ffi::CStr;
use std::net::{Ipv4Addr, TcpListener, ToSocketAddrs};
use std::{fs, ptr};

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, inet, sockets, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    the_c_library_finds_loopback,
    ioctl_describes_loopback,
    root_adds_an_address_and_listeners_hear_of_it,
    each_netlink_socket_has_a_port_of_its_own,
    a_listener_is_told_its_groups,
    generic_netlink_knows_its_controller
];

/// Each interface's name, with the family of an address of its.
fn addresses() -> Vec<(String, i32)> {
    let (mut first, mut all) = (ptr::null_mut(), Vec::new());
    // SAFETY: the list is read only until it is freed, and each entry has a name.
    unsafe {
        assert_eq!(getifaddrs(&mut first), 0);
        for entry in std::iter::successors(first.as_ref(), |entry| entry.ifa_next.as_ref()) {
            let name = CStr::from_ptr(entry.ifa_name).to_string_lossy();
            all.extend(entry.ifa_addr.as_ref().map(|address| (name.into(), address.sa_family.into())));
        }
        freeifaddrs(first);
    }
    all
}

fn the_c_library_finds_loopback() {
    assert_eq!(addresses(), [AF_PACKET, AF_INET, AF_INET6].map(|family| ("lo".into(), family)));
    assert!(("127.0.0.1", 80).to_socket_addrs().is_ok());
    let line = "00000000000000000000000000000001 01 80 10 80       lo\n";
    assert_eq!(fs::read_to_string("/proc/net/if_inet6").unwrap(), line);
}

fn ioctl_describes_loopback() {
    let socket = sys!(SYS_socket, AF_INET, SOCK_DGRAM, 0);
    let ask = |request: c_ulong, name: &[u8; 4]| {
        let mut data = [u32::from_ne_bytes(*name), 0, 0, 0, 0, 0, 0, 0, 0, 0];
        try_sys!(SYS_ioctl, socket, request, &raw mut data).map(|_| [data[4], data[5].to_be()])
    };
    assert_eq!(ask(SIOCGIFINDEX, b"lo\0\0"), Ok([1, 0]));
    assert_eq!(ask(SIOCGIFFLAGS, b"lo\0\0"), Ok([(IFF_UP | IFF_LOOPBACK | IFF_RUNNING) as u32, 0]));
    assert_eq!(ask(SIOCGIFNETMASK, b"lo\0\0"), Ok([AF_INET as u32, 0xff00_0000]));
    assert_eq!(ask(SIOCGIFMTU, b"no\0\0"), Err(Errno::ENODEV));
    let mut entries = [[0_u32; 10]; 2];
    let mut list = [size_of_val(&entries), entries.as_mut_ptr() as usize];
    sys!(SYS_ioctl, socket, SIOCGIFCONF, &raw mut list);
    assert_eq!((list[0], entries[0][5].to_be()), (40, Ipv4Addr::LOCALHOST.to_bits()));
}

fn netlink(port: u32, groups: i32) -> Result<usize, Errno> {
    let (socket, address) =
        (sys!(SYS_socket, AF_NETLINK, SOCK_RAW, NETLINK_ROUTE), [AF_NETLINK as u32, port, groups as u32]);
    try_sys!(SYS_bind, socket, &raw const address, 12).map(|_| socket)
}

/// The next message's type, and the first word of its body.
fn receive(socket: usize) -> (u16, i32) {
    let mut message = [0_i32; 64];
    sys!(SYS_read, socket, &raw mut message, size_of_val(&message));
    (message[1] as u16, message[4])
}

fn root_adds_an_address_and_listeners_hear_of_it() {
    const ADDRESS: [u8; 4] = [10, 9, 8, 7];
    let change = |kind: u16| {
        let (socket, flags) = (netlink(0, 0).unwrap(), (NLM_F_REQUEST | NLM_F_ACK) as u32);
        let (info, attribute) = (AF_INET as u32 | 32 << 8, 8 | u32::from(IFA_LOCAL) << 16);
        let request =
            [32, u32::from(kind) | flags << 16, 1, 0, info, 1, attribute, u32::from_ne_bytes(ADDRESS)];
        sys!(SYS_write, socket, &raw const request, size_of_val(&request));
        -receive(socket).1
    };
    let (listener, can_bind) =
        (netlink(0, RTMGRP_IPV4_IFADDR).unwrap(), || TcpListener::bind((Ipv4Addr::from(ADDRESS), 0)).is_ok());
    let user = fork(|| {
        sys!(SYS_setuid, 1);
        assert_eq!(change(RTM_NEWADDR), EPERM);
    });
    user.succeeds();
    assert_eq!((change(RTM_NEWADDR), change(RTM_NEWADDR), can_bind()), (0, EEXIST, true));
    assert_eq!((change(RTM_DELADDR), change(RTM_DELADDR), can_bind()), (0, EADDRNOTAVAIL, false));
    assert_eq!([receive(listener).0, receive(listener).0], [RTM_NEWADDR, RTM_DELADDR]);
}

fn each_netlink_socket_has_a_port_of_its_own() {
    let (first, pid) = (netlink(0, 0).unwrap(), std::process::id());
    assert_eq!(netlink(pid, 0), Err(Errno::EADDRINUSE));
    netlink(0, 0).unwrap();
    sys!(SYS_close, first);
    netlink(pid, 0).unwrap();
}

fn a_listener_is_told_its_groups() {
    sys!(SYS_unshare, CLONE_NEWNET);
    let listener = netlink(0, RTMGRP_IPV4_IFADDR).unwrap() as i32;
    inet::set(listener, SOL_NETLINK, NETLINK_PKTINFO, 1).and(inet::raise_loopback()).unwrap();
    assert_eq!(sockets::receive_control(listener, 2).unwrap().1, [RTNLGRP_IPV4_IFADDR as i32]);
    let mut len = 0;
    sys!(SYS_getsockopt, listener, SOL_NETLINK, NETLINK_LIST_MEMBERSHIPS, 0, &raw mut len);
    assert!(len >= 4 && inet::get(listener, SOL_NETLINK, NETLINK_LIST_MEMBERSHIPS) == Ok(RTMGRP_IPV4_IFADDR));
}

fn generic_netlink_knows_its_controller() {
    let socket = sys!(SYS_socket, AF_NETLINK, SOCK_RAW, NETLINK_GENERIC);
    let ask = |name: &[u8; 8]| {
        let header = [
            32,
            GENL_ID_CTRL | NLM_F_REQUEST << 16,
            1,
            0,
            CTRL_CMD_GETFAMILY,
            11 | CTRL_ATTR_FAMILY_NAME << 16,
        ];
        sys!(SYS_write, socket, &[header.map(i32::to_ne_bytes).as_flattened(), name].concat()[..], 32);
        receive(socket)
    };
    assert_eq!(ask(b"nlctrl\0\0"), (GENL_ID_CTRL as u16, CTRL_CMD_NEWFAMILY | 2 << 8));
    assert_eq!(ask(b"nosuch\0\0"), (NLMSG_ERROR as u16, -ENOENT));
}
