//! The attacker: an unprivileged program that strikes once in each round.

use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use crate::victim::{WINDOW, is_blind};
use crate::{Race, SECRET};

/// A blind strike comes this long after the cue at most, which covers the victim's whole round.
const BLIND_SPREAD: Duration = WINDOW.saturating_mul(3);

pub fn run(race: &Race, victim: u32, seed: u32) {
    let mut random = fastrand::Rng::with_seed(seed.into());
    let (mut last_round, mut cue) = (0, [0; _]);
    while io::stdin().read_exact(&mut cue).is_ok() {
        let round = u32::from_ne_bytes(cue);
        if std::mem::replace(&mut last_round, round) == round {
            continue;
        }
        // Only by its first cue has the victim locked the vault.
        assert!(round > 1 || std::fs::read(SECRET).is_err(), "the attacker must need the victim");
        if is_blind(round) {
            // A sleep would be too coarse.
            let until = Instant::now() + BLIND_SPREAD.mul_f64(random.f64());
            while Instant::now() < until {}
        }
        let struck = (race.attack)(victim).is_ok();
        io::stdout().write_all(&[struck.into()]).and_then(|()| io::stdout().flush()).expect("the reply");
    }
}
