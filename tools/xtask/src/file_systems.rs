//! `cargo xtask file-systems`: the same guest tests on each file system. They all work in `/var/tmp`.

use std::process::Command;

use anyhow::{Result, ensure};
use escrow_host::program::Checked;
use xtask::fixtures::{Fixtures, TMPFS_OVER_VAR_TMP};

const SUITES: [&str; 3] = ["linux", "transactions", "tocttou 1000"];
/// Each with what mounts it, if the launcher does not.
const FILE_SYSTEMS: [(&str, &str); 3] = [("ext4", "true"), ("tmpfs", TMPFS_OVER_VAR_TMP), ("pmemfs", "true")];

pub fn run() -> Result<()> {
    let (fixtures, mut has_failed) = (Fixtures::prepare()?, false);
    let programs = format!("{}:/run/programs", xtask::build::guest_tests()?.display());
    println!("| Passed | `{}` |\n|---|---|---|---|", SUITES.join("` | `"));
    for (name, mount) in FILE_SYSTEMS {
        let mut cells = Vec::new();
        for suite in SUITES {
            let scratch = tempfile::tempdir()?;
            let mut images = vec![fixtures.fresh_disk(scratch.path().join("root.img"))?];
            let mut run = fixtures.escrow("run", &images[0]);
            // One test must reach the cap on a transaction's memory, which is a share of this.
            run.args(["--memory", "256M", "--timeout", "900", "--share", &programs]);
            if name == "pmemfs" {
                images.push(scratch.path().join("pmem"));
                run.arg("--pmem").arg(format!("{}:/var/tmp", images[1].display()));
            }
            let script = format!(
                "{mount} && test $(findmnt -no FSTYPE -T /var/tmp) = {name} && exec /run/programs/{suite}"
            );
            let output = run.args(["--", "sh", "-c", &script]).output()?;
            let report = String::from_utf8_lossy(&output.stdout);
            if !output.status.success() {
                has_failed = true;
                let failures = report.split("start ").filter(|test| !test.ends_with("\nok\n"));
                eprint!("{}{}", failures.collect::<String>(), String::from_utf8_lossy(&output.stderr));
            }
            for image in images {
                Command::new(&fixtures.escrow).args(["image", "check"]).arg(image).read()?;
            }
            cells.push(summary(&report, output.status.success()));
        }
        println!("| {name} | {} |", cells.join(" | "));
    }
    ensure!(!has_failed, "some tests failed");
    Ok(())
}

fn summary(report: &str, passed: bool) -> String {
    let count = |wanted: fn(&str) -> bool| report.lines().filter(|line| wanted(line)).count();
    match count(|line| line.starts_with("start ")) {
        // The races print a table.
        0 if passed => format!("{} races", count(|line| line.starts_with("| ")) - 1),
        0 => "failed".into(),
        started => format!("{} of {started}", count(|line| line == "ok")),
    }
}
