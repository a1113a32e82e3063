//! `cargo xtask demo`: an install that commits, one that fails, and one that loses power.
//!
//! Every claim that it prints has just been checked from outside the kernel.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail, ensure};
use escrow_host::fsck;
use escrow_host::tree::Tree;
use xtask::fixtures::Fixtures;
use xtask::mirror::{Mirror, install_script};

const PACKAGE: &str = "/run/share/openssh-client.deb";

pub fn run() -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let scratch = tempfile::tempdir()?;
    let (scratch, disk) = (scratch.path(), scratch.path().join("debian.img"));
    std::os::unix::fs::symlink(&fixtures.packages, scratch.join("pkgs"))?;
    let escrow = |words: &[&str], expected| show(&fixtures.escrow, scratch, words, expected);
    let (before, free_before) = (Tree::read(&fixtures.image)?, fsck::free_counts(&fixtures.image)?);
    let changes = || match fsck::check(&disk)? {
        Some(damage) => bail!("the disk is damaged: {damage}"),
        None => Ok(before.changes(&Tree::read(&disk)?).len()),
    };

    println!(
        "\n1. An install that commits: Debian's own apt downloads and installs openssh-client, as one transaction.\n"
    );
    fixtures.fresh_disk(disk.clone())?;
    let mirror = Mirror::start(&[&fixtures.packages.join("openssh-client.deb")])?;
    let (port, script) = (mirror.port.to_string(), install_script(mirror.port, "openssh-client"));
    escrow(&["run", "--disk", "debian.img", "--forward", &port, "--", "tx", "sh", "-c", &script], 0)?;
    escrow(&["run", "--disk", "debian.img", "--", "ssh", "-V"], 0)?;
    println!("\n   {} paths changed, and e2fsck finds the disk clean.", changes()?);

    println!("\n2. On a fresh disk, an install that does harm and then fails.\n");
    fixtures.fresh_disk(disk.clone())?;
    let script = format!("dpkg -i {PACKAGE} && useradd -m alice && rm -r /etc/apt && exit 7");
    escrow(&["run", "--disk", "debian.img", "--share", "pkgs", "--", "tx", "sh", "-c", &script], 7)?;
    ensure!(changes()? == 0 && fsck::free_counts(&disk)? == free_before, "the rollback left a trace");
    println!(
        "\n   All {} paths, and the counts of free blocks and inodes, are as they were.",
        before.0.len()
    );

    println!(
        "\n3. An install that loses power. Each cut also loses or tears writes that were not flushed.\n"
    );
    let trial = ["crash-test", "--disk", "debian.img", "--share", "pkgs", "--cuts", "20"];
    escrow(&[&trial[..], &["--", "tx", "dpkg", "-i", PACKAGE]].concat(), 0)?;
    println!("\n   Every time, the disk came back with all of the install or with none of it.");
    Ok(())
}

/// Prints the command as one would type it, and runs it.
fn show(escrow: &Path, dir: &Path, words: &[&str], expected: i32) -> Result<()> {
    let quote = |word: &&str| if word.contains(' ') { format!("'{word}'") } else { word.to_string() };
    println!("$ escrow {}", words.iter().map(quote).collect::<Vec<_>>().join(" "));
    let status =
        Command::new(escrow).args(words).current_dir(dir).stdin(std::process::Stdio::null()).status()?;
    ensure!(status.code() == Some(expected), "expected exit status {expected}, and got {status}");
    Ok(())
}
