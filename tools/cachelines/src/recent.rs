//! The virtual lines that the running CPU has used since its turn began. To use one again in the same way
//! moves nothing, so the model need not look for its physical address, which is most of its work.

const SLOTS: usize = 256;

#[derive(Clone, Copy, Default)]
struct Use {
    line: u64,
    turn: u64,
    is_write: bool,
}

pub struct Recent {
    cpu: usize,
    turn: u64,
    uses: [Use; SLOTS],
}

impl Recent {
    pub fn new() -> Self {
        Self { cpu: 0, turn: 1, uses: [Use::default(); SLOTS] }
    }

    pub fn clear(&mut self) {
        self.turn += 1;
    }

    pub fn covers(&mut self, cpu: usize, line: u64, is_write: bool) -> bool {
        if std::mem::replace(&mut self.cpu, cpu) != cpu {
            self.clear();
        }
        let last = self.uses[line as usize % SLOTS];
        (last.line, last.turn) == (line, self.turn) && (last.is_write || !is_write)
    }

    pub fn add(&mut self, line: u64, is_write: bool) {
        self.uses[line as usize % SLOTS] = Use { line, turn: self.turn, is_write };
    }
}
