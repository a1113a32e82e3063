//! The example `counter` under power cuts. `ESCROW_CUTS` sets their number, and `ESCROW_SEED` their moments.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixListener;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs, thread};

use escrow_host::program::qemu_option;
use escrow_host::{fsck, nbd};
use escrow_tests::{Disk, Run, guest_program};
use fastrand::Rng;
use nix::sys::signal::{Signal, kill};

use crate::{cached_disk, free_address};

/// The image has no `mount`.
const MOUNT: &str = "perl -e '@names = qw(/dev/vdb /mnt ext4); syscall(165, @names, 0, 0) and die $!'";
/// More than recovering and mounting the disk take, so that the server has begun.
const FIRST_FLUSH: u32 = 8;
/// From the stall of the disk to the cut. A reply that does not wait for the disk has this long to get out.
const LAST_MOMENT: Duration = Duration::from_millis(50);

/// The replies that a client has when the power fails.
fn replies_until_a_cut(disk: &Disk, option: &str, rng: &mut Rng) -> Vec<u64> {
    let ((address, _holder), dir) = (free_address(), tempfile::tempdir().unwrap());
    let (socket, (stalled, stall)) = (dir.path().join("disk"), mpsc::channel());
    let (listener, image) = (UnixListener::bind(&socket).unwrap(), disk.path().to_owned());
    let (flushes, luck) = (FIRST_FLUSH + rng.u32(..16), rng.fork());
    let server = thread::spawn(move || cached_disk::serve(&listener, &image, flushes, luck, stalled));

    let drive = qemu_option(format!("if=none,id=cached,driver=raw,{}", nbd::DRIVE_OPTIONS), &socket);
    let words: [OsString; 4] =
        ["-drive".into(), drive, "-device".into(), "virtio-blk-pci,drive=cached".into()];
    let run = words.iter().fold(Run::snapshot(), |run, word| run.option("--qemu-arg", word));
    let run = run.program(&guest_program("examples/counter")).option("--publish", format!("{address}:7"));
    let guest = run.start_shell(&format!("{MOUNT} && exec /run/programs/counter /mnt/count 7 {option}"));
    let (qemu, mut client) = (guest.qemu(), TcpStream::connect(&address).unwrap());
    client.write_all(&[0; 200]).unwrap();
    // It reads meanwhile, since a reset drops what is unread.
    let replies = thread::spawn(move || {
        BufReader::new(client).lines().map_while(Result::ok).map(|line| line.parse().unwrap()).collect()
    });
    stall.recv().unwrap();
    thread::sleep(LAST_MOMENT);
    kill(qemu, Signal::SIGKILL).unwrap();
    guest.finish().exits(125);
    server.join().unwrap();
    replies.join().unwrap()
}

/// As e2fsprogs finds it, on a copy. Escrow recovers the disk itself at its next boot.
fn stored_count(disk: &Disk) -> u64 {
    let copy = disk.unpacked();
    assert_eq!(fsck::replay_journal(copy.path()).unwrap(), None);
    copy.debugfs_as_it_lies("cat count").trim().parse().unwrap()
}

/// For each cut, how many updates a client was told of that the disk does not have.
fn losses(option: &str) -> impl Iterator<Item = u64> {
    let seed = env::var("ESCROW_SEED").map_or(1, |text| text.parse().unwrap());
    println!("ESCROW_SEED={seed}");
    let (files, mut rng, mut stored) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed), 0);
    fs::write(files.path().join("count"), "0").unwrap();
    let disk = Disk::empty(&format!("-t ext4 -d {}", files.path().display()), "16M");
    std::iter::repeat_with(move || {
        let replies = replies_until_a_cut(&disk, option, &mut rng);
        assert_eq!(replies.first(), Some(&(stored + 1)), "the count goes on from what was stored");
        stored = stored_count(&disk);
        replies[replies.len() - 1].saturating_sub(stored)
    })
}

#[test]
fn no_client_holds_a_reply_for_an_update_that_was_lost() {
    let cuts = env::var("ESCROW_CUTS").map_or(5, |text| text.parse().unwrap());
    assert_eq!(losses("").take(cuts).sum::<u64>(), 0);
}

#[test]
fn control_a_server_that_replies_first_loses_one() {
    assert!(losses("--reply-first").take(100).any(|lost| lost > 0));
}
