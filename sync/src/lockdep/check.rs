//! The rules, and the report when one is broken.

use core::fmt;

use super::graph::{self, ClassId, Path};
use super::held::{self, Entry};

enum Violation {
    Recursion,
    AgainstRanks,
    TwoOfOneClass,
    Cycle(Path),
}

/// Panics unless the running thread may wait for the lock of class `wanted` at `address`.
pub fn may_wait_for(wanted: ClassId, address: usize) {
    let violation = held::with(|record| {
        record.iter().find_map(|held| Some((held.class, check(held, wanted, address).err()?)))
    });
    if let Some((held, violation)) = violation.filter(|_| !is_unwinding()) {
        panic!("lock order: taking {wanted}\n  while holding {held}\n  {violation}");
    }
}

fn check(held: &Entry, wanted: ClassId, address: usize) -> Result<(), Violation> {
    match (held.class.rank(), wanted.rank()) {
        _ if held.class == wanted && held.address == address => Err(Violation::Recursion),
        (Some(outer), Some(inner)) if outer > inner => Err(Violation::AgainstRanks),
        (Some(rank), _) if held.class == wanted && !rank.nests() => Err(Violation::TwoOfOneClass),
        _ if held.class == wanted => Ok(()),
        _ => graph::add_edge(held.class, wanted).map_err(Violation::Cycle),
    }
}

/// A second panic would abort a host test, and lose the report of the first.
fn is_unwinding() -> bool {
    #[cfg(not(target_os = "none"))]
    return std::thread::panicking();
    #[cfg(target_os = "none")]
    false
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Recursion => write!(f, "which is the same lock"),
            Self::AgainstRanks => write!(f, "against the order of their ranks"),
            Self::TwoOfOneClass => write!(f, "and locks of that class have no order among themselves"),
            Self::Cycle(Path(between)) => {
                write!(f, "after the two were taken in the opposite order")?;
                between.iter().rev().flatten().try_for_each(|class| write!(f, "\n  through {class}"))
            }
        }
    }
}
