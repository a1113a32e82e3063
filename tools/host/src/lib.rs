//! The host's side of things, for the launcher, `xtask` and the tests: its programs, its files, and
//! e2fsprogs as the judge of a disk. Nothing here shares code with the kernel.

#![forbid(unsafe_code)]

pub mod debian;
mod debugfs;
pub mod fsck;
pub mod inode_scan;
pub mod libtx;
pub mod nbd;
pub mod partition;
pub mod program;
pub mod qcow2;
pub mod sparse;
pub mod tree;

use std::path::PathBuf;

use anyhow::{Context, Result};

/// The folder for what Escrow builds once and keeps, made if it is missing.
pub fn cache_dir() -> Result<PathBuf> {
    let dir = cache_path()?;
    std::fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    Ok(dir)
}

fn cache_path() -> Result<PathBuf> {
    let base = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = base.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(base.context("there is no home folder for the cache; set XDG_CACHE_HOME")?.join("escrow"))
}
