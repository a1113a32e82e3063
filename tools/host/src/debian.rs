//! Where the guest's Debian packages come from: the host's own mirror and proxy, where it has them.

use anyhow::Result;

use crate::program::{APT_CONFIG, APT_GET, Checked};

/// The default release.
pub const SUITE: &str = "bookworm";

/// `sources.list` lines for `suite`, from the host's mirrors. Empty on other systems, and before `apt-get update`.
pub fn host_sources(suite: &str) -> Result<Vec<String>> {
    let filters = ["Origin: Debian", "Created-By: Packages", "Component: main"];
    let mut apt = APT_GET.command()?;
    Ok(sources(
        &apt.args(["indextargets", "--format", "$(REPO_URI) $(RELEASE)"]).args(filters).read()?,
        suite,
    ))
}

/// `targets` has a mirror and a release on each line. Those of `suite` itself win. Else the mirrors of the host's
/// own release serve, since a mirror carries all.
fn sources(targets: &str, suite: &str) -> Vec<String> {
    let targets: Vec<_> = targets.lines().filter_map(|line| line.split_once(' ')).collect();
    let releases = || targets.iter().map(|&(_, release)| release).filter(|release| !release.contains('-'));
    let Some(model) = releases().find(|&release| release == suite).or(releases().next()) else {
        return Vec::new();
    };
    let has_updates = !["sid", "unstable"].contains(&suite);
    let line = |&(mirror, release): &(&str, &str)| {
        let pocket = release.strip_prefix(model)?;
        (pocket.is_empty() || has_updates && ["-updates", "-security"].contains(&pocket))
            .then(|| format!("deb {mirror} {suite}{pocket} main"))
    };
    let mut sources: Vec<_> = targets.iter().filter_map(line).collect();
    sources.dedup();
    sources
}

/// The host's `apt.conf` lines on how to reach a mirror.
pub fn host_transport_options() -> Result<Vec<String>> {
    let trees = ["Acquire::http", "Acquire::https", "Acquire::Check-Valid-Until", "Acquire::Check-Date"];
    let lines = APT_CONFIG.command()?.args(["dump", "--no-empty"]).args(trees).read()?;
    Ok(lines.lines().map(String::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_suite_comes_from_the_mirrors_of_the_hosts_own() {
        let targets = "a bookworm-backports\na bookworm\na bookworm\nb bookworm-security\nc sid\n";
        assert_eq!(sources(targets, "trixie"), ["deb a trixie main", "deb b trixie-security main"]);
        assert_eq!(sources(targets, "unstable"), ["deb a unstable main"]);
        assert_eq!(sources(targets, "sid"), ["deb c sid main"]);
        assert!(sources("", "trixie").is_empty());
    }
}
