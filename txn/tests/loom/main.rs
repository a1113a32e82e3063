//! The crate's own modules, built over loom's locks and atomics, so that loom can try their interleavings.

#![expect(dead_code, reason = "the races use only part of the crate")]

extern crate alloc;

#[path = "../../src/allowance.rs"]
mod allowance;
#[path = "../../src/budget.rs"]
mod budget;
#[path = "../../src/call.rs"]
mod call;
#[path = "../../src/chunks.rs"]
mod chunks;
#[path = "../../src/contention.rs"]
mod contention;
#[path = "../../src/domain.rs"]
mod domain;
#[path = "../../src/footprint.rs"]
mod footprint;
#[path = "../../src/id.rs"]
mod id;
#[path = "../../src/marking.rs"]
mod marking;
#[path = "../../src/marks.rs"]
mod marks;
#[path = "../../src/policy.rs"]
mod policy;
#[path = "../../src/range_set.rs"]
mod range_set;
#[path = "../../src/retry.rs"]
mod retry;
#[path = "../../src/stripes.rs"]
mod stripes;
#[path = "../../src/transaction.rs"]
mod transaction;
#[path = "../../src/versioned.rs"]
mod versioned;
#[path = "../../src/waiters.rs"]
mod waiters;

mod platform;
mod races;

use allowance::*;
use budget::*;
use call::*;
use chunks::*;
use contention::*;
use domain::*;
use footprint::*;
use id::*;
use policy::*;
use range_set::*;
use retry::*;
use stripes::*;
use transaction::*;
use versioned::*;
