//! Check-then-use races, each between a victim program and an attacker program.
//!
//! `tocttou ROUNDS [RACE]...` runs both arms of each race and prints a table. It exits 0 if the attacker
//! wins without a transaction and never with one. `tocttou --control ...` runs only the first arm, which
//! works on Linux too. The victim and the attacker are this program again, under other arguments.

mod attacker;
mod races;
mod referee;
mod victim;

use std::io;
use std::process::ExitCode;

pub use victim::{transaction, window};

/// The attacker's user and group, `nobody`.
pub const ATTACKER: u32 = 65534;
/// Root's file, in a folder that only root may enter.
pub const SECRET: &str = "vault/file";

/// Every path is relative to the arena, which has `vault` and the attacker's folder `home`.
pub struct Race {
    pub name: &'static str,
    /// The attacker starts the victim as a setuid-root program. Otherwise root starts it.
    pub setuid: bool,
    /// Fills the empty `home` before each round, as root.
    pub prepare: fn() -> io::Result<()>,
    /// Checks, calls [`window`] and uses, all inside [`transaction`]. `Ok(true)` if the check passed.
    pub victim: fn() -> io::Result<bool>,
    /// Gets the victim's process id.
    pub attack: fn(u32) -> io::Result<()>,
    pub attacker_won: fn() -> bool,
}

fn main() -> ExitCode {
    escrow_guest_tests::refuse_outside_a_guest();
    let words: Vec<_> = std::env::args().skip(1).collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let race = |name: &str| races::ALL.iter().find(|race| race.name == name).expect("a race of that name");
    let number = |word: &str| word.parse::<u32>().expect("a number");
    let chosen = |names: &[&str]| match names {
        [] => races::ALL.iter().collect(),
        names => names.iter().map(|name| race(name)).collect::<Vec<_>>(),
    };
    match words[..] {
        ["victim", name, arm, rounds] => victim::run(race(name), arm == "transaction", number(rounds)),
        ["attacker", name, victim, seed] => attacker::run(race(name), number(victim), number(seed)),
        ["--control", rounds, ref names @ ..] => return referee::run(&chosen(names), number(rounds), false),
        [rounds, ref names @ ..] => return referee::run(&chosen(names), number(rounds), true),
        [] => panic!("usage: tocttou [--control] ROUNDS [RACE]..."),
    }
    ExitCode::SUCCESS
}
