//! Man pages and shell completions, made from the definition of the command line.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

pub fn print_completions(mut command: Command, shell: Shell) -> Result<()> {
    // The generator would panic on a failed write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "escrow", &mut script);
    std::io::stdout().write_all(&script).context("cannot write to standard output")
}

pub fn write_pages(command: Command, dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(command, dir))
        .with_context(|| format!("cannot write man pages to {}", dir.display()))
}
