//! The recorded transactions. Each is a numbered folder, written by the transaction that it describes, so
//! that after any crash the history and the tree agree.

mod format;
mod record;
mod restore;
mod undo;

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
pub use record::record;
pub use undo::undo;

use self::format::{HEAD, Head, VERSION};
use crate::text::printable;

const ROOTS_HISTORY: &str = "/var/lib/tx";
/// Holds the highest number that was given, so that none is given twice.
const LAST: &str = "last";
const MAX_RECORDS: usize = 100;
/// The records may take one part in this many of their file system.
const DISK_SHARE: u64 = 10;

pub struct History(PathBuf);

impl History {
    /// The user's own. It need not exist.
    pub fn open() -> Result<Self> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let state = variable("XDG_STATE_HOME").or(variable("HOME").map(|home| home.join(".local/state")));
        let path = match geteuid().is_root() {
            true => ROOTS_HISTORY.into(),
            false => state.context("there is no place for the history, since HOME is not set")?.join("tx"),
        };
        // It has copies of files that others may not read, and an undo trusts it.
        if let Ok(status) = fs::metadata(&path) {
            let is_private = status.uid() == geteuid().as_raw() && status.mode() & 0o077 == 0;
            ensure!(is_private, "{} must be the user's own, with mode 0700", printable(&path));
        }
        Ok(Self(path))
    }

    fn folder(&self, number: u64) -> PathBuf {
        self.0.join(number.to_string())
    }

    /// Oldest first.
    fn numbers(&self) -> Result<Vec<u64>> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot read {}", printable(&self.0)))?,
        };
        let mut numbers: Vec<_> =
            entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// `wanted` if there is such a record, and by default the last.
    pub fn find(&self, wanted: Option<u64>) -> Result<u64> {
        let numbers = self.numbers()?;
        let number = wanted
            .or(numbers.last().copied())
            .context("no transaction is recorded; `tx --record` records one")?;
        ensure!(
            numbers.contains(&number),
            "there is no record {number}; `tx --history` shows those that there are"
        );
        Ok(number)
    }

    fn head(&self, number: u64) -> Result<Head> {
        let read = || {
            let head: serde_json::Value = serde_json::from_slice(&fs::read(self.folder(number).join(HEAD))?)?;
            ensure!(
                head["version"] == VERSION,
                "it has version {}, and this tx reads {VERSION}",
                head["version"]
            );
            Ok(serde_json::from_value(head)?)
        };
        read().with_context(|| format!("cannot read record {number}"))
    }

    /// Makes the folder of a new record, and gives its number.
    fn add(&self) -> Result<u64> {
        self.0.parent().map_or(Ok(()), fs::create_dir_all)?;
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let last = fs::read_to_string(self.0.join(LAST)).ok().and_then(|text| text.trim().parse().ok());
        let number =
            last.max(self.numbers()?.pop()).unwrap_or(0).checked_add(1).context("no number is left")?;
        fs::write(self.0.join(LAST), format!("{number}\n"))?;
        DirBuilder::new().mode(0o700).create(self.folder(number))?;
        Ok(number)
    }

    /// Drops the oldest records while there are too many, or they take too much room. The newest always stays.
    fn prune(&self) -> Result<()> {
        let disk = rustix::fs::statvfs(&self.0)?;
        let mut bytes = 0;
        for (index, number) in self.numbers()?.into_iter().rev().enumerate() {
            bytes += self.head(number).map_or(0, |head| head.bytes);
            if index >= MAX_RECORDS || index > 0 && bytes > disk.f_blocks * disk.f_frsize / DISK_SHARE {
                fs::remove_dir_all(self.folder(number))?;
            }
        }
        Ok(())
    }

    /// One record, or all.
    pub fn forget(&self, wanted: Option<u64>) -> Result<()> {
        for number in if wanted.is_some() { vec![self.find(wanted)?] } else { self.numbers()? } {
            fs::remove_dir_all(self.folder(number))
                .with_context(|| format!("cannot remove record {number}"))?;
        }
        Ok(())
    }

    /// A line for each record, with tabs between its fields.
    pub fn describe(&self) -> Result<String> {
        let line = |number| match self.head(number) {
            Err(error) => format!("{number}\t{error:#}\n"),
            Ok(Head { time, user, command, counts: [added, modified, deleted, renamed], .. }) => {
                // The formatter stops at the year 9999.
                let time = UNIX_EPOCH + Duration::from_secs(time.0.clamp(0, 253_402_300_799) as u64);
                let (time, user) = (humantime::format_rfc3339_seconds(time), printable(user));
                let command =
                    command.iter().map(|word| quoted(&printable(word))).collect::<Vec<_>>().join(" ");
                format!(
                    "{number}\t{time}\t{user}\t{command}\t{added} added, {modified} modified, {deleted} deleted, {renamed} renamed\n"
                )
            }
        };
        Ok(self.numbers()?.into_iter().map(line).collect())
    }
}

fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "+,-./:=@_".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}
