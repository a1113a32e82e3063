//! Random transactions and plain calls from real threads, and a search for a serial order that explains them.
//!
//! The order must agree with the clock too: a plain call takes effect while it runs, and a transaction while
//! it commits. What an aborted transaction saw must be a state that existed during its last call.
//! `ESCROW_CALLS=1000000` makes that many calls on each file system.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use escrow_txn::POLICIES;
use escrow_vfs::Result;
use fastrand::Rng;

use crate::support::model::Model;
use crate::support::op::{Op, Reply, Tree};
use crate::support::{Process, System, seeds, setting};

const THREADS: usize = 4;
const CALLS_PER_THREAD: u64 = 1000;

/// Calls that must appear to happen at one instant.
#[derive(Debug)]
struct Unit {
    calls: Vec<(Op, Result<Reply>)>,
    during: Range<u64>,
    is_undone: bool,
}

#[derive(Default)]
struct Clock(AtomicU64);

impl Clock {
    fn time<R>(&self, action: impl FnOnce() -> R) -> (R, Range<u64>) {
        let start = self.0.fetch_add(1, SeqCst);
        (action(), start..self.0.fetch_add(1, SeqCst))
    }
}

fn transact(rng: &mut Rng, clock: &Clock, process: &mut Process<'_>) -> Unit {
    let mut unit = Unit { calls: Vec::new(), during: clock.time(|| process.begin()).1, is_undone: true };
    for _ in 0..rng.usize(1..10) {
        let op = process.system.random_op(rng);
        let (reply, during) = clock.time(|| process.apply(&op));
        if process.scope.as_ref().unwrap().transaction.is_aborted() {
            break;
        }
        unit.calls.push((op, reply));
        unit.during = during;
        match rng.u8(..20) {
            0 => _ = process.system.vfs.stage(process.scope.as_ref().unwrap()).unwrap(),
            1 => thread::sleep(Duration::from_micros(1)),
            _ => {}
        }
    }
    if rng.u8(..5) == 0 {
        process.abort();
    } else if let (Ok(()), during) = clock.time(|| process.commit()) {
        (unit.during, unit.is_undone) = (during, false);
    }
    unit
}

fn call_at_random(mut rng: Rng, clock: &Clock, process: &mut Process<'_>) -> Vec<Unit> {
    let (mut units, mut calls) = (Vec::<Unit>::new(), 0);
    while calls < CALLS_PER_THREAD {
        let unit = if rng.u8(..4) == 0 {
            transact(&mut rng, clock, process)
        } else {
            let op = process.system.random_op(&mut rng);
            let (reply, during) = clock.time(|| process.apply(&op));
            Unit { calls: vec![(op, reply)], during, is_undone: false }
        };
        calls += unit.calls.len() as u64;
        units.push(unit);
    }
    units
}

/// What each thread did, while another stored and evicted all that it could.
fn record(seed: u64, system: &System) -> Vec<Vec<Unit>> {
    let (mut rng, clock, start) = (Rng::with_seed(seed), &Clock::default(), &Barrier::new(THREADS));
    system.vfs.domain.set_policy(POLICIES[rng.usize(..POLICIES.len())].name().as_bytes()).unwrap();
    let is_over = AtomicBool::new(false);
    thread::scope(|threads| {
        let callers = [(); THREADS].map(|()| {
            let (mut process, mut rng) = (system.process(), rng.fork());
            process.party.nice = rng.i8(0..2);
            threads.spawn(move || {
                start.wait();
                call_at_random(rng, clock, &mut process)
            })
        });
        threads.spawn(|| {
            while !is_over.load(SeqCst) {
                system.forget();
                thread::sleep(Duration::from_micros(200));
            }
        });
        let history = callers.map(|caller| caller.join());
        is_over.store(true, SeqCst);
        history.into_iter().map(|units| units.unwrap()).collect()
    })
}

/// Searches depth first, and on failure describes the furthest point that it reached.
fn explain(history: &[Vec<Unit>], tree: impl Fn() -> Tree) -> std::result::Result<(), String> {
    let (mut pending, mut tried) = (vec![([0; THREADS], Model::new(THREADS))], HashSet::new());
    let mut furthest = pending[0].clone();
    let next = |done: [usize; THREADS]| {
        (0..THREADS).filter_map(move |thread| Some((thread, history[thread].get(done[thread])?)))
    };
    while let Some((done, model)) = pending.pop() {
        if done.iter().sum::<usize>() > furthest.0.iter().sum() {
            furthest = (done, model.clone());
        }
        let Some(first_end) = next(done).map(|(_, unit)| unit.during.end).min() else {
            if model.tree() == tree() {
                return Ok(());
            }
            continue;
        };
        for (thread, unit) in next(done).filter(|(_, unit)| unit.during.start < first_end) {
            let (mut done, mut after) = (done, model.clone());
            if unit.calls.iter().all(|(op, reply)| after.apply(thread, op) == *reply) {
                after = if unit.is_undone { model.clone() } else { after };
                after.collect();
                done[thread] += 1;
                if tried.insert((done, after.fingerprint())) {
                    pending.push((done, after));
                }
            }
        }
    }
    let stuck = next(furthest.0).map(|(thread, unit)| {
        let mut model = furthest.1.clone();
        let expected: Vec<_> = unit.calls.iter().map(|(op, _)| model.apply(thread, op)).collect();
        format!("thread {thread}: {unit:?}\nwhere the model gives {expected:?}\n")
    });
    Err(format!("no serial order goes on from {:?} with:\n{}", furthest.1.tree(), stuck.collect::<String>()))
}

fn is_serializable(calls: u64, boot: fn() -> System) {
    let (mut conflicts, mut commits) = (0, 0);
    for seed in seeds(setting("ESCROW_CALLS").unwrap_or(calls).div_ceil(THREADS as u64 * CALLS_PER_THREAD)) {
        let system = boot();
        let history = record(seed, &system);
        conflicts += system.conflicts();
        commits += system.vfs.domain.counters.commits.load(SeqCst);
        assert_eq!(system.budget.used(), 0);
        let replicas = system.vfs.replicas();
        assert_eq!((replicas[0].names, replicas[0].digest), (replicas[1].names, replicas[1].digest));
        let free = system.free();
        let system = system.reboot();
        assert_eq!(system.free(), free, "free blocks and inodes after a reboot");
        explain(&history, || system.process().tree()).unwrap_or_else(|why| panic!("{why}"));
    }
    println!("{commits} commits, {conflicts} conflicts");
    assert!(conflicts > 0, "the threads never met");
}

#[test]
fn histories_on_tmpfs_are_serializable() {
    is_serializable(40_000, System::tmpfs);
}

#[test]
fn histories_on_ext4_are_serializable() {
    is_serializable(40_000, System::ext4);
}

#[test]
fn the_search_fails_without_conflict_detection() {
    let is_caught = |seed| {
        let mut system = System::tmpfs();
        system.vfs.domain.ignores_conflicts = true;
        explain(&record(seed, &system), || system.process().tree()).is_err()
    };
    assert!((0..20).any(is_caught));
}
