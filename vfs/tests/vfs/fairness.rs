//! Queues, turns and allowances: nobody who waits is passed over for good.

use std::sync::Barrier;
use std::thread;

use escrow_abi::tx::Cause;
use escrow_sync::machine;

use crate::support::{Process, System, until};

const MILLISECOND: u64 = 1_000_000;

fn with_files() -> System {
    let system = System::tmpfs();
    for path in ["/file", "/other"] {
        system.process().put(path, "old").and_then(|_| system.process().chmod(path, 0o666)).unwrap();
    }
    system
}

/// Runs `meanwhile` while a writer, which can abort nobody, waits for the reader that it is given.
fn with_a_waiting_writer<R>(system: &System, meanwhile: impl FnOnce(Process<'_>) -> R) -> R {
    let (mut reader, mut writer) = (system.process(), system.process());
    writer.party.nice = 1;
    reader.begin();
    reader.get("/file").unwrap();
    thread::scope(|threads| {
        threads.spawn(|| writer.put("/file", "new").unwrap());
        until(|| system.is_waiting(writer.party.pid));
        meanwhile(reader)
    })
}

#[test]
fn a_new_reader_goes_behind_a_waiting_writer() {
    let system = with_files();
    system.vfs.domain.set_hold_bound(u64::MAX);
    let seen = with_a_waiting_writer(&system, |mut first| {
        let mut second = system.process();
        second.begin();
        assert_eq!([second.text("/other"), first.text("/file")].map(Result::unwrap), ["old", "old"]);
        assert_eq!(system.process().text("/file").unwrap(), "old", "a plain reader waits for nobody");
        thread::scope(|threads| {
            let reading = threads.spawn(|| second.text("/file").unwrap());
            until(|| system.is_waiting(second.party.pid) || reading.is_finished());
            first.commit().unwrap();
            let seen = reading.join().unwrap();
            // The writer has emptied the file, and may now wait for this reader to write to it.
            second.vfs_tx.as_ref().unwrap().transaction.abort(escrow_txn::Abort::new(Cause::Requested, 0));
            seen
        })
    });
    assert_ne!(seen, "old");
}

#[test]
fn a_reader_does_not_wait_for_ever_behind_a_writer_that_does() {
    let system = with_files();
    system.vfs.domain.set_hold_bound(20 * MILLISECOND);
    with_a_waiting_writer(&system, |_first| {
        let mut second = system.process();
        second.begin();
        assert_eq!(second.text("/file").unwrap(), "old");
    });
}

#[test]
fn losers_retry_in_turn() {
    const CONTENDERS: usize = 24;
    let system = with_files();
    system.process().put("/file", "0").unwrap();
    let all_have_read = Barrier::new(CONTENDERS);
    let increment = || {
        let mut is_first = true;
        system.process().atomically(|process| {
            let count: usize = process.text("/file")?.parse().unwrap();
            if std::mem::take(&mut is_first) {
                all_have_read.wait();
            }
            thread::sleep(std::time::Duration::from_micros(200));
            process.put("/file", (count + 1).to_string()).map(drop)
        })
    };
    let losses: u32 = thread::scope(|threads| {
        [(); CONTENDERS].map(|()| threads.spawn(increment)).map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!(system.process().text("/file").unwrap(), CONTENDERS.to_string());
    assert!((CONTENDERS - 1..3 * CONTENDERS).contains(&(losses as usize)), "{losses} attempts lost");
}

#[test]
fn a_user_who_keeps_holding_up_root_runs_out_of_allowance() {
    let system = with_files();
    system.vfs.domain.set_hold_bound(200 * MILLISECOND);
    let mut user = system.process_of(1);
    user.begin();
    user.get("/file").unwrap();
    let start = machine::get().now();
    system.process().put("/file", "root").unwrap();
    let reason = user.abort();
    assert_eq!(reason.cause, Cause::HeldUpOtherUser);
    assert!(reason.retry_at >= start + 20 * 100 * MILLISECOND, "it backs off for twenty times as long");
    let depleted = system.vfs.domain.depleted_allowances();
    assert!(depleted.iter().all(|(of, _)| of.user == 1 && of.holds_up_root));
    assert!(!depleted.is_empty() || machine::get().now() >= reason.retry_at);
}
