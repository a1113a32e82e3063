//! Block devices, which transactions can read and cannot change.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;

use escrow_guest_tests::loop_device::{LOOP_CLR_FD, attach, open_to_change};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, tests, try_sys};
use libc::SYS_ioctl;
use libtx::{Cause, Flags, raw};

use crate::support::{PLAIN, aborted, await_abort, committed, errno, last_cause};

pub const TESTS: &[Test] = tests![
    a_change_to_a_device_is_unsupported,
    a_device_shows_what_is_committed_and_its_offset_rolls_back,
    a_loop_device_aborts_a_transaction_in_its_way_and_never_waits,
    a_mounted_device_cannot_be_written,
];

fn device() -> File {
    fs::write("image", [1; 4096]).unwrap();
    attach("image", 0).0
}

fn a_change_to_a_device_is_unsupported() {
    let device = device();
    committed(Flags::ERROR_UNSUPPORTED, || {
        assert_eq!(errno(device.write_at(&[2], 0)), Some(Errno::ENOTXSUPPORT));
        assert_eq!(try_sys!(SYS_ioctl, &device, LOOP_CLR_FD), Err(Errno::ENOTXSUPPORT));
    });
    assert_eq!(fs::read("image").unwrap(), [1; 4096]);
}

fn a_device_shows_what_is_committed_and_its_offset_rolls_back() {
    let mut device = device();
    let next = |mut device: &File| {
        let mut byte = [0];
        device.read_exact(&mut byte).map(|()| byte[0]).unwrap()
    };
    let change = || {
        open_to_change("image").write_all_at(&[2; 9], 0).unwrap();
        assert_eq!(next(&device), 1);
    };
    aborted(PLAIN, change);
    committed(PLAIN, change);
    assert_eq!((next(&device), device.stream_position().unwrap()), (2, 2));
}

/// A plain write by the same outsider would wait, since the transaction is older.
fn a_loop_device_aborts_a_transaction_in_its_way_and_never_waits() {
    let device: &'static File = Box::leak(Box::new(device()));
    let outsider = Outsider::start();
    if raw::xbegin(Flags::NO_AUTO_RETRY).is_ok() {
        fs::read("image").unwrap();
        outsider.begin(move || device.write_all_at(&[2], 0).unwrap());
        await_abort();
    }
    outsider.finish();
    assert_eq!((last_cause(), fs::read("image").unwrap()[0]), (Cause::Conflict, 2));
}

fn a_mounted_device_cannot_be_written() {
    let (disk, mut sector) = (open_to_change("/dev/vda"), [0; 512]);
    disk.read_exact_at(&mut sector, 0).unwrap();
    assert_eq!(errno(disk.write_at(&sector, 0)), Some(Errno::EBUSY));
}
