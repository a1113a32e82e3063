//! Who waits and who is aborted when calls meet, and which calls never do.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;

use escrow_abi::tx::Cause;
use escrow_sync::machine;
use escrow_txn::{Budget, Contender, Members, POLICIES, Party};
use escrow_vfs::Rights;

use crate::support::{Errno, PAGE, Process, System, until};

const MILLISECOND: u64 = 1_000_000;

fn with_a_file_for_all() -> System {
    let system = System::tmpfs();
    system.process().put("/file", "old").unwrap();
    system.process().chmod("/file", 0o666).unwrap();
    system
}

fn begin(system: &System, user: u32, (nice, since, losses): (i8, u64, u32)) -> Process<'_> {
    let mut process = system.process_of(user);
    process.party.nice = nice;
    process.begin_as(Contender { party: process.party, since, losses }, false);
    process
}

/// Has `asker` write the file that `holder` has written. Gives why the holder lost, if it did.
fn meet(mut holder: Process<'_>, asker: Process<'_>) -> Option<Cause> {
    let (system, transaction) = (holder.system, holder.vfs_tx.as_ref().unwrap().transaction.clone());
    holder.put("/file", "holder").unwrap();
    thread::scope(|threads| {
        let asking = threads.spawn(|| asker.put("/file", "asker").map(drop));
        // It registers to be woken only after its verdict.
        until(|| asking.is_finished() || transaction.ended.has_waiters());
        let committed = holder.commit().is_ok();
        asking.join().unwrap().unwrap();
        let expected = if committed { "holder" } else { "old" };
        assert_eq!(
            system.process().text("/file").unwrap(),
            if asker.vfs_tx.is_some() { expected } else { "asker" }
        );
    });
    transaction.abort_reason().map(|reason| {
        assert_eq!((reason.pid, &reason.subject[..]), (asker.party.pid, &b"/file"[..]));
        reason.cause
    })
}

#[test]
fn each_policy_picks_its_winner() {
    let holder = (0, 10, 0);
    // The asker's niceness, age and losses, and whether it wins by priority, by timestamp and dynamically.
    for (asker, wins) in [
        ((0, 5, 0), [true, true, true]),
        ((0, 20, 0), [false, false, false]),
        ((-1, 20, 0), [true, false, true]),
        ((1, 5, 0), [false, true, false]),
        ((1, 20, 2), [false, false, true]),
    ] {
        for (policy, wins) in ["priority", "timestamp", "dynamic"].into_iter().zip(wins) {
            let system = with_a_file_for_all();
            system.vfs.domain.set_policy(policy.as_bytes()).unwrap();
            let outcome = meet(begin(&system, 0, holder), begin(&system, 0, asker));
            assert_eq!(outcome, wins.then_some(Cause::Conflict), "{policy} with {asker:?}");
        }
    }
    assert_eq!(System::tmpfs().vfs.domain.set_policy(b"other"), Err(Errno::EINVAL));
}

#[test]
fn a_plain_writer_waits_unless_it_is_more_urgent() {
    for (nice, outcome) in [(0, None), (-1, Some(Cause::Conflict))] {
        let system = with_a_file_for_all();
        let mut writer = system.process();
        writer.party.nice = nice;
        assert_eq!(meet(begin(&system, 0, (0, 0, 0)), writer), outcome);
    }
}

#[test]
fn no_user_aborts_another_at_will() {
    for (holder, asker, outcome) in [(1, 2, None), (0, 1, None), (1, 0, Some(Cause::Conflict))] {
        let system = with_a_file_for_all();
        system.vfs.domain.set_hold_bound(u64::MAX);
        assert_eq!(meet(begin(&system, holder, (0, 10, 0)), begin(&system, asker, (-5, 0, 0))), outcome);
    }
}

#[test]
fn a_prepared_transaction_wins_and_takes_nothing_more() {
    let system = with_a_file_for_all();
    let holder = begin(&system, 0, (0, 10, 0));
    holder.put("/file", "holder").unwrap();
    holder.vfs_tx.as_ref().unwrap().transaction.prepare().unwrap();
    assert_eq!(holder.mkdir("/more").err(), Some(Errno::EBUSY));
    assert_eq!(meet(holder, begin(&system, 0, (-5, 0, 0))), None);
}

#[test]
fn another_user_is_held_up_until_the_bound_and_no_longer() {
    for (asker, millis) in [(0, 10), (2, 20)] {
        let system = with_a_file_for_all();
        assert_eq!(system.vfs.domain.hold_bound(), 1000 * MILLISECOND);
        system.vfs.domain.set_hold_bound(20 * MILLISECOND);
        let mut holder = begin(&system, 1, (0, 0, 0));
        holder.get("/file").unwrap();
        let start = machine::get().now();
        system.process_of(asker).put("/file", "asker").unwrap();
        assert!(machine::get().now() - start >= millis * MILLISECOND);
        assert_eq!(holder.get("/file"), Err(Errno::ECANCELED));
        assert_eq!(holder.abort().cause, Cause::HeldUpOtherUser);
    }
}

#[test]
fn the_bound_spares_root_and_the_same_user() {
    for (holder, asker, outcome) in [(0, 1, None), (1, 1, None), (1, 2, Some(Cause::HeldUpOtherUser))] {
        let system = with_a_file_for_all();
        system.vfs.domain.set_hold_bound(0);
        assert_eq!(meet(begin(&system, holder, (0, 0, 0)), system.process_of(asker)), outcome);
    }
}

#[test]
fn a_transaction_that_sleeps_on_its_waiter_loses() {
    struct SleepOn(u32);
    impl Members for SleepOn {
        fn aborted(&self) {}

        fn depend_on(&self, waiter: &Party) -> bool {
            waiter.pid == self.0
        }
    }
    let system = with_a_file_for_all();
    let (mut holder, writer) = (begin(&system, 0, (0, 0, 0)), system.process());
    let members = Arc::new(SleepOn(writer.party.pid));
    holder.vfs_tx.as_ref().unwrap().transaction.set_members(Arc::downgrade(&members) as Weak<SleepOn>);
    holder.get("/file").unwrap();
    writer.put("/file", "new").unwrap();
    assert_eq!(holder.abort().cause, Cause::Deadlock);
}

#[test]
fn a_plain_reader_sees_the_old_state_and_never_waits() {
    for system in System::of_each_kind() {
        let (mut writer, reader) = (system.process(), system.process());
        writer.mkdir("/dir").and_then(|_| writer.put("/dir/file", "old")).unwrap();
        let before = reader.tree();
        writer.begin();
        writer.put("/dir/file", "new").and_then(|_| writer.rename("/dir", "/moved")).unwrap();
        let after = writer.tree();
        assert_eq!(reader.tree(), before);
        writer.commit().unwrap();
        assert_eq!((reader.tree(), system.conflicts()), (after, 0));
    }
}

#[test]
fn different_names_in_one_directory_never_conflict() {
    for system in System::of_each_kind() {
        system.process().mkdir("/tmp").and_then(|_| system.process().chmod("/tmp", 0o1777)).unwrap();
        let mut parties = [1, 2, 3].map(|user| system.process_of(user));
        parties[..2].iter_mut().for_each(Process::begin);
        for party in &parties {
            let name = |suffix| format!("/tmp/{}{suffix}", party.party.user);
            party.stat("/tmp").unwrap();
            party.put(&name(".new"), "x").and_then(|_| party.rename(&name(".new"), &name(""))).unwrap();
            party.link(&name(""), &name(".link")).and_then(|()| party.unlink(&name(".link"))).unwrap();
            party.mkdir(&name(".d")).unwrap();
        }
        parties[..2].iter_mut().for_each(|party| party.commit().unwrap());
        assert_eq!(system.conflicts(), 0);
        drop(parties);
        let system = system.reboot();
        assert_eq!(system.process().list("/tmp").unwrap(), ["1", "1.d", "2", "2.d", "3", "3.d"]);
        assert_eq!(system.process().stat("/tmp").unwrap().links, 5);
    }
}

#[test]
fn different_bytes_of_one_page_never_conflict() {
    for system in System::of_each_kind() {
        let file = system.process().put("/file", "......").unwrap();
        system.forget();
        let mut parties = [(); 3].map(|()| system.process());
        parties[..2].iter_mut().for_each(Process::begin);
        for (index, party) in parties.iter().enumerate() {
            party.write_at(&file, 2 * index as u64, index.to_string()).unwrap();
        }
        parties[..2].iter_mut().for_each(|party| party.commit().unwrap());
        assert_eq!((system.process().text("/file").unwrap(), system.conflicts()), ("0.1.2.".into(), 0));
    }
}

fn increment(process: &Process<'_>, path: &str) -> escrow_vfs::Result<()> {
    let count: u64 = process.text(path)?.parse().unwrap();
    thread::yield_now();
    process.put(path, (count + 1).to_string()).map(drop)
}

#[test]
fn a_long_transaction_finishes_among_short_ones_and_plain_writers() {
    const FILES: u64 = 40;
    for policy in POLICIES {
        let system = &System::tmpfs();
        system.vfs.domain.set_policy(policy.name().as_bytes()).unwrap();
        let path = |index: u64| format!("/{}", index % FILES);
        (0..FILES).for_each(|index| drop(system.process().put(&path(index), "0").unwrap()));
        let (is_over, increments) = (&AtomicBool::new(false), &AtomicU64::new(0));
        let turns = || (0..).step_by(7).take_while(|_| !is_over.load(SeqCst));
        thread::scope(|threads| {
            for _ in 0..2 {
                threads.spawn(|| {
                    let mut short = system.process();
                    for index in turns() {
                        short.atomically(|process| increment(process, &path(index)));
                        increments.fetch_add(1, SeqCst);
                    }
                });
            }
            threads.spawn(|| turns().for_each(|index| system.process().chmod(&path(index), 0o600).unwrap()));
            until(|| increments.load(SeqCst) > 10);
            let conflicts = system.conflicts();
            system.process().atomically(|process| {
                (0..FILES)
                    .try_for_each(|index| process.stat(&path(index)).and(increment(process, &path(index))))?;
                until(|| system.conflicts() > conflicts);
                Ok(())
            });
            is_over.store(true, SeqCst);
        });
        let counts =
            (0..FILES).map(|index| system.process().text(&path(index)).unwrap().parse::<u64>().unwrap());
        assert_eq!(counts.sum::<u64>(), FILES + increments.load(SeqCst), "{}", policy.name());
    }
}

#[test]
fn past_its_budget_a_call_fails_and_all_else_goes_on() {
    for mut system in System::of_each_kind() {
        system.budget = Budget::new(64 << 10);
        let mut process = system.process();
        process.begin();
        let made = (0..).take_while(|index| process.mkdir(&format!("/{index}")).is_ok()).count();
        assert!((10..256).contains(&made), "{made}");
        assert_eq!(process.mkdir("/more").err(), Some(Errno::ENOMEM));
        system.process().put("/plain", [0; 100 * PAGE]).unwrap();
        process.commit().unwrap();
        assert_eq!((process.list("/").unwrap().len(), system.budget.used()), (made + 1, 0));
    }
}

#[test]
fn pages_with_no_disk_count_against_the_budget_once() {
    let mut system = System::tmpfs();
    system.budget = Budget::new(20 * PAGE);
    let mut process = system.process();
    process.begin();
    (0..10).for_each(|_| drop(process.put("/file", [1; 10 * PAGE]).unwrap()));
    let file = process.open("/file", Rights::WRITE).unwrap();
    assert_eq!(process.write_at(&file, 10 * PAGE as u64, [1; 10 * PAGE]), Err(Errno::ENOMEM));
    process.abort();
    assert_eq!(system.budget.used(), 0);
}
