//! An unmodified Debian server, with systemd as process 1. `cargo xtask systemd` runs these on other releases.

mod confinement;
mod daemons;
mod services;

use std::sync::LazyLock;

use escrow_tests::{Background, Disk, Run, fixtures};

const TIME_LIMIT: u32 = 900;

fn image() -> &'static std::path::Path {
    static IMAGE: LazyLock<std::path::PathBuf> = LazyLock::new(|| {
        let suite = std::env::var(xtask::TEST_SUITE).unwrap_or(escrow_host::debian::SUITE.into());
        fixtures().systemd(&suite).unwrap()
    });
    &IMAGE
}

/// Runs a script once the system is up. It stops at the first failure, and the system then shuts down.
#[track_caller]
fn on_server(script: &str) -> String {
    let run = Run::new("run", image()).flag("--snapshot").flag("--boot").time_limit(TIME_LIMIT);
    run.shell(&format!("set -e\n{script}")).succeeds()
}

fn start(disk: &Disk, options: &[&str]) -> Background {
    let run = Run::new("start", disk.path()).flag("--boot").time_limit(TIME_LIMIT);
    Background::start(options.iter().fold(run, |run, word| run.option("--qemu-arg", word)))
}
