//! `cargo xtask packages`: fifty popular packages, installed and purged under `tx`, and the same on Linux.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use escrow_host::program::Checked;
use escrow_host::tree::Tree;
use xtask::fixtures::{Fixtures, POPULAR_PACKAGES, USE_REPOSITORY, require_clean};

const TIME_LIMIT: &str = "3600";

pub fn run() -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let fixtures = Fixtures { packages: fixtures.repository()?, ..fixtures };
    let names = POPULAR_PACKAGES;
    // With the image's own manual pages gone, man-db has only the new ones to index.
    let steps = [
        (
            "install",
            format!(
                "find /usr/share/man -name '*.gz' -delete; {USE_REPOSITORY}
                apt-get install --yes --no-install-recommends {names}; test -z \"$(dpkg --audit)\""
            ),
        ),
        (
            "purge",
            format!(
                "SUDO_FORCE_REMOVE=yes apt-get purge --yes --autoremove {names}; test -z \"$(dpkg --audit)\""
            ),
        ),
    ];

    // Linux's part is slow and does not change, so it is kept.
    let recipe = xtask::fingerprint((&steps, fs::read(fixtures.packages.join("Packages"))?));
    let (linux, scratch) = (fixtures.linux()?, tempfile::tempdir()?);
    let list = |dir: &Path, linux: Option<&Path>| {
        fs::create_dir(dir)?;
        let disk = fixtures.fresh_disk(dir.with_extension("img"))?;
        steps.iter().try_for_each(|(name, script)| {
            let listing = listing_after(&fixtures, &disk, name, script, linux)?;
            anyhow::Ok(fs::write(dir.join(name), listing.join("\n"))?)
        })
    };
    let (found, kept_as) = (scratch.path().join("escrow"), format!("packages-on-linux-{recipe}"));
    let (expected, outcome) = std::thread::scope(|scope| {
        let on_linux = scope.spawn(|| xtask::cached(&kept_as, |dir| list(dir, Some(&linux))));
        let outcome = list(&found, None).inspect_err(|error| eprintln!("xtask: on Escrow: {error:#}"));
        (on_linux.join().expect("it does not panic"), outcome)
    });
    let expected = outcome.and(expected)?;

    let lines =
        |file: &Path| anyhow::Ok(fs::read_to_string(file)?.lines().map(String::from).collect::<Vec<_>>());
    for (name, _) in &steps {
        let (ours, theirs) = (lines(&found.join(name))?, lines(&expected.join(name))?);
        let only = |kernel: &str, these: &[String], those: &[String]| -> String {
            let lines = these.iter().filter(|line| those.binary_search(line).is_err());
            lines.map(|line| format!("\nonly on {kernel}: {line}")).collect()
        };
        let differences = only("Linux", &theirs, &ours) + &only("Escrow", &ours, &theirs);
        ensure!(differences.is_empty(), "the trees differ after the {name}:{differences}");
        println!(
            "After the {name} of {} packages, all {} paths are as on Linux",
            names.split(' ').count(),
            ours.len()
        );
    }
    Ok(())
}

/// Every path with its type, mode, owner, links and extended attributes, sorted.
fn listing_after(
    fixtures: &Fixtures,
    disk: &Path,
    name: &str,
    script: &str,
    linux: Option<&Path>,
) -> Result<Vec<String>> {
    let log = xtask::target_dir()
        .join(format!("{name}-on-{}.log", if linux.is_some() { "linux" } else { "escrow" }));
    eprintln!("xtask: {name}; its output goes to {}", log.display());
    let (mut run, started) = (fixtures.escrow("run", disk), Instant::now());
    run.args(["--timeout", TIME_LIMIT, "--env", "DEBIAN_FRONTEND=noninteractive"]);
    match linux {
        Some(linux) => {
            run.args(["--cpus", "1", "--kernel-arg", "norandmaps=1", "--linux"]).arg(linux).arg("--")
        }
        None => run.args(["--kernel-arg", "aslr=0", "--", "tx"]),
    };
    run.args(["bash", "-ec", &format!("exec 2>&1; {script}")]).stdout(fs::File::create(&log)?).run()?;
    eprintln!("xtask: {}: done in {:.0?}", log.display(), started.elapsed());
    require_clean(disk)?;
    let mut lines: Vec<_> =
        Tree::read(disk)?.0.iter().map(|(path, node)| format!("{path:?} {}", node.attributes)).collect();
    lines.sort_unstable();
    Ok(lines)
}
