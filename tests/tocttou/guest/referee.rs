//! Starts the victim and the attacker for each arm of each race, and prints the table.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use escrow_guest_tests::fork;

use crate::victim::SCORE;
use crate::{ATTACKER, Race};

/// On the root disk, so that the races meet ext4.
const ARENAS: &str = "/var/tmp/tocttou";

struct Score {
    wins: u32,
    /// Rounds in which all of the attacker's calls succeeded.
    strikes: u32,
    /// Rounds in which the victim passed its check and did its work unharmed.
    served: u32,
}

pub fn run(races: &[&Race], rounds: u32, both_arms: bool) -> ExitCode {
    let seed = std::env::var("SEED").map_or(fastrand::u32(..), |seed| seed.parse().expect("a number"));
    let arenas = Path::new(ARENAS);
    fs::create_dir_all(arenas).unwrap();
    for (name, mode) in [("plain", 0o755), ("setuid", 0o4755)] {
        fs::copy(std::env::current_exe().unwrap(), arenas.join(name)).unwrap();
        fs::set_permissions(arenas.join(name), Permissions::from_mode(mode)).unwrap();
    }
    let cpus = std::thread::available_parallelism().unwrap();
    println!("{rounds} rounds in each arm, {cpus} CPUs, seed {seed}\n");
    println!("| Race | Attacker wins: control | With a transaction | Strikes made | Victim did its work |");
    println!("|---|---|---|---|---|");
    let mut as_expected = true;
    for race in races {
        let control = play(race, "control", rounds, seed);
        as_expected &= control.wins > 0;
        if both_arms {
            let Score { wins, strikes, served } = play(race, "transaction", rounds, seed);
            // No wins would mean nothing if either side had stood idle.
            as_expected &= wins == 0 && strikes > 0 && served > 0;
            println!("| {} | {} | {wins} | {strikes} | {served} |", race.name, control.wins);
        } else {
            println!("| {} | {} | | | |", race.name, control.wins);
        }
    }
    fs::remove_dir_all(arenas).unwrap();
    if as_expected { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn play(race: &Race, arm: &str, rounds: u32, seed: u32) -> Score {
    let arena = Path::new(ARENAS).join(format!("{}-{arm}", race.name));
    fs::create_dir(&arena).unwrap();
    let ((cues, cue), (replies, reply)) = (io::pipe().unwrap(), io::pipe().unwrap());
    let start =
        |program: &str, user: u32, arguments: [&str; 4], input: io::PipeReader, output: io::PipeWriter| {
            let mut command = Command::new(Path::new(ARENAS).join(program));
            command.args(arguments).current_dir(&arena).uid(user).gid(user);
            command.stdin(input).stdout(output);
            fork(move || panic!("cannot start {program}: {}", command.exec()))
        };
    let (program, user) = if race.setuid { ("setuid", ATTACKER) } else { ("plain", 0) };
    let victim = start(program, user, ["victim", race.name, arm, &rounds.to_string()], replies, cue);
    let arguments = ["attacker", race.name, &victim.pid.to_string(), &seed.to_string()];
    let attacker = start("plain", ATTACKER, arguments, cues, reply);
    let statuses = [victim.wait(), attacker.wait()];
    assert!(statuses.iter().all(|status| status.success()), "{}, {arm}: {statuses:?}", race.name);

    let score = fs::read_to_string(arena.join(SCORE)).unwrap();
    let mut counts = score.split(' ').map(|count| count.parse().unwrap());
    let mut next = || counts.next().unwrap();
    Score { wins: next(), strikes: next(), served: next() }
}
