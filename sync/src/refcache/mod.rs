//! Refcache: reference counts that move no cache line, however many CPUs use them.
//!
//! A count starts as one word, and its object is freed the moment that reaches zero. Once it bounces between
//! CPUs, it is *cached*: each CPU keeps its own delta, and the true count is the word plus all the deltas. As in
//! *RadixVM: Scalable address spaces for multithreaded applications*, such an object is freed only by a later
//! [`review`], and a weak reference can revive it until then.

mod count;
mod pointer;

pub(crate) use count::Count;
pub use count::{flush, review};
pub use pointer::{AnyRef, Ref, Weak};
