//! The counts of one window, and their form in the report:
//!
//! ```text
//! window OPERATIONS ALTERNATIONS FEWEST_OPERATIONS CPU_MOVES NODE_MOVES INTERRUPTS INSTRUCTIONS
//! site LINE INSTRUCTION IS_WRITE TRANSFERS CPU_MOVES
//! ```
//!
//! All are decimal, and addresses are virtual. A window's sites follow it.

use std::io::{self, Write};

use hashbrown::HashMap;

use crate::caches::Transfer;

#[derive(PartialEq, Eq, Hash)]
pub struct Site {
    pub line: u64,
    pub instruction: u64,
    pub is_write: bool,
}

#[derive(Default)]
pub struct Window {
    /// By CPU.
    operations: Vec<u64>,
    last_cpu: Option<usize>,
    /// Operations that ended on another CPU than the one before.
    alternations: u64,
    cpu_moves: u64,
    node_moves: u64,
    pub interrupts: u64,
    instructions_before: u64,
    /// Transfers, and those of them that were moves.
    sites: HashMap<Site, (u64, u64)>,
}

impl Window {
    pub fn open(cpus: usize, instructions: u64) -> Self {
        Self { operations: vec![0; cpus], instructions_before: instructions, ..Self::default() }
    }

    pub fn count_operation(&mut self, cpu: usize) {
        self.operations[cpu] += 1;
        self.alternations += u64::from(self.last_cpu.replace(cpu) != Some(cpu));
    }

    pub fn count_transfer(&mut self, transfer: Transfer, site: Option<Site>) {
        self.cpu_moves += u64::from(transfer.between_cpus);
        self.node_moves += u64::from(transfer.between_nodes);
        if let Some(site) = site {
            let (transfers, moves) = self.sites.entry(site).or_default();
            *transfers += 1;
            *moves += u64::from(transfer.between_cpus);
        }
    }

    pub fn close(self, instructions: u64, report: &mut impl Write) -> io::Result<()> {
        let Self { alternations, cpu_moves, node_moves, interrupts, .. } = self;
        let (all, fewest) = (self.operations.iter().sum::<u64>(), self.operations.iter().min().unwrap_or(&0));
        let instructions = instructions - self.instructions_before;
        writeln!(
            report,
            "window {all} {alternations} {fewest} {cpu_moves} {node_moves} {interrupts} {instructions}"
        )?;
        for (Site { line, instruction, is_write }, (transfers, moves)) in self.sites {
            writeln!(report, "site {line} {instruction} {} {transfers} {moves}", u8::from(is_write))?;
        }
        report.flush()
    }
}
