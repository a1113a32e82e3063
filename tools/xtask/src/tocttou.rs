//! `cargo xtask tocttou`: the long run of the check-then-use races.

use anyhow::Result;
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;

pub fn run(rounds: u32, races: &[String]) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let programs = format!("{}:/run/programs", xtask::build::guest_tests()?.display());
    let mut run = fixtures.escrow("run", &fixtures.image);
    run.args(["--snapshot", "--cpus", "2", "--share", &programs]);
    run.args(std::env::var("SEED").map(|seed| format!("--env=SEED={seed}")));
    run.args(["--", "/run/programs/tocttou", &rounds.to_string()]).args(races).run()
}
