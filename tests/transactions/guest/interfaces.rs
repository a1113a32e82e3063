//! Network interfaces are in no transaction: a member can read them, and cannot change them.

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;
use libtx::Flags;

use crate::support::*;

pub const TESTS: &[Test] = tests![a_member_lists_interfaces_and_cannot_change_one];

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
