//! The cost of single system calls. Linux always makes them with no transaction.

use anyhow::Result;

use super::guest::{Bench, COUNTING, Figures, Kernel};
use super::report::{KERNELS, Row, Table};

const COUNTED_BATCH: u32 = 50;
const TIMED_BATCH: u32 = 100;

pub fn instructions(bench: &Bench) -> Result<Vec<Table>> {
    let count = |kernel, mode| {
        bench.figures(
            &bench.fixtures.image,
            kernel,
            &COUNTING,
            &format!("bench calls {mode} {COUNTED_BATCH}"),
        )
    };
    let table = |title, sides, figures: [Figures; 2], target| -> Result<Table> {
        Ok(Table { title, unit: "instructions", sides, rows: with_mean(Row::pair(&[figures])?, target) })
    };
    let (linux, plain) = (count(Kernel::Linux, "plain")?, count(Kernel::Escrow, "plain")?);
    let [batch, each, beside] = ["batch", "each", "beside"].map(|mode| count(Kernel::Escrow, mode));

    let plain_calls = table("Plain calls", KERNELS, [plain.clone(), linux.clone()], 0.6)?;
    let bystanders = table("Calls beside an open transaction", ["Beside", "Alone"], [beside?, plain], 1.05)?;
    Ok(vec![
        with_worst_row_at_most(plain_calls, 1.1),
        table("Calls inside a transaction", KERNELS, [batch?, linux.clone()], 1.0)?,
        table("A transaction around each call", KERNELS, [each?, linux], 1.5)?,
        with_worst_row_at_most(bystanders, 1.05),
    ])
}

fn with_worst_row_at_most(mut table: Table, target: f64) -> Table {
    let worst = table.rows.iter_mut().max_by(|a, b| a.ratios()[1].total_cmp(&b.ratios()[1]));
    worst.expect("there are rows").target.get_or_insert(target);
    table
}

pub fn times(bench: &Bench) -> Result<Table> {
    let rows = bench.times(&bench.fixtures.image, &[], &format!("bench calls plain {TIMED_BATCH}"), 1e6)?;
    Ok(Table { title: "Plain calls, timed", unit: "µs", sides: KERNELS, rows: with_mean(rows, 0.8) })
}

fn with_mean(mut rows: Vec<Row>, target: f64) -> Vec<Row> {
    rows.push(Row::geometric_mean(&rows).at_most(target));
    rows
}
