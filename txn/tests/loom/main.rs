//! The crate's own modules, built over loom's locks and atomics, so that loom can try their interleavings.

#![expect(dead_code, reason = "the races use only part of the crate")]

extern crate alloc;

#[path = "../../src/budget.rs"]
mod budget;
#[path = "../../src/call.rs"]
mod call;
#[path = "../../src/contention.rs"]
mod contention;
#[path = "../../src/domain.rs"]
mod domain;
#[path = "../../src/footprint.rs"]
mod footprint;
#[path = "../../src/policy.rs"]
mod policy;
#[path = "../../src/stripes.rs"]
mod stripes;
#[path = "../../src/transaction.rs"]
mod transaction;
#[path = "../../src/versioned.rs"]
mod versioned;

mod platform;
mod races;

use budget::*;
use call::*;
use contention::*;
use domain::*;
use footprint::*;
use policy::*;
use stripes::*;
use transaction::*;
use versioned::*;
