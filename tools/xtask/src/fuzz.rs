//! `cargo xtask fuzz`: the long run of the system-call fuzzer, whose short run is among the tests.

use std::num::NonZeroU64;

use anyhow::Result;
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;
use xtask::toolchain::cargo;

pub fn run(calls: u64, seed: Option<u64>, memory: &str, fail_one_in: Option<NonZeroU64>) -> Result<()> {
    let mut tests = cargo("test");
    tests.args([
        "--package",
        "escrow-tests",
        "--test",
        "fuzz",
        "--",
        "--nocapture",
        "--skip",
        "short_of_memory",
    ]);
    tests.env("ESCROW", Fixtures::prepare()?.escrow).env("ESCROW_CALLS", calls.to_string());
    tests.env("ESCROW_MEMORY", memory);
    tests.envs(fail_one_in.map(|one_in| ("ESCROW_FAIL_ONE_IN", one_in.to_string())));
    tests.envs(seed.map(|seed| ("ESCROW_SEED", seed.to_string()))).run()
}
