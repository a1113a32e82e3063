//! Every call that the call table says rolls back, or is deferred, has a case here.
//!
//! A case makes the call and aborts, and all of the state must be as before. Then it makes the call and
//! commits, and the aspect that it names must have changed. With `NO_TRANSACTIONS` set it only makes the
//! call, which shows on Linux that the case is right. Each case also runs against an [`outsider`], unless it
//! says that none can reach its object.

pub mod cases;
pub mod exec;
pub mod ipc;
mod outsider;
mod scene;
mod state;
pub mod streams;

use escrow_abi::calls::{Behaviour, CALLS};
use escrow_guest_tests::{Test, fork, tests};

use self::outsider::Outsider;
use self::scene::Scene;
use self::state::{Aspect, State};
use crate::support::{PLAIN, aborted, committed};

pub const TESTS: &[Test] = tests![every_call_that_needs_a_case_has_one];

fn every_call_that_needs_a_case_has_one() {
    use Behaviour::{Deferred, RollsBack, RollsBackWithMemory};
    let has_case = |name| {
        cases::TESTS
            .iter()
            .chain(exec::TESTS)
            .chain(ipc::TESTS)
            .chain(streams::TESTS)
            .any(|test| test.name == name)
    };
    let needy =
        CALLS.iter().filter(|call| matches!(call.behaviour, RollsBack | RollsBackWithMemory | Deferred));
    let missing: Vec<_> = needy.map(|call| call.name).filter(|name| !has_case(*name)).collect();
    assert_eq!(missing, [""; 0], "these calls need a case in tests/transactions/guest/table/cases.rs");
}

fn has_transactions() -> bool {
    std::env::var_os("NO_TRANSACTIONS").is_none()
}

fn check(name: &str, aspect: Aspect, outsider: Outsider, prepare: fn(), make: fn(i64, &Scene)) {
    let call = CALLS.iter().find(|call| call.name == name).expect("a call of that name");
    if has_transactions() && !matches!(outsider, Outsider::Unreachable) {
        let case = fork(|| {
            std::fs::create_dir("outsider").and(std::env::set_current_dir("outsider")).unwrap();
            let scene = Scene::new();
            prepare();
            outsider::check(outsider, aspect, &scene, || make(call.number.into(), &scene));
        });
        case.succeeds();
    }
    // The runner's process leads a group, and so could not start a session.
    let case = fork(|| {
        let scene = Scene::new();
        prepare();
        let make = || make(call.number.into(), &scene);
        let before = State::observe(&scene);
        let changed = || before.differences(&State::observe(&scene));
        assert_eq!(changed(), [], "looking changes the state");
        if has_transactions() {
            let make_inside = || {
                make();
                let is_visible = changed().iter().any(|change| change.0 == aspect);
                assert_eq!(is_visible, call.behaviour != Behaviour::Deferred, "{aspect:?}, seen from inside");
            };
            aborted(PLAIN, make_inside);
            assert_eq!(changed(), [], "the abort left changes");
            committed(PLAIN, make_inside);
        } else {
            make();
        }
        assert!(
            changed().iter().any(|change| change.0 == aspect),
            "{aspect:?} did not change: {:?}",
            changed()
        );
    });
    case.succeeds();
}
