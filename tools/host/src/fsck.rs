//! `e2fsck` as the judge of an image, and as a second way to replay its journal.

use std::path::Path;

use anyhow::Result;

use crate::debugfs::{field, superblock};
use crate::program::E2FSCK;

/// What is wrong with an image, in `e2fsck`'s words.
pub type Damage = String;

const QUOTED_LINES: usize = 6;

/// Checks everything and writes nothing. Even a wrong summary count, which `e2fsck` forgives, is damage.
pub fn check(image: &Path) -> Result<Option<Damage>> {
    let (status, report) = e2fsck(&["-fn"], image)?;
    let complains = ["Fix? no", "Clear? no", "skipping journal recovery"].iter().any(|c| report.contains(c));
    Ok((status != Some(0) || complains).then(|| quote(&report)))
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
    Ok((output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()))
}

fn quote(report: &str) -> Damage {
    let lines = report.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("Pass "));
    lines.take(QUOTED_LINES).collect::<Vec<_>>().join(" | ")
}
