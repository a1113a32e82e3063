//! One boot: a shape of work on a fresh disk, which `e2fsck` then judges and counts.

use std::fmt;
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use clap::ValueEnum;
use escrow_host::fsck::{self, FileCounts};
use escrow_host::program::{Checked, MKE2FS};

use super::Shape;

/// Boots the disk as the root, runs the program `pressure` with the arguments, and returns its output.
pub type Boot<'a> = &'a dyn Fn(&Path, &[String]) -> Result<String>;

/// Neither blocks nor inodes may run out before memory does. The image is sparse.
const DISK_FOR_EACH_BYTE: u64 = 32;
const BYTES_FOR_EACH_INODE: u64 = 128;
/// On Linux, `init` would add them, and spoil the count.
const MOUNT_POINTS: [&str; 3] = ["dev", "proc", "run"];

pub struct Work {
    pub mebibytes: u64,
    pub shape: Shape,
    pub count: u64,
    /// Those of `tests/pressure/guest`, such as `user transaction`.
    pub options: &'static str,
}

impl Work {
    /// Returns the count that was reached. It is short only if a transaction was refused memory.
    pub fn run(&self, boot: Boot) -> Result<u64> {
        let (scratch, memory) = (tempfile::tempdir()?, self.mebibytes << 20);
        let [disk, root] = ["disk.img", "root"].map(|name| scratch.path().join(name));
        MOUNT_POINTS.iter().try_for_each(|name| std::fs::create_dir_all(root.join(name)))?;
        let mut mke2fs = MKE2FS.command()?;
        mke2fs.arg("-d").arg(root);
        mke2fs.args(["-t", "ext4", "-b", "4096", "-E", "lazy_itable_init,lazy_journal_init", "-N"]);
        mke2fs.arg((memory / BYTES_FOR_EACH_INODE).to_string()).arg(&disk);
        mke2fs.arg(format!("{}M", self.mebibytes * DISK_FOR_EACH_BYTE)).read()?;

        let arguments = format!("{} {} {}", self.shape, self.count, self.options);
        let output = boot(&disk, &arguments.split_whitespace().map(String::from).collect::<Vec<_>>())?;
        let numbers: Result<Vec<u64>, _> = output.split_whitespace().map(str::parse).collect();
        let Ok(&[reached, files, folders, links]) = numbers.as_deref() else {
            bail!("the guest printed: {output}")
        };
        let found = fsck::file_counts(&disk)?.map_err(|damage| anyhow!("e2fsck finds damage: {damage}"))?;
        // With the root and `lost+found`.
        let made = FileCounts { files, folders: folders + 2 + MOUNT_POINTS.len() as u64, links };
        ensure!(found == made, "the guest made {made:?}, but the disk has {found:?}");
        Ok(reached)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// With no transaction, more than fits in memory
    RootPlain,
    UserPlain,
    /// In a transaction, well below its limit
    RootBelow,
    UserBelow,
    /// In a transaction, until calls are refused
    RootLimit,
    UserLimit,
}

impl Mode {
    /// The guest's options, and the eighths of memory that the work may keep.
    fn terms(self) -> (&'static str, u64) {
        match self {
            Self::RootPlain => ("", 8),
            Self::UserPlain => ("user", 8),
            Self::RootBelow | Self::RootLimit => ("transaction", 7),
            Self::UserBelow | Self::UserLimit => ("user transaction", 2),
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}

/// Work whose count follows from the size of memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Case {
    pub mebibytes: u64,
    pub shape: Shape,
    pub mode: Mode,
}

#[derive(Clone, Copy)]
pub enum Reached {
    All(u64),
    Limit(u64),
}

impl Case {
    /// About what would fill the memory that the work may keep.
    pub(super) fn filling(self) -> u64 {
        (self.mebibytes << 20) / 8 * self.mode.terms().1 / self.shape.weight()
    }

    pub fn run(self, boot: Boot) -> Result<Reached> {
        let (Self { mebibytes, shape, mode }, filling) = (self, self.filling());
        let attempt = |count| -> Result<Reached> {
            let reached = Work { mebibytes, shape, count, options: mode.terms().0 }.run(boot)?;
            Ok(if reached == count { Reached::All(count) } else { Reached::Limit(reached) })
        };
        let well_below = filling / 4;
        let reached = match mode {
            Mode::RootPlain | Mode::UserPlain => attempt(filling)?,
            Mode::RootBelow | Mode::UserBelow => attempt(well_below)?,
            _ if shape.is_data() => attempt(filling.max((mebibytes << 20) / shape.weight()))?,
            _ => {
                let factors: &[u64] = if shape.needs_stock() { &[1, 2, 4] } else { &[4] };
                let mut attempts = factors.iter().map(|factor| attempt(filling * factor));
                let refused = attempts.find(|outcome| !matches!(outcome, Ok(Reached::All(_))));
                refused.ok_or_else(|| anyhow!("a transaction of {} met no limit", filling * 4))??
            }
        };
        if let Reached::Limit(count) = reached {
            ensure!(count >= well_below, "refused at {count}, though {well_below} must fit");
        }
        Ok(reached)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} --memory {} --mode {}", self.shape, self.mebibytes, self.mode)
    }
}

impl fmt::Display for Reached {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::All(count) => write!(out, "{count}"),
            Self::Limit(count) => write!(out, "{count}, then ENOMEM"),
        }
    }
}
