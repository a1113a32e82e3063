//! Where the guest's Debian packages come from: the host's own mirror and proxy, where it has them.

use anyhow::Result;

use crate::program::{APT_CONFIG, APT_GET, Checked};

pub const SUITE: &str = "bookworm";

/// The host's `sources.list` lines for [`SUITE`]. Empty on other systems, and before `apt-get update`.
pub fn host_sources() -> Result<Vec<String>> {
    let format = "deb $(REPO_URI) $(RELEASE) main";
    let filters = ["Origin: Debian", "Created-By: Packages", "Component: main"];
    let lines = APT_GET.command()?.args(["indextargets", "--format", format]).args(filters).read()?;
    let ours = |release: &str| matches!(release.strip_prefix(SUITE), Some("" | "-updates" | "-security"));
    let mut sources: Vec<_> =
        lines.lines().filter(|line| line.split(' ').nth(2).is_some_and(ours)).map(String::from).collect();
    sources.dedup();
    Ok(sources)
}

/// The host's `apt.conf` lines on how to reach a mirror.
pub fn host_transport_options() -> Result<Vec<String>> {
    let trees = ["Acquire::http", "Acquire::https", "Acquire::Check-Valid-Until", "Acquire::Check-Date"];
    let lines = APT_CONFIG.command()?.args(["dump", "--no-empty"]).args(trees).read()?;
    Ok(lines.lines().map(String::from).collect())
}
