//! Races on two counters. Each test states the whole set of outcomes, so none can pass by never racing.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use escrow_abi::tx::Cause;
use escrow_sync::Ref;
use loom::thread;

use crate::platform::STRIPE_BYTES;
use crate::{
    Abort, Actor, Budget, Call, Contender, Domain, Has, Object, Party, Result, Transaction, Value, Versioned,
};

#[derive(Clone)]
struct Count<const N: usize>(u32);

impl<const N: usize> Value for Count<N> {}

#[repr(align(256))]
struct InItsOwnStripe<T>(T);

#[repr(C, align(512))]
struct Pair(InItsOwnStripe<Versioned<Count<0>>>, InItsOwnStripe<Versioned<Count<1>>>);

const _: () = assert!(size_of::<Pair>() == 2 * STRIPE_BYTES);

impl Object for Pair {
    fn describe(&self) -> Vec<u8> {
        Vec::new()
    }
}

impl Has<Count<0>> for Pair {
    fn versioned(&self) -> &Versioned<Count<0>> {
        &self.0.0
    }
}

impl Has<Count<1>> for Pair {
    fn versioned(&self) -> &Versioned<Count<1>> {
        &self.1.0
    }
}

#[derive(Clone)]
struct World {
    domain: Arc<Domain>,
    pair: Ref<Pair>,
}

impl World {
    fn new(ignores_conflicts: bool) -> Self {
        let mut domain = Domain::default();
        domain.ignores_conflicts = ignores_conflicts;
        let pair = Pair(InItsOwnStripe(Versioned::new(Count(0))), InItsOwnStripe(Versioned::new(Count(0))));
        Self { domain: Arc::new(domain), pair: Ref::new(pair) }
    }

    /// One that loses every conflict with a plain call, which therefore never has to wait for long.
    fn begin(&self) -> Arc<Transaction> {
        self.domain.begin(Contender { party: Party::default(), since: 2, losses: 0 }, Budget::new(usize::MAX))
    }

    fn call<R>(
        &self,
        member_of: Option<&Arc<Transaction>>,
        body: impl FnMut(&mut Call<'_>) -> Result<R>,
    ) -> Option<R> {
        self.domain.run(Actor { member_of, ..Actor::default() }, body).ok()
    }

    fn increment_both(&self, member_of: Option<&Arc<Transaction>>) {
        self.call(member_of, |call| {
            let (Count::<0>(first), Count::<1>(second)) =
                (call.get_for_update(&self.pair)?, call.get_for_update(&self.pair)?);
            let sealed = call.seal()?;
            sealed.set(&self.pair, Count::<0>(first + 1));
            sealed.set(&self.pair, Count::<1>(second + 1));
            Ok(())
        });
    }

    fn read<const N: usize>(&self, member_of: Option<&Arc<Transaction>>) -> Option<u32>
    where
        Pair: Has<Count<N>>,
    {
        self.call(member_of, |call| Ok(call.get::<Count<N>, _>(&self.pair)?.0))
    }

    fn read_both(&self) -> [u32; 2] {
        self.call(None, |call| {
            Ok([call.get::<Count<0>, _>(&self.pair)?.0, call.get::<Count<1>, _>(&self.pair)?.0])
        })
        .unwrap()
    }

    fn end(&self, transaction: &Transaction) -> bool {
        self.domain
            .commit(transaction, || true, || ())
            .inspect_err(|_| self.domain.roll_back(transaction))
            .is_ok()
    }

    fn spawn<R: 'static>(&self, action: impl FnOnce(Self) -> R + 'static) -> thread::JoinHandle<R> {
        let world = self.clone();
        thread::spawn(move || action(world))
    }
}

/// `LOOM_MAX_PREEMPTIONS` searches deeper.
fn outcomes<R: Ord + Send + 'static>(race: impl Fn() -> R + Send + Sync + 'static) -> Vec<R> {
    let (mut builder, outcomes) = (loom::model::Builder::new(), Arc::new(Mutex::new(BTreeSet::new())));
    builder.preemption_bound = builder.preemption_bound.or(Some(3));
    builder.max_branches = 10_000;
    let collected = outcomes.clone();
    builder.check(move || {
        let outcome = race();
        collected.lock().unwrap().insert(outcome);
    });
    std::mem::take(&mut *outcomes.lock().unwrap()).into_iter().collect()
}

/// Whether the commit won, whether the abort did, what the reader saw, and what is left.
fn commit_abort_and(read: fn(&World) -> [u32; 2]) -> Vec<(bool, bool, [u32; 2], [u32; 2])> {
    outcomes(move || {
        let world = World::new(false);
        let owner = world.begin();
        let victim = owner.clone();
        world.increment_both(Some(&owner));
        let commit = world.spawn(move |world| world.end(&owner));
        let abort = thread::spawn(move || victim.abort(Abort::new(Cause::Conflict, 0)));
        let seen = read(&world);
        let (committed, aborted) = (commit.join().unwrap(), abort.join().unwrap());
        assert!(!world.pair.0.0.is_marked() && !world.pair.1.0.is_marked());
        (committed, aborted, seen, world.read_both())
    })
}

const ALL_OR_NOTHING: [(bool, bool, [u32; 2], [u32; 2]); 3] =
    [(false, true, [0, 0], [0, 0]), (true, false, [0, 0], [1, 1]), (true, false, [1, 1], [1, 1])];

#[test]
fn commit_or_abort_wins_and_a_plain_reader_sees_all_or_nothing() {
    assert_eq!(commit_abort_and(World::read_both), ALL_OR_NOTHING);
}

/// What `meet` gives while a transaction commits and tidies up, and what is left.
fn against_a_commit<R: Ord + Send + 'static>(meet: fn(&World) -> R) -> Vec<(bool, R, [u32; 2])> {
    outcomes(move || {
        let world = World::new(false);
        let owner = world.begin();
        world.increment_both(Some(&owner));
        let commit = world.spawn(move |world| world.end(&owner));
        let result = meet(&world);
        (commit.join().unwrap(), result, world.read_both())
    })
}

#[test]
fn a_plain_writer_loses_no_update_of_a_commit_that_is_not_tidy() {
    assert_eq!(
        against_a_commit(|world| world.increment_both(None)),
        [(false, (), [1, 1]), (true, (), [2, 2])]
    );
}

#[test]
fn a_transaction_sees_all_or_nothing_of_a_commit_that_is_not_tidy() {
    let read = |world: &World| {
        let elder = Contender { party: Party::default(), since: 1, losses: 0 };
        let reader = world.domain.begin(elder, Budget::new(usize::MAX));
        let seen = [world.read::<0>(Some(&reader)), world.read::<1>(Some(&reader))];
        assert!(world.end(&reader));
        seen.map(Option::unwrap)
    };
    assert_eq!(against_a_commit(read), [(false, [0, 0], [0, 0]), (true, [1, 1], [1, 1])]);
}

#[test]
fn nobody_waits_for_a_commit_to_tidy_up() {
    let seen = outcomes(|| {
        let world = World::new(false);
        let owner = world.begin();
        world.increment_both(Some(&owner));
        let untidy = world.domain.commit(&owner, || true, || ()).unwrap();
        let writer = world.spawn(|world| world.increment_both(None));
        let seen = world.read_both();
        writer.join().unwrap();
        drop(untidy);
        (seen, world.read_both())
    });
    assert_eq!(seen, [([1, 1], [2, 2]), ([2, 2], [2, 2])]);
}

#[test]
fn a_reader_that_takes_two_calls_can_see_half() {
    let outcomes = commit_abort_and(|world| [world.read::<0>(None).unwrap(), world.read::<1>(None).unwrap()]);
    assert!(outcomes.contains(&(true, false, [0, 1], [1, 1])), "{outcomes:?}");
}

/// What `transact` gives, against a plain increment, and what is left.
fn against_a_plain_writer<R: Ord + Send + 'static>(
    ignores_conflicts: bool,
    transact: fn(&World, &Arc<Transaction>) -> R,
) -> Vec<(R, [u32; 2])> {
    outcomes(move || {
        let world = World::new(ignores_conflicts);
        let plain = world.spawn(|world| world.increment_both(None));
        let result = transact(&world, &world.begin());
        plain.join().unwrap();
        (result, world.read_both())
    })
}

#[test]
fn no_update_is_lost_between_a_transaction_and_a_plain_writer() {
    let increment = |world: &World, transaction: &_| {
        world.increment_both(Some(transaction));
        world.end(transaction)
    };
    assert_eq!(against_a_plain_writer(false, increment), [(false, [1, 1]), (true, [2, 2])]);
    assert!(against_a_plain_writer(true, increment).contains(&(true, [1, 1])));
}

#[test]
fn a_transaction_never_sees_half_of_a_plain_write() {
    let sees_half = |world: &World, transaction: &_| {
        let seen = world.read::<0>(Some(transaction)).zip(world.read::<1>(Some(transaction)));
        world.end(transaction);
        seen.is_some_and(|(first, second)| first != second)
    };
    assert_eq!(against_a_plain_writer(false, sees_half), [(false, [1, 1])]);
    assert!(against_a_plain_writer(true, sees_half).contains(&(true, [1, 1])));
}
