//! Versioned objects, conflicts, contention management and commit. It knows nothing of files.
//!
//! Two mechanisms make every history serializable:
//!
//! - A **transaction** marks what it touches in the object's annotation, keeps its marks to the end, and
//!   writes only to shadows ([`Versioned`]). It takes effect at the instant of its commit.
//! - A **call**, in a transaction or not, reads optimistically, then seals and writes ([`Call`]). It
//!   takes effect at the instant of its seal, and starts again if anything it read has changed by then.
//!
//! Lock order: the gate, then stripes, then one object's lock, then a transaction's workset.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod budget;
mod call;
mod contention;
mod domain;
mod footprint;
mod platform;
mod policy;
mod stripes;
mod transaction;
mod versioned;

pub use budget::{Budget, Budgets, Charge};
pub use call::{Actor, Call, Error, Result, Sealed};
pub use contention::{Conflict, Wait};
pub use domain::{Counters, Domain};
pub use footprint::{ByteRanges, Footprint, Mode, Modes, RangeSet, RangeUse};
pub use policy::{Contender, ContentionManager, POLICIES, Party};
pub use stripes::{Frozen, StripeId};
pub use transaction::{Abort, Members, State, Transaction};
pub use versioned::{Has, Object, Payload, Shadows, Target, Unmarked, Value, Versioned};
