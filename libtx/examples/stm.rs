//! A software transactional memory that commits together with the kernel: `stm THREADS SALES`.
//!
//! Each sale takes the next ticket from a counter in memory, and writes a receipt to a file. The counter
//! and the files must agree, though either side may find a conflict. So the kernel prepares first, and
//! can then no longer refuse; the memory commits if it can; and the kernel follows its decision.

use std::error::Error;
use std::sync::Mutex;
use std::{fs, io, thread};

use libtx::{Failure, Flags, Transaction, raw};

/// A variable of a very small optimistic STM.
struct Variable(Mutex<Snapshot>);

#[derive(Clone, Copy)]
struct Snapshot {
    version: u64,
    value: u32,
}

impl Variable {
    fn read(&self) -> Snapshot {
        *self.0.lock().unwrap()
    }

    /// Fails if somebody else has committed since `seen` was read.
    fn commit(&self, seen: Snapshot, value: u32) -> Result<(), Refusal> {
        let mut current = self.0.lock().unwrap();
        if current.version != seen.version {
            return Err(Refusal::Stale);
        }
        *current = Snapshot { version: seen.version + 1, value };
        Ok(())
    }
}

enum Refusal {
    Stale,
    Other(Box<dyn Error + Send + Sync>),
}

impl<E: Error + Send + Sync + 'static> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

fn sell(sold: &Variable, seller: u32) -> Result<(), Box<dyn Error + Send + Sync>> {
    loop {
        let outcome = Transaction::new().flags(Flags::NONDURABLE).run(|| {
            let seen = sold.read();
            fs::write(format!("ticket{}-seller{seller}", seen.value), "paid\n")?;
            // It lets the others overtake, as longer work would.
            thread::yield_now();
            raw::prepare()?;
            sold.commit(seen, seen.value + 1)
        });
        match outcome {
            Ok(()) => return Ok(()),
            Err(Failure::Closure(Refusal::Stale)) => {}
            Err(Failure::Closure(Refusal::Other(error))) => return Err(error),
            Err(Failure::Transaction(error)) => return Err(error.into()),
        }
    }
}

fn main() -> Result<(), Box<dyn Error + Send + Sync>> {
    let numbers = std::env::args().skip(1).map(|word| word.parse()).collect::<Result<Vec<u32>, _>>()?;
    let [threads, sales] = numbers[..] else { return Err("usage: stm THREADS SALES".into()) };
    let sold = &Variable(Mutex::new(Snapshot { version: 0, value: 0 }));
    thread::scope(|scope| {
        let start = |seller| scope.spawn(move || (0..sales).try_for_each(|_| sell(sold, seller)));
        let sellers: Vec<_> = (0..threads).map(start).collect();
        sellers.into_iter().try_for_each(|seller| seller.join().unwrap())
    })?;
    let receipts = fs::read_dir(".")?.collect::<io::Result<Vec<_>>>()?.len();
    println!("{} tickets, {receipts} receipts", sold.read().value);
    Ok(())
}
