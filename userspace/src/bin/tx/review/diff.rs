//! Unified diffs between the committed files and the transaction's own.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use libtx::{Action, Change, FileKind, raw};
use similar::TextDiff;

use crate::renames::Renames;
use crate::text::{Colour, escape, is_unprintable, paint, printable};

const MAX_TEXT_LEN: u64 = 4 << 20;
/// After this, a diff is still right but no longer the shortest.
const EFFORT: Duration = Duration::from_secs(1);
const NO_FILE: &str = "/dev/null";

/// One side of a diff.
struct Version {
    name: String,
    /// Mode and owner, if there is a file.
    access: Option<String>,
    /// `None` if it is binary, or too long.
    text: Option<String>,
}

impl Version {
    fn absent() -> Self {
        Self { name: NO_FILE.into(), access: None, text: Some(String::new()) }
    }

    fn read(path: &Path, file: io::Result<File>) -> io::Result<Self> {
        let (file, mut bytes) = (file?, Vec::new());
        let status = file.metadata()?;
        let fits = status.len() <= MAX_TEXT_LEN;
        if fits && status.is_file() {
            file.take(MAX_TEXT_LEN).read_to_end(&mut bytes)?;
        }
        Ok(Self {
            name: printable(path),
            access: Some(format!(
                "mode {:04o}, owner {}:{}",
                status.mode() & 0o7777,
                status.uid(),
                status.gid()
            )),
            text: String::from_utf8(bytes).ok().filter(|text| fits && !text.contains('\0')),
        })
    }
}

/// The diff of a file that was added, modified or deleted.
pub fn of(change: &Change, renames: &Renames) -> Option<String> {
    let has_diff = match change.action {
        Action::Added | Action::Deleted => change.kind == FileKind::Regular,
        Action::Modified => matches!(change.kind, FileKind::Regular | FileKind::Directory),
        Action::Renamed { .. } => false,
    };
    has_diff.then(|| match versions(change, renames) {
        Ok((old, new)) => render(&old, &new),
        Err(error) => format!("Cannot compare {}: {error}\n", printable(&change.path)),
    })
}

fn versions(change: &Change, renames: &Renames) -> io::Result<(Version, Version)> {
    let old = |path: &Path| Version::read(path, raw::open_committed(path).map_err(io::Error::other));
    let new = || Version::read(&change.path, File::open(&change.path));
    Ok(match change.action {
        Action::Added => (Version::absent(), new()?),
        Action::Deleted => (old(&change.path)?, Version::absent()),
        _ => (old(&renames.before(&change.path))?, new()?),
    })
}

fn render(old: &Version, new: &Version) -> String {
    let mut lines = vec![
        paint(Colour::Bold, format_args!("--- {}", old.name)),
        paint(Colour::Bold, format_args!("+++ {}", new.name)),
    ];
    if let Some((old, new)) = old.access.as_ref().zip(new.access.as_ref()).filter(|(old, new)| old != new) {
        lines.push(format!("Was {old}; now {new}"));
    }
    match old.text.as_ref().zip(new.text.as_ref()) {
        None => lines.push("Binary or very long, so not shown".into()),
        Some((old, new)) => {
            let hunks = TextDiff::configure().timeout(EFFORT).diff_lines(old, new).unified_diff().to_string();
            lines.extend(hunks.split_terminator('\n').map(render_line));
        }
    }
    lines.join("\n") + "\n"
}

fn render_line(line: &str) -> String {
    let text = escape(line.as_bytes(), |c| c != '\t' && is_unprintable(c));
    match line.as_bytes() {
        [b'+', ..] => paint(Colour::Green, text),
        [b'-', ..] => paint(Colour::Red, text),
        [b'@', ..] => paint(Colour::Cyan, text),
        _ => text,
    }
}
