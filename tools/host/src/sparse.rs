//! Disk images are mostly holes, which these functions skip.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

/// The parts of `file` that are not holes, in order.
pub fn data_ranges(mut file: &File) -> io::Result<Vec<Range<u64>>> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    loop {
        let start = match lseek(file, end, Whence::SeekData) {
            Err(Errno::ENXIO) => return Ok(ranges),
            // A block device knows nothing of holes.
            Err(Errno::EINVAL) => return Ok(std::iter::once(0..file.seek(SeekFrom::End(0))?).collect()),
            start => start?,
        };
        end = lseek(file, start, Whence::SeekHole)?;
        ranges.push(start as u64..end as u64);
    }
}

/// Makes `to` a copy of `from`, with the same holes.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    copy_part(from, 0..u64::MAX, to)
}

/// The same for those bytes of `from` that are in `part`.
pub fn copy_part(from: &Path, part: Range<u64>, to: &Path) -> Result<()> {
    let copy = || -> io::Result<()> {
        let (mut source, mut target) = (File::open(from)?, File::create(to)?);
        target.set_len(source.seek(SeekFrom::End(0))?.min(part.end).saturating_sub(part.start))?;
        for range in data_ranges(&source)? {
            let (start, end) = (range.start.max(part.start), range.end.min(part.end));
            source.seek(SeekFrom::Start(start))?;
            target.seek(SeekFrom::Start(start - part.start))?;
            io::copy(&mut (&source).take(end.saturating_sub(start)), &mut target)?;
        }
        Ok(())
    };
    copy().with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))
}
