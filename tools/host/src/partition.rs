//! Finds the file system in an image, by util-linux's reading of the partitions.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, bail};

use crate::program::PARTX;
use crate::{qcow2, sparse};

const SECTOR: u64 = 512;
const MAGIC_AT: u64 = 1080;
const EXT_MAGIC: [u8; 2] = [0x53, 0xef];

/// Copies the file system in `image` to `to`, raw and with no table of partitions, as e2fsprogs needs it.
pub fn extract_file_system(image: &Path, to: &Path) -> Result<()> {
    let unpacked = qcow2::size(image)?.map(|_| qcow2::unpack(image)).transpose()?;
    let raw = unpacked.as_ref().map_or(image, |file| file.path());
    sparse::copy_part(raw, locate(raw)?, to)
}

/// The bytes of the one ext partition, or all bytes if there is none.
fn locate(image: &Path) -> Result<Range<u64>> {
    // It fails, and prints nothing, where there is no table.
    let table =
        PARTX.command()?.args(["--raw", "--noheadings", "--output", "START,SECTORS"]).arg(image).output()?;
    let (file, mut found) = (File::open(image)?, Vec::new());
    for (start, sectors) in
        String::from_utf8_lossy(&table.stdout).lines().filter_map(|line| line.split_once(' '))
    {
        let (start, mut magic) = (start.parse::<u64>()?.saturating_mul(SECTOR), [0; 2]);
        if file.read_exact_at(&mut magic, start.saturating_add(MAGIC_AT)).is_ok() && magic == EXT_MAGIC {
            found.push(start..start.saturating_add(sectors.parse::<u64>()?.saturating_mul(SECTOR)));
        }
    }
    match &found[..] {
        [] => Ok(0..u64::MAX),
        [only] => Ok(only.clone()),
        several => bail!("{} partitions hold ext file systems, and only one can be judged", several.len()),
    }
}
