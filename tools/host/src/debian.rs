//! Where the guest's Debian packages come from: the host's own mirror and proxy, where it has them.

use std::path::Path;

use anyhow::{Error, Result, anyhow};

use crate::program::{APT_CONFIG, APT_GET, Checked, GPG};

/// The default release.
pub const SUITE: &str = "bookworm";
pub const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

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

/// Adds to a failure to fetch from Debian what this host is known to lack for that.
pub fn with_remedy(error: Error, suite: &str) -> Error {
    let key = Path::new(KEYRING).with_file_name(format!("debian-archive-{suite}-automatic"));
    let is_alias = ["sid", "unstable", "testing", "stable", "oldstable"].contains(&suite);
    let mut remedies = Vec::new();
    if !Path::new(KEYRING).exists() {
        remedies.push("Debian's keys are missing: apt-get install debian-archive-keyring".into());
    } else if !is_alias
        && ["gpg", "pgp"].iter().all(|extension| !key.with_added_extension(extension).exists())
    {
        remedies.push(format!(
            "this host has no key for a suite named {suite}: if the name is right, install the newest \
             debian-archive-keyring from https://packages.debian.org/sid/debian-archive-keyring"
        ));
    }
    remedies.extend(GPG.find().err().map(|missing| missing.to_string()));
    remedies.iter().fold(error, |error, remedy| anyhow!("{error:#}; {remedy}"))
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
