//! `Var` and `VarMap`: who sees a change, who conflicts, and what an abort leaves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_txn::{Abort, Actor, Budget, Contender, Domain, Observer, Party, Transaction, Var, VarMap};

type Map = VarMap<BTreeMap<u32, u32>>;

/// Every transaction is nicer than a plain call, and so loses to one.
fn begin(domain: &Domain) -> Arc<Transaction> {
    let party = Party { nice: 10, ..Party::default() };
    domain.begin(Contender { party, since: 0, losses: 0 }, Budget::new(1 << 30))
}

fn inside(transaction: &Arc<Transaction>) -> Actor<'_> {
    Actor { party: transaction.contender.party, member_of: Some(transaction), live: false }
}

fn end(domain: &Domain, transaction: &Transaction, commits: bool) {
    if commits {
        drop(domain.commit(transaction, || true, || ()).unwrap());
    } else {
        transaction.abort(Abort::new(Cause::Requested, 0));
        domain.roll_back(transaction);
    }
}

fn add<O: Observer<Var<u32, O>>>(domain: &Domain, actor: Actor<'_>, var: &Var<u32, O>, amount: u32) {
    let sum = var.update(domain, actor, |value| {
        *value += amount;
        Ok(())
    });
    sum.unwrap();
}

fn set(domain: &Domain, actor: Actor<'_>, map: &Map, key: u32, value: Option<u32>) -> Result<(), Errno> {
    map.update(domain, actor, |_| Ok(key), |_, _| value).map(drop)
}

fn entries(map: &Map, transaction: Option<&Transaction>) -> BTreeMap<u32, u32> {
    map.peek(transaction, |view| view.iter().map(|(key, value)| (key, *value)).collect())
}

#[test]
fn a_change_shows_to_others_at_the_commit_and_the_observer_hears() {
    struct Count(AtomicUsize);
    impl<V> Observer<V> for Count {
        fn changed(&self, _: &V) {
            self.0.fetch_add(1, SeqCst);
        }
    }
    for commits in [false, true] {
        let (domain, var) = (Domain::default(), Var::observed("", None, 1, Count(0.into())));
        let transaction = begin(&domain);
        add(&domain, inside(&transaction), &var, 1);
        assert_eq!(
            (var.glance(Some(&transaction)), var.glance(None), var.observer().0.load(SeqCst)),
            (2, 1, 0)
        );
        end(&domain, &transaction, commits);
        assert_eq!((var.glance(None), var.observer().0.load(SeqCst)), (1 + u32::from(commits), 1));
    }
}

#[test]
fn an_abort_leaves_the_winners_change_and_names_the_value() {
    let (domain, var) = (Domain::default(), Var::new("limit", None, 1));
    let loser = begin(&domain);
    add(&domain, inside(&loser), &var, 10);
    add(&domain, Actor::default(), &var, 100);
    domain.roll_back(&loser);
    assert_eq!((var.glance(None), loser.abort_reason().unwrap().subject), (101, b"limit".into()));
}

#[test]
fn the_creator_pins_nothing() {
    let domain = Domain::default();
    let creator = begin(&domain);
    let (var, map) = (Var::new("", Some(creator.id), 1), Map::new("", Some(creator.id), BTreeMap::new(), ()));
    add(&domain, inside(&creator), &var, 1);
    set(&domain, inside(&creator), &map, 1, Some(1)).unwrap();
    assert_eq!((creator.size(), var.glance(Some(&creator))), ((0, 0), 2));

    let other = begin(&domain);
    add(&domain, inside(&other), &var, 1);
    assert_eq!((other.size().0, var.glance(Some(&creator))), (1, 2));
}

#[test]
fn a_large_commit_is_whole_before_it_is_merged() {
    let (domain, map) = (Domain::default(), Map::new("", None, (0..1000).map(|key| (key, 0)).collect(), ()));
    let (transaction, wanted) = (begin(&domain), (500..2000).map(|key| (key, 1)).collect::<BTreeMap<_, _>>());
    (0..2000)
        .for_each(|key| set(&domain, inside(&transaction), &map, key, wanted.get(&key).copied()).unwrap());
    let unmerged = domain.commit(&transaction, || true, || ()).unwrap();
    assert_eq!(entries(&map, None), wanted);
    drop(unmerged);
    assert_eq!(entries(&map, None), wanted);
}

/// Says whether the map kept to a model in which each transaction has its own list of changes.
fn keeps_to_the_model(domain: &Domain, seed: u64) -> bool {
    let (mut rng, map) = (fastrand::Rng::with_seed(seed), Map::new("", None, BTreeMap::new(), ()));
    let mut committed = BTreeMap::new();
    let mut open: Vec<_> = (0..3).map(|_| (begin(domain), BTreeMap::<u32, Option<u32>>::new())).collect();
    let apply = |to: &mut BTreeMap<u32, u32>, (&key, &value): (&u32, &Option<u32>)| match value {
        Some(value) => _ = to.insert(key, value),
        None => _ = to.remove(&key),
    };
    (0..20_000).all(|step| {
        let (key, value, who) = (rng.u32(..12), rng.bool().then_some(step), rng.usize(..=open.len()));
        let holder = open.iter().position(|(_, changes)| changes.contains_key(&key));
        if who == open.len() {
            set(domain, Actor::default(), &map, key, value).unwrap();
            apply(&mut committed, (&key, &value));
            if let Some(holder) = holder {
                if !open[holder].0.is_aborted() {
                    return false;
                }
                domain.roll_back(&open[holder].0);
                open[holder] = (begin(domain), BTreeMap::new());
            }
        } else if rng.u8(..6) == 0 {
            let ((transaction, changes), commits) = (&open[who], rng.bool());
            end(domain, transaction, commits);
            changes.iter().filter(|_| commits).for_each(|change| apply(&mut committed, change));
            open[who] = (begin(domain), BTreeMap::new());
        } else if holder.is_none_or(|holder| holder == who) {
            set(domain, inside(&open[who].0), &map, key, value).unwrap();
            open[who].1.insert(key, value);
        } else if !map.peek(Some(&open[who].0), |view| view.is_claimed_by_other(key)) {
            return false;
        }
        entries(&map, None) == committed
            && open.iter().all(|(transaction, changes)| {
                let mut seen = committed.clone();
                changes.iter().for_each(|change| apply(&mut seen, change));
                entries(&map, Some(transaction)) == seen
            })
    })
}

#[test]
fn parties_see_their_own_entries_and_conflict_only_on_one_key() {
    let seed = std::env::var("ESCROW_SEED").map_or(fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("ESCROW_SEED={seed}");
    assert!(keeps_to_the_model(&Domain::default(), seed));

    let mut control = Domain::default();
    control.ignores_conflicts = true;
    assert!(!keeps_to_the_model(&control, seed));
}
