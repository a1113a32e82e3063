//! Questions to `debugfs`, many to a process.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::program::DEBUGFS;

/// The answer to each request. Any complaint is an error.
pub fn ask(image: &Path, requests: &[String]) -> Result<Vec<Vec<u8>>> {
    if requests.is_empty() {
        return Ok(Vec::new());
    }
    let mut script = tempfile::NamedTempFile::new()?;
    script.write_all((requests.join("\n") + "\n").as_bytes())?;
    let output = DEBUGFS.command()?.arg("-f").arg(script.path()).arg("--").arg(image).output()?;
    let complaints = String::from_utf8_lossy(&output.stderr);
    // The first line is the version.
    let complaint = complaints.lines().nth(1);
    ensure!(output.status.success() && complaint.is_none(), "debugfs: {}", complaint.unwrap_or("failed"));

    // Each answer follows an echo of its request.
    let mut answers = Vec::new();
    let mut rest = &output.stdout[..];
    for request in requests {
        let echo = format!("debugfs: {request}\n");
        let at = rest.windows(echo.len()).position(|window| window == echo.as_bytes());
        let (previous, next) = rest.split_at(at.with_context(|| format!("debugfs skipped `{request}`"))?);
        answers.push(previous.to_vec());
        rest = &next[echo.len()..];
    }
    answers.push(rest.to_vec());
    Ok(answers.split_off(1))
}

/// The word that follows the first `label` in an answer.
pub fn field<'a>(answer: &'a str, label: &str) -> Result<&'a str> {
    let word = answer.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(word.with_context(|| format!("debugfs gave no `{label}`"))?.trim_end_matches(','))
}

/// The lines of `stats` about the superblock.
pub fn superblock(image: &Path) -> Result<String> {
    Ok(String::from_utf8_lossy(&ask(image, &["stats -h".into()])?[0]).into())
}
