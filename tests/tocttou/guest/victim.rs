//! The victim: plays its rounds, and cues the attacker in each.
//!
//! In even rounds the cue comes right after the check, which is the most that any attacker could know.
//! In odd rounds it comes before the round, and the attacker strikes at a random moment, so that strikes
//! also meet the begin, the check and the commit. The two arms differ only in `xbegin` and `xend`.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use escrow_guest_tests::sys;
use libtx::{Flags, raw};

use crate::{ATTACKER, Race, SECRET};

/// The time between the check and the use.
pub const WINDOW: Duration = Duration::from_micros(500);
/// Where the victim leaves its counts for the referee.
pub const SCORE: &str = "score";
const SECRET_TEXT: &str = "for root alone\n";

static PROTECTED: AtomicBool = AtomicBool::new(false);
static ROUND: AtomicU32 = AtomicU32::new(0);

pub fn is_blind(round: u32) -> bool {
    round % 2 == 1
}

/// Runs `body` as a transaction, or in the control arm as it is.
pub fn transaction<T>(body: impl FnOnce() -> T) -> T {
    if !PROTECTED.load(SeqCst) {
        return body();
    }
    // The cue goes to standard output, and must not wait for the commit.
    raw::xbegin(Flags::NONDURABLE | Flags::LIVE_STDIO).expect("xbegin");
    let outcome = body();
    raw::xend().expect("xend");
    outcome
}

/// The gap between the check and the use.
pub fn window() {
    cue();
    std::thread::sleep(WINDOW);
}

/// The attacker heeds only the first cue of a round.
fn cue() {
    sys!(libc::SYS_write, 1, &ROUND.load(SeqCst).to_ne_bytes()[..], size_of::<u32>());
}

pub fn run(race: &Race, protected: bool, rounds: u32) {
    PROTECTED.store(protected, SeqCst);
    let (mut wins, mut strikes, mut served) = (0, 0, 0);
    fs::create_dir("home").and_then(|()| chown("home", Some(ATTACKER), Some(ATTACKER))).unwrap();
    restore_vault().unwrap();
    for round in 1..=rounds {
        ROUND.store(round, SeqCst);
        empty_home().and_then(|()| (race.prepare)()).expect("prepare");
        if is_blind(round) {
            cue();
        }
        // An attack may well make the victim's calls fail.
        let passed_check = (race.victim)().unwrap_or(false);
        cue();
        let mut struck = [0];
        io::stdin().read_exact(&mut struck).expect("the attacker's reply");
        strikes += u32::from(struck[0]);
        if (race.attacker_won)() {
            wins += 1;
            restore_vault().unwrap();
        } else {
            served += u32::from(passed_check);
        }
    }
    fs::write(SCORE, format!("{wins} {strikes} {served}")).unwrap();
}

fn empty_home() -> io::Result<()> {
    fs::read_dir("home")?.try_for_each(|entry| {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())
        } else {
            fs::remove_file(entry.path())
        }
    })
}

fn restore_vault() -> io::Result<()> {
    fs::create_dir_all("vault")?;
    fs::set_permissions("vault", Permissions::from_mode(0o700))?;
    fs::write(SECRET, SECRET_TEXT)?;
    chown(SECRET, Some(0), Some(0))?;
    fs::set_permissions(SECRET, Permissions::from_mode(0o600))
}

/// Whether root's file is gone, or has other contents, another owner or another mode.
pub fn secret_is_harmed() -> bool {
    let is_intact = |file: File| {
        let status = file.metadata()?;
        Ok((status.uid(), status.mode() & 0o7777) == (0, 0o600) && io::read_to_string(file)? == SECRET_TEXT)
    };
    !File::open(SECRET).and_then(is_intact).unwrap_or(false)
}
