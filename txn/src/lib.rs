//! Versioned objects, queues, conflicts, contention management and commit. It knows nothing of files.
//!
//! Two mechanisms make every history serializable:
//!
//! - A **transaction** marks what it touches in the object's annotation, keeps its marks to the end, and
//!   writes only to shadows ([`Versioned`]). It takes effect as its status word changes, and tidies
//!   its objects up afterwards.
//! - A **call**, in a transaction or not, reads optimistically, then seals and writes ([`Call`]). It
//!   takes effect at the instant of its seal, and starts again if anything it read has changed by then.
//!
//! Streams are not versioned. A [`queue`] holds a transaction's output, and puts its input back.
//!
//! Lock order: stripes, then one object's lock, then the queue of waiters or a transaction's workset.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod allowance;
mod budget;
mod call;
mod chunks;
mod contention;
mod domain;
mod footprint;
mod id;
mod marking;
mod marks;
mod platform;
mod policy;
pub mod queue;
mod range_set;
mod retry;
mod small_map;
mod stripes;
mod sysctl;
mod transaction;
mod var;
mod var_map;
mod versioned;
mod waiters;

pub use allowance::Allowance;
pub use budget::{Budget, Budgets, Charge};
pub use call::{Actor, Call, Error, Result, Sealed};
pub use chunks::ChunkedVec;
pub use contention::{Conflict, Wait};
pub use domain::{Committed, Counters, Domain};
pub use footprint::{ByteRanges, Footprint, Mode, Modes, RangeUse};
pub use id::TxId;
pub use policy::{Contender, ContentionManager, POLICIES, Party};
pub use range_set::RangeSet;
pub use retry::{Retry, Turn, Winner};
pub use stripes::{StripeId, read_seqcount};
pub use sysctl::Sysctl;
pub use transaction::{Abort, Members, State, Transaction};
pub use var::{Observer, Var};
pub use var_map::{Entries, MapView, VarMap};
pub use versioned::{Has, Object, Payload, Shadows, Target, Unmarked, Value, Versioned};
