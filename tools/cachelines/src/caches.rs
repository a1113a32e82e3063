//! Coherence among caches that never fill up. Any number of CPUs may hold a line, until one writes it.

use hashbrown::HashMap;

pub const LINE_BYTES: u64 = 64;

/// What an access that involves another CPU's cache adds to the counts.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub between_cpus: bool,
    pub between_nodes: bool,
}

#[derive(Default)]
struct Line {
    holders: u64,
    /// If the last transfer was for a read: the reader, and whether the line came from another node.
    fetch: Option<(usize, bool)>,
}

pub struct Caches {
    /// For each CPU, the CPUs of its node.
    neighbours: Vec<u64>,
    lines: HashMap<u64, Line>,
}

impl Caches {
    /// The CPUs are divided among the nodes as the launcher divides them.
    pub fn new(cpus: usize, nodes: usize) -> Self {
        let mut neighbours = Vec::new();
        for node in 0..nodes {
            let members = cpus * node / nodes..cpus * (node + 1) / nodes;
            neighbours.resize(members.end, members.fold(0, |set, cpu| set | 1 << cpu));
        }
        Self { neighbours, lines: HashMap::new() }
    }

    pub fn clear(&mut self) {
        self.lines.clear();
    }

    pub fn access(&mut self, cpu: usize, line: u64, is_write: bool) -> Option<Transfer> {
        let (own, node, line) = (1 << cpu, self.neighbours[cpu], self.lines.entry(line).or_default());
        let before = line.holders;
        line.holders = if is_write { own } else { before | own };
        if before == 0 || before == line.holders {
            return None;
        }
        if !is_write {
            let between_nodes = before & node == 0;
            line.fetch = Some((cpu, between_nodes));
            return Some(Transfer { between_cpus: true, between_nodes });
        }
        // To fetch a line and then write it is one move. QEMU shows even an atomic update as those two.
        let counted = line.fetch.take().filter(|&(reader, _)| reader == cpu);
        Some(Transfer {
            between_cpus: counted.is_none(),
            between_nodes: before & !node != 0 && counted.is_none_or(|(_, crossed)| !crossed),
        })
    }
}
