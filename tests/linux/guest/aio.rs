//! Linux's asynchronous I/O.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::thread;

use escrow_guest_tests::events::{counter, take_count};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    requests_complete_with_their_data_and_results,
    a_bad_request_ends_the_batch,
    a_full_ring_refuses_until_events_are_taken,
    a_waiting_thread_gets_what_another_submits,
];

const READ: u64 = 0;
const WRITE: u64 = 1;
const SYNC: u64 = 2;

fn ring() -> u64 {
    let mut ring = 0u64;
    sys!(SYS_io_setup, 8, &raw mut ring);
    ring
}

fn file() -> File {
    File::options().read(true).write(true).create_new(true).open("file").unwrap()
}

/// `struct iocb`, whose data is its offset.
fn request(operation: u64, file: &File, bytes: *const [u8], offset: u64) -> [u64; 8] {
    let address = if bytes.is_empty() { 0 } else { bytes.expose_provenance() as u64 };
    [offset, 0, operation | (file.as_raw_fd() as u64) << 32, address, bytes.len() as u64, offset, 0, 0]
}

fn submit<const N: usize>(ring: u64, requests: &[[u64; 8]; N]) -> Result<usize, Errno> {
    try_sys!(SYS_io_submit, ring, N, &requests.each_ref())
}

/// The data and the result of each.
fn events(ring: u64, count: usize) -> Vec<[u64; 2]> {
    let mut events = vec![[0u64; 4]; count];
    assert_eq!(sys!(SYS_io_getevents, ring, count, count, events.as_mut_ptr(), 0), count);
    events.iter().map(|event| [event[0], event[2]]).collect()
}

fn requests_complete_with_their_data_and_results() {
    let (ring, file, counter, mut buffer) = (ring(), file(), counter(0), [0u8; 8]);
    let mut read = request(READ, &file, &raw mut buffer, 3);
    read[7] = 1 | (counter as u64) << 32;
    assert_eq!(submit(ring, &[request(WRITE, &file, b"text", 2), read]), Ok(2));
    assert_eq!((events(ring, 2), take_count(counter)), (vec![[2, 4], [3, 3]], Ok(1)));
    assert_eq!((&buffer[..3], &fs::read("file").unwrap()[..]), (&b"ext"[..], &b"\0\0text"[..]));
    submit(ring, &[request(SYNC, &file, b"", 0)]).unwrap();
    assert_eq!(events(ring, 1), [[0, 0]]);
    assert_eq!(sys!(SYS_io_getevents, ring, 1, 1, buffer.as_mut_ptr(), &[0u64, 1000]), 0);
    sys!(SYS_io_destroy, ring);
    assert_eq!(try_sys!(SYS_io_destroy, ring), Err(Errno::EINVAL));
}

fn a_bad_request_ends_the_batch() {
    let (ring, file) = (ring(), file());
    let [good, bad] = [WRITE, 99].map(|operation| request(operation, &file, b"x", 0));
    assert_eq!([submit(ring, &[good, bad, good]), submit(ring, &[bad])], [Ok(1), Err(Errno::EINVAL)]);
    assert_eq!(submit(ring, &[request(WRITE, &File::open("file").unwrap(), b"x", 0)]), Err(Errno::EBADF));
    // A ring that claims to reach past the end of the addresses.
    let top = sys!(
        SYS_mmap,
        0x7fff_ffff_e000u64,
        4096,
        PROT_READ | PROT_WRITE,
        MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE,
        -1,
        0
    );
    // SAFETY: the page has just been mapped.
    unsafe { (top as *mut [u32; 5]).write([(top >> 12) as u32, 1 << 20, 0, 0, 0xa10a_10a1]) };
    assert_eq!(try_sys!(SYS_io_destroy, top), Err(Errno::EINVAL));
    assert_eq!(submit(ring + 32, &[good]), Err(Errno::EINVAL));
}

fn a_full_ring_refuses_until_events_are_taken() {
    let (ring, file) = (ring(), file());
    let write = |offset| submit(ring, &[request(WRITE, &file, b"x", offset)]);
    let room = (0..).take_while(|&offset| write(offset).is_ok()).count() as u64;
    assert_eq!((write(room), file.metadata().unwrap().len()), (Err(Errno::EAGAIN), room));
    assert_eq!(events(ring, room as usize), (0..room).map(|offset| [offset, 1]).collect::<Vec<_>>());
    assert_eq!([write(0), write(1)], [Ok(1); 2]);
    assert_eq!(events(ring, 2), [[0, 1], [1, 1]]);
}

fn a_waiting_thread_gets_what_another_submits() {
    let (ring, file) = (ring(), file());
    let waiter = thread::spawn(move || events(ring, 50));
    for offset in 0..50 {
        thread::yield_now();
        submit(ring, &[request(WRITE, &file, b"x", offset)]).unwrap();
    }
    assert_eq!(waiter.join().unwrap()[49], [49, 1]);
}
