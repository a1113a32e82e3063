//! Whether the cost for each file stays the same in a folder, and a transaction, of ten times the size.

use anyhow::Result;

use super::guest::{Bench, COUNTING, Kernel};
use super::report::{Row, Table};

/// A tree of ten times the size is a level deeper, and a cost that grew with the size would give 10.
const TOLERATED: f64 = 1.25;

pub fn measure(bench: &Bench) -> Result<Table> {
    let count = |files: u32| {
        bench.figures(&bench.fixtures.image, Kernel::Escrow, &COUNTING, &format!("bench growth {files}"))
    };
    let rows = Row::pair(&[[count(10_000)?, count(1_000)?]])?;
    Ok(Table {
        title: "Ten times the files",
        unit: "instructions for each",
        sides: ["10,000", "1,000"],
        rows: rows.into_iter().map(|row| row.at_most(TOLERATED)).collect(),
    })
}
