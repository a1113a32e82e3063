//! Finds the file system in an image, by util-linux's reading of the partitions.

use std::cmp::Reverse;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;

use crate::program::PARTX;
use crate::{qcow2, sparse};

const SECTOR: u64 = 512;
const MAGIC_AT: u64 = 1080;
const EXT_MAGIC: [u8; 2] = [0x53, 0xef];
/// The type of an x86-64 root in a GPT.
const LINUX_ROOT: &str = "4f68bce3-e8cd-4db1-96e7-fbcaf984b709";

/// Copies the file system in `image` to `to`, raw and with no table of partitions, as e2fsprogs needs it.
pub fn extract_file_system(image: &Path, to: &Path) -> Result<()> {
    let unpacked = qcow2::size(image)?.map(|_| qcow2::unpack(image)).transpose()?;
    let raw = unpacked.as_ref().map_or(image, |file| file.path());
    sparse::copy_part(raw, locate(raw)?, to)
}

/// The bytes of the ext partition that is typed as the root, or else of the largest. All bytes if there is none.
fn locate(image: &Path) -> Result<Range<u64>> {
    // It fails, and prints nothing, where there is no table.
    let columns = ["--raw", "--noheadings", "--output", "START,SECTORS,TYPE"];
    let table = PARTX.command()?.args(columns).arg(image).output()?;
    let (file, mut found) = (File::open(image)?, Vec::new());
    for line in String::from_utf8_lossy(&table.stdout).lines() {
        let [start, sectors, kind] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
        let (start, mut magic) = (start.parse::<u64>()?.saturating_mul(SECTOR), [0; 2]);
        if file.read_exact_at(&mut magic, start.saturating_add(MAGIC_AT)).is_ok() && magic == EXT_MAGIC {
            found.push((kind == LINUX_ROOT, sectors.parse::<u64>()?.saturating_mul(SECTOR), start));
        }
    }
    let main = found.into_iter().min_by_key(|&(is_root, len, _)| Reverse((is_root, len)));
    Ok(main.map_or(0..u64::MAX, |(_, len, start)| start..start.saturating_add(len)))
}
