//! Work that runs a guest out of memory, for `cargo xtask pressure` and the tests. See `docs/memory.md`.

mod case;
mod shape;
mod sweep;

pub use case::{Boot, Case, Mode, Reached, Work};
pub use shape::Shape;
pub use sweep::{Options, run};
