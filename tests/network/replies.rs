//! The example `counter` under power cuts. `ESCROW_CUTS` sets their number, and `ESCROW_SEED` their moments.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;
use std::{env, thread};

use escrow_tests::{Disk, guest_program};
use nix::sys::signal::{Signal, kill};

use crate::free_address;

/// For each cut, how many updates a client was told of that the disk does not have.
fn losses(option: &str) -> impl Iterator<Item = u64> {
    let seed = env::var("ESCROW_SEED").map_or(1, |text| text.parse().unwrap());
    println!("ESCROW_SEED={seed}");
    let (disk, mut rng, (address, holder)) = (Disk::debian(), fastrand::Rng::with_seed(seed), free_address());
    disk.run().shell("echo 0 >/srv/count").succeeds();
    let script = format!("exec /run/programs/counter /srv/count 7 {option}");
    std::iter::repeat_with(move || {
        let _held = &holder;
        let run = disk
            .run()
            .program(&guest_program("examples/counter"))
            .option("--publish", format!("{address}:7"));
        let guest = run.start_shell(&script);
        let qemu = guest.qemu();
        let mut client = TcpStream::connect(&address).unwrap();
        client.write_all(&[0; 200]).unwrap();
        let mut replies = BufReader::new(client).lines().map_while(Result::ok);
        let before_cut = replies.nth(rng.usize(..5)).unwrap();
        thread::sleep(Duration::from_micros(if rng.bool() { 0 } else { rng.u64(..20_000) }));
        kill(qemu, Signal::SIGKILL).unwrap();
        let told: u64 = replies.last().unwrap_or(before_cut).parse().unwrap();
        guest.finish().exits(125);
        let stored: u64 = disk.run().command(["cat", "/srv/count"]).succeeds().trim().parse().unwrap();
        told.saturating_sub(stored)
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
