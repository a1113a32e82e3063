//! Network interfaces are in no transaction: a member can read them, and changes only those of a namespace
//! that its transaction made.

use escrow_guest_tests::inet::{self, V4};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;
use libtx::Flags;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    a_member_lists_interfaces_and_cannot_change_one,
    a_namespace_that_a_member_made_is_its_own_to_change,
    a_frame_is_live_or_unsupported
];

fn a_member_lists_interfaces_and_cannot_change_one() {
    committed(Flags::ERROR_UNSUPPORTED, || {
        let (socket, mut reply) = (sys!(SYS_socket, AF_NETLINK, SOCK_RAW, NETLINK_ROUTE), [0_i32; 256]);
        // With no flags, and `IFF_UP` to be changed.
        let mut ask = |kind: u16| {
            let request = [32, u32::from(kind) | (NLM_F_REQUEST as u32) << 16, 1, 0, 0, 1, 0, IFF_UP as u32];
            sys!(SYS_write, socket, &raw const request, size_of_val(&request));
            sys!(SYS_read, socket, &raw mut reply, size_of_val(&reply));
            reply
        };
        assert_eq!(ask(RTM_SETLINK)[4], -i32::from(Errno::ENOTXSUPPORT.0));
        let mut down = [u32::from_ne_bytes(*b"lo\0\0"), 0, 0, 0, 0, 0, 0, 0, 0, 0];
        assert_eq!(try_sys!(SYS_ioctl, socket, SIOCSIFFLAGS, &raw mut down), Err(Errno::ENOTXSUPPORT));
        assert_eq!(ask(RTM_GETLINK)[6] & IFF_UP, IFF_UP);
    });
}

fn a_namespace_that_a_member_made_is_its_own_to_change() {
    let server = inet::local(inet::listener(V4));
    let move_in = || {
        sys!(SYS_unshare, CLONE_NEWNET);
        inet::raise_loopback().unwrap();
        assert_eq!(inet::client(server), Err(Errno::ECONNREFUSED));
        inet::connection(V4);
    };
    aborted(PLAIN, move_in);
    inet::client(server).unwrap();
    committed(PLAIN, move_in);
    assert_eq!(inet::client(server), Err(Errno::ECONNREFUSED));
    committed(Flags::ERROR_UNSUPPORTED, || assert_eq!(inet::raise_loopback(), Err(Errno::ENOTXSUPPORT)));
}

fn a_frame_is_live_or_unsupported() {
    const PROTOCOL: u32 = 0x88b5_u16.to_be() as u32;
    let (fd, to) = (
        sys!(SYS_socket, AF_PACKET, SOCK_DGRAM, PROTOCOL),
        [AF_PACKET as u32 | PROTOCOL << 16, 1, 6 << 24, 0, 0],
    );
    let send = || try_sys!(SYS_sendto, fd, c"frame", 5, 0, &to, 20);
    committed(Flags::ERROR_UNSUPPORTED, || assert_eq!(send(), Err(Errno::ENOTXSUPPORT)));
    assert!(!is_readable(fd as i32));
    aborted(Flags::LIVE_CONNECTIONS, || assert_eq!(send(), Ok(5)));
    assert!(is_readable(fd as i32));
}
