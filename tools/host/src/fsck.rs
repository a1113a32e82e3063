//! `e2fsck` as the judge of an image, and as a second way to replay its journal.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::debugfs::{field, superblock};
use crate::program::E2FSCK;

/// What is wrong with an image, in `e2fsck`'s words.
pub type Damage = String;

const QUOTED_LINES: usize = 6;
/// What it says of a feature that it does not know, which is no damage.
const TOO_OLD: [&str; 3] =
    ["Get a newer version of e2fsck", "not supported by this e2fsck", "superblock has an unknown"];

/// Checks everything and writes nothing. Even a wrong summary count, which `e2fsck` forgives, is damage.
pub fn check(image: &Path) -> Result<Option<Damage>> {
    let (status, report) = e2fsck(&["-fn"], image)?;
    Ok(damage(status, &report))
}

fn damage(status: Option<i32>, report: &str) -> Option<Damage> {
    let complains = ["Fix? no", "Clear? no", "skipping journal recovery"].iter().any(|c| report.contains(c));
    (status != Some(0) || complains).then(|| quote(report))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileCounts {
    /// Regular files.
    pub files: u64,
    pub folders: u64,
    /// A file's names beyond its first.
    pub links: u64,
}

/// The same as [`check`], and counts what a sound image holds.
pub fn file_counts(image: &Path) -> Result<Result<FileCounts, Damage>> {
    let (status, report) = e2fsck(&["-fnv"], image)?;
    if let Some(damage) = damage(status, &report) {
        return Ok(Err(damage));
    }
    let count = |labels: [&str; 2]| {
        let lines = report.lines().filter_map(|line| line.trim().split_once(' '));
        let number = lines.filter(|(_, label)| labels.contains(label)).find_map(|(n, _)| n.parse().ok());
        number.with_context(|| format!("e2fsck counts no {}", labels[1]))
    };
    Ok(Ok(FileCounts {
        files: count(["regular file", "regular files"])?,
        folders: count(["directory", "directories"])?,
        links: count(["link", "links"])?,
    }))
}

/// Replays the journal and frees orphans, as a mount would, and repairs nothing else.
pub fn replay_journal(image: &Path) -> Result<Option<Damage>> {
    let (status, report) = e2fsck(&["-p", "-E", "journal_only"], image)?;
    // 1 says that it changed the image.
    Ok((!matches!(status, Some(0 | 1))).then(|| quote(&report)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FreeCounts {
    pub blocks: u64,
    pub inodes: u64,
}

/// From the superblock, which [`check`] holds to the truth.
pub fn free_counts(image: &Path) -> Result<FreeCounts> {
    let text = superblock(image)?;
    Ok(FreeCounts {
        blocks: field(&text, "Free blocks:")?.parse()?,
        inodes: field(&text, "Free inodes:")?.parse()?,
    })
}

fn e2fsck(options: &[&str], image: &Path) -> Result<(Option<i32>, String)> {
    let output = E2FSCK.command()?.args(options).arg("--").arg(image).output()?;
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.code().is_some(), "e2fsck did not finish ({})", output.status);
    let is_too_old = TOO_OLD.iter().any(|sign| report.contains(sign));
    ensure!(!is_too_old, "this e2fsck is too old to judge it; install a newer e2fsprogs: {}", quote(&report));
    Ok((output.status.code(), report))
}

fn quote(report: &str) -> Damage {
    let lines = report.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("Pass "));
    lines.take(QUOTED_LINES).collect::<Vec<_>>().join(" | ")
}
