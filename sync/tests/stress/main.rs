//! Seeded workloads from real threads, each held to a sequential model. `ESCROW_SEED` chooses the seed.

mod lists;
mod locks;
mod refcache;
mod replication;

use std::sync::Barrier;

use fastrand::Rng;

/// More than the host's machine has CPUs, so some pass for the same one.
const THREADS: usize = 6;

/// Runs `work` on every thread at once, with the thread's number.
fn in_parallel<R: Send>(work: impl Fn(usize, &mut Rng) -> R + Sync) -> Vec<R> {
    let seed = std::env::var("ESCROW_SEED").map_or(0, |seed| seed.parse().unwrap());
    println!("ESCROW_SEED={seed}");
    let (mut rng, start, work) = (Rng::with_seed(seed), &Barrier::new(THREADS), &work);
    std::thread::scope(|threads| {
        let spawn = |thread| {
            let mut rng = rng.fork();
            threads.spawn(move || {
                escrow_sync::set_cpu(thread);
                start.wait();
                work(thread, &mut rng)
            })
        };
        (0..THREADS).map(spawn).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Lets another thread in, now and then, at a bad moment.
fn stumble(rng: &mut Rng) {
    if rng.u8(..32) == 0 {
        std::thread::yield_now();
    }
}
