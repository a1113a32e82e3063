//! The ten isolation anomalies that Hermitage lists, on a table of files and on a table of directories.
//!
//! Each script runs with either transaction as the older. Its control runs with no transactions at all.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

use Step::*;
use escrow_txn::Contender;
use escrow_vfs::Result;

use crate::support::{Errno, Process, System, until};

type Rows = BTreeMap<u32, u32>;

#[derive(Clone, Copy, Debug)]
enum Table {
    /// A row is a file that holds its value.
    Files,
    /// A row is a directory whose one name is its value.
    Directories,
}

impl Table {
    fn insert(self, process: &Process<'_>, row: u32, value: u32) -> Result<()> {
        match self {
            Self::Files => process.put(&format!("/{row}"), value.to_string()),
            Self::Directories => {
                process.mkdir(&format!("/{row}")).and_then(|_| process.mkdir(&format!("/{row}/{value}")))
            }
        }
        .map(drop)
    }

    fn write(self, process: &Process<'_>, row: u32, value: u32) -> Result<()> {
        match self {
            Self::Files => self.insert(process, row, value),
            Self::Directories => {
                process.rename(&format!("/{row}/{}", self.read(process, row)?), &format!("/{row}/{value}"))
            }
        }
    }

    fn read(self, process: &Process<'_>, row: u32) -> Result<u32> {
        let text = match self {
            Self::Files => process.text(&format!("/{row}"))?,
            Self::Directories => process.list(&format!("/{row}"))?.concat(),
        };
        Ok(text.parse().unwrap())
    }

    fn scan(self, process: &Process<'_>) -> Result<Rows> {
        let rows = process.list("/")?.into_iter().map(|name| name.parse().unwrap());
        rows.map(|row| Ok((row, self.read(process, row)?))).collect()
    }
}

#[derive(Clone, Copy)]
enum Step {
    Read(u32),
    /// Reads the whole table, and notes the number of rows.
    Count,
    Write(u32, u32),
    Insert(u32, u32),
    Commit,
    Abort,
}

/// What one party saw. Even one that is aborted later must see nothing wrong.
#[derive(Debug, Default)]
struct Seen {
    values: Vec<u32>,
    committed: bool,
}

fn take_step(table: Table, process: &mut Process<'_>, step: Step, seen: &mut Seen) -> Result<()> {
    match step {
        Read(row) => seen.values.push(table.read(process, row)?),
        Count => seen.values.push(table.scan(process)?.len() as u32),
        Write(row, value) => table.write(process, row, value)?,
        Insert(row, value) => table.insert(process, row, value)?,
        Commit if process.vfs_tx.is_some() => seen.committed = process.commit().is_ok(),
        Commit => seen.committed = true,
        Abort if process.vfs_tx.is_some() => drop(process.abort()),
        Abort => {}
    }
    Ok(())
}

/// Takes the steps in order, except that the script goes on past a party that has to wait.
fn play(
    system: &System,
    table: Table,
    ages: Option<[u64; 3]>,
    script: &[(usize, Step)],
) -> (Vec<Seen>, Rows) {
    [(1, 10), (2, 20)]
        .into_iter()
        .for_each(|(row, value)| table.insert(&system.process(), row, value).unwrap());
    system.forget();
    let pending = [0; 3].map(AtomicUsize::new);
    let seen = thread::scope(|threads| {
        let parties = [0, 1, 2].map(|index| {
            let (mut process, (steps, inbox), pending) = (system.process(), mpsc::channel(), &pending[index]);
            let party = process.party;
            if let Some(ages) = ages {
                process.begin_as(Contender { party, since: ages[index], losses: 0 }, false);
            }
            let thread = threads.spawn(move || {
                let mut seen = Seen::default();
                for step in inbox {
                    let outcome = take_step(table, &mut process, step, &mut seen);
                    pending.fetch_sub(1, SeqCst);
                    assert!(matches!(outcome, Ok(()) | Err(Errno::ECANCELED)), "{outcome:?}");
                }
                seen
            });
            (party, steps, thread)
        });
        for &(number, step) in script {
            pending[number - 1].fetch_add(1, SeqCst);
            parties[number - 1].1.send(step).unwrap();
            for (pending, (party, _, thread)) in pending.iter().zip(&parties) {
                until(|| pending.load(SeqCst) == 0 || system.is_waiting(party.pid) || thread.is_finished());
            }
        }
        parties.map(|(_, _, thread)| thread).map(|thread| thread.join().unwrap())
    });
    (seen.into(), table.scan(&system.process()).unwrap())
}

/// The table starts as 1: 10, 2: 20. Parties are numbered from 1 in the script, and from 0 in `occurred`.
#[track_caller]
fn never_occurs(script: &[(usize, Step)], occurred: impl Fn(&[Seen], &Rows) -> bool) {
    for table in [Table::Files, Table::Directories] {
        let (seen, rows) = play(&System::tmpfs(), table, None, script);
        assert!(occurred(&seen, &rows), "the control on {table:?} shows no anomaly: {seen:?} {rows:?}");
        for ages in [[1, 2, 3], [3, 2, 1]] {
            for system in System::of_each_kind() {
                let (seen, rows) = play(&system, table, Some(ages), script);
                assert!(!occurred(&seen, &rows), "on {table:?} with ages {ages:?}: {seen:?} {rows:?}");
                assert!(seen.iter().any(|seen| seen.committed), "nobody got through");
            }
        }
    }
}

fn both_committed(seen: &[Seen]) -> bool {
    seen[0].committed && seen[1].committed
}

#[test]
fn g0_write_cycles() {
    never_occurs(
        &[
            (1, Write(1, 11)),
            (2, Write(1, 12)),
            (2, Write(2, 22)),
            (1, Write(2, 21)),
            (1, Commit),
            (2, Commit),
        ],
        |_, rows| rows[&1] + 10 != rows[&2],
    );
}

#[test]
fn g1a_aborted_reads() {
    never_occurs(&[(1, Write(1, 99)), (2, Read(1)), (1, Abort), (2, Read(1)), (2, Commit)], |seen, _| {
        seen[1].values.contains(&99)
    });
}

#[test]
fn g1b_intermediate_reads() {
    never_occurs(
        &[(1, Write(1, 99)), (2, Read(1)), (1, Write(1, 11)), (1, Commit), (2, Read(1)), (2, Commit)],
        |seen, _| seen[1].values.contains(&99),
    );
}

#[test]
fn g1c_circular_information_flow() {
    never_occurs(
        &[(1, Write(1, 11)), (2, Write(2, 22)), (1, Read(2)), (2, Read(1)), (1, Commit), (2, Commit)],
        |seen, _| seen[0].values == [22] && seen[1].values == [11],
    );
}

#[test]
fn otv_observed_transaction_vanishes() {
    let first = [(1, Write(1, 11)), (1, Write(2, 21)), (2, Write(1, 12)), (1, Commit), (3, Read(1))];
    let then = [(3, Read(2)), (2, Write(2, 22)), (2, Commit), (3, Commit)];
    never_occurs(
        &[&first[..], &then].concat(),
        |seen, _| matches!(seen[2].values[..], [one, two] if one + 10 != two),
    );
}

#[test]
fn pmp_predicate_many_preceders() {
    never_occurs(&[(1, Count), (2, Insert(3, 30)), (2, Commit), (1, Count), (1, Commit)], |seen, _| {
        seen[0].values == [2, 3]
    });
}

#[test]
fn p4_lost_update() {
    never_occurs(
        &[(1, Read(1)), (2, Read(1)), (1, Write(1, 11)), (2, Write(1, 12)), (1, Commit), (2, Commit)],
        |seen, _| both_committed(seen) && seen[0].values == seen[1].values,
    );
}

#[test]
fn g_single_read_skew() {
    never_occurs(
        &[(1, Read(1)), (2, Write(1, 12)), (2, Write(2, 18)), (2, Commit), (1, Read(2)), (1, Commit)],
        |seen, _| matches!(seen[0].values[..], [one, two] if one + two != 30),
    );
}

#[test]
fn g2_item_write_skew() {
    never_occurs(
        &[(1, Read(2)), (2, Read(1)), (1, Write(1, 11)), (2, Write(2, 21)), (1, Commit), (2, Commit)],
        |seen, _| both_committed(seen) && seen[0].values == [20] && seen[1].values == [10],
    );
}

#[test]
fn g2_anti_dependency_cycles() {
    never_occurs(
        &[(1, Count), (2, Count), (1, Insert(3, 30)), (2, Insert(4, 40)), (1, Commit), (2, Commit)],
        |seen, _| both_committed(seen) && seen[0].values == seen[1].values,
    );
}
