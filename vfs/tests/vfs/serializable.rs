//! Random transactions and plain calls from real threads, and a search for a serial order that explains them.
//!
//! The order must agree with the clock too: a plain call takes effect while it runs, and a transaction while
//! it commits. What an aborted transaction saw must be a state that existed during its last call.
//! `ESCROW_CALLS=1000000` makes that many calls on each file system.
//!
//! Some seeds make reads, writes and copies of over 4 MiB. Others shrink the steps, so that ordinary calls and
//! commits take the paths of large ones.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use escrow_txn::POLICIES;
use escrow_vfs::{MAX_ATOMIC_IO, Result};
use fastrand::Rng;

use crate::support::model::Model;
use crate::support::op::{Op, Reply, Tree};
use crate::support::{Disk, Process, System, seeds, setting};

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

#[derive(Default)]
struct Run {
    clock: Clock,
    has_large_calls: bool,
    /// The calls that moved more than one step.
    large_calls: AtomicU64,
}

impl Run {
    fn call(&self, rng: &mut Rng, process: &mut Process<'_>) -> ((Op, Result<Reply>), Range<u64>) {
        let (mut op, step) = (process.system.random_op(rng), process.system.vfs.steps.bytes);
        let odds = if matches!(op, Op::Write { .. }) { 20 } else { 2 };
        if let Some(len) = op.len_mut().filter(|_| self.has_large_calls && rng.u8(..odds) == 0) {
            *len += MAX_ATOMIC_IO + rng.usize(..MAX_ATOMIC_IO / 8);
        }
        let (reply, during) = self.clock.time(|| process.apply(&op));
        if let Ok(Reply::Moved(moved) | Reply::Data((moved, _))) = reply {
            self.large_calls.fetch_add((moved > step).into(), SeqCst);
        }
        // A write or a copy that others get in the way of may stop short, after one step at least.
        if let (&Ok(Reply::Moved(moved)), Some(len)) = (&reply, op.len_mut())
            && moved >= step
        {
            *len = moved;
        }
        ((op, reply), during)
    }
}

fn transact(rng: &mut Rng, run: &Run, process: &mut Process<'_>) -> Unit {
    let clock = &run.clock;
    let mut unit = Unit { calls: Vec::new(), during: clock.time(|| process.begin()).1, is_undone: true };
    for _ in 0..rng.usize(1..10) {
        let (call, during) = run.call(rng, process);
        if process.vfs_tx.as_ref().unwrap().transaction.is_aborted() {
            break;
        }
        unit.calls.push(call);
        unit.during = during;
        match rng.u8(..20) {
            0 => _ = process.system.vfs.stage(process.vfs_tx.as_ref().unwrap()).unwrap(),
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

fn call_at_random(mut rng: Rng, run: &Run, process: &mut Process<'_>) -> Vec<Unit> {
    let (mut units, mut calls) = (Vec::<Unit>::new(), 0);
    while calls < CALLS_PER_THREAD {
        let unit = if rng.u8(..4) == 0 {
            transact(&mut rng, run, process)
        } else {
            let (call, during) = run.call(&mut rng, process);
            Unit { calls: vec![call], during, is_undone: false }
        };
        calls += unit.calls.len() as u64;
        units.push(unit);
    }
    units
}

/// What each thread did, while another stored and evicted all that it could.
fn record(seed: u64, system: &System, run: &Run) -> Vec<Vec<Unit>> {
    let (mut rng, start) = (Rng::with_seed(seed), &Barrier::new(THREADS));
    system.vfs.domain.set_policy(POLICIES[rng.usize(..POLICIES.len())].name().as_bytes()).unwrap();
    let is_over = AtomicBool::new(false);
    thread::scope(|threads| {
        let callers = [(); THREADS].map(|()| {
            let (mut process, mut rng) = (system.process(), rng.fork());
            process.party.nice = rng.i8(0..2);
            threads.spawn(move || {
                start.wait();
                call_at_random(rng, run, &mut process)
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
    let (mut conflicts, mut commits, mut in_steps, mut over_4_mib) = (0, 0, 0, 0);
    for seed in seeds(setting("ESCROW_CALLS").unwrap_or(calls).div_ceil(THREADS as u64 * CALLS_PER_THREAD)) {
        let run = Run { has_large_calls: seed % 10 == 0, ..Run::default() };
        let system = if seed % 2 == 0 { boot() } else { boot().in_small_steps() };
        let history = record(seed, &system, &run);
        *if run.has_large_calls { &mut over_4_mib } else { &mut in_steps } += run.large_calls.into_inner();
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
    println!(
        "{commits} commits, {conflicts} conflicts, {in_steps} calls in small steps, {over_4_mib} over 4 MiB"
    );
    assert!(conflicts > 0, "the threads never met");
}

#[test]
fn histories_on_tmpfs_are_serializable() {
    is_serializable(40_000, System::tmpfs);
}

#[test]
fn histories_on_ext4_are_serializable() {
    is_serializable(40_000, || System::on(Disk::format("-t ext4 -b 4096", 256 << 20)));
}

#[test]
fn the_search_fails_without_conflict_detection() {
    let is_caught = |seed| {
        let mut system = System::tmpfs();
        system.vfs.domain.ignores_conflicts = true;
        explain(&record(seed, &system, &Run::default()), || system.process().tree()).is_err()
    };
    assert!((0..20).any(is_caught));
}
