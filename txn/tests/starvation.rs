//! A call that keeps being restarted holds up the writers of what it uses, and nobody else.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use escrow_sync::Ref;
use escrow_txn::{Actor, Domain, Has, Object, Value, Versioned};

#[derive(Clone)]
struct Count(u32);

impl Value for Count {}

struct Counter(Versioned<Count>);

impl Object for Counter {
    fn describe(&self) -> Vec<u8> {
        Vec::new()
    }
}

impl Has<Count> for Counter {
    fn versioned(&self) -> &Versioned<Count> {
        &self.0
    }
}

/// `on_refusal` runs each time that it may not seal.
fn increment(domain: &Domain, counter: &Ref<Counter>, on_refusal: impl Fn()) {
    let outcome = domain.run(Actor::default(), |call| {
        let Count(count) = call.get_for_update(counter)?;
        call.seal().inspect_err(|_| on_refusal()).map(|sealed| sealed.set(counter, Count(count + 1)))
    });
    outcome.unwrap();
}

#[test]
fn a_slow_call_finishes_among_writers_and_pauses_no_others() {
    let (domain, new) = (&Domain::default(), || Ref::new(Counter(Versioned::new(Count(0)))));
    let (hot, others) = (&new(), [(); 8].map(|()| new()));
    let unrelated = others.iter().find(|other| other.stripe() != hot.stripe()).unwrap();
    let (was_refused, mut attempts) = (&AtomicBool::new(false), 0);
    let seen = thread::scope(|threads| {
        domain.run(Actor::default(), |call| {
            attempts += 1;
            let Count(seen) = call.get(hot)?;
            let writer = threads.spawn(|| increment(domain, hot, || was_refused.store(true, SeqCst)));
            while !writer.is_finished() && !was_refused.load(SeqCst) {
                thread::yield_now();
            }
            // It sleeps here, as on a disk, until a write elsewhere is done.
            threads.spawn(|| increment(domain, unrelated, || panic!("it was held up"))).join().unwrap();
            Ok(seen)
        })
    });
    assert!((2..10).contains(&attempts), "{attempts} attempts");
    assert_eq!(
        (seen, hot.0.glance(None).0, unrelated.0.glance(None).0),
        (Ok(attempts - 1), attempts, attempts)
    );
}
