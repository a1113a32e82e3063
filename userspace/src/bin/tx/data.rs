//! Hashes and copies the data of files. Holes cost no time, and stay holes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use xxhash_rust::xxh3::Xxh3Default;

const BLOCK: usize = 4096;
const PIECE: u64 = 32 * BLOCK as u64;

/// The XXH3-128 of the offset and the bytes of each block of 4 KiB that is not all zeros, in hexadecimal.
pub fn hash(file: &File) -> io::Result<String> {
    scan(file, |_, _| Ok(()))
}

/// Makes `to` a copy of `from`, and gives its [`hash`].
pub fn copy(from: &File, to: &File) -> io::Result<String> {
    to.set_len(0)?;
    let hash = scan(from, |offset, bytes| to.write_all_at(bytes, offset))?;
    to.set_len(from.metadata()?.len()).map(|()| hash)
}

/// Shows `visit` each run of blocks that are not all zeros.
fn scan(file: &File, mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<String> {
    let (size, mut offset, mut hasher) = (file.metadata()?.len(), 0, Xxh3Default::new());
    let mut buffer = vec![0; size.min(PIECE) as usize];
    while offset < size {
        let piece = &mut buffer[..(size - offset).min(PIECE) as usize];
        file.read_exact_at(piece, offset)?;
        let (mut run_start, mut is_empty) = (0, true);
        for (start, block) in (0..).step_by(BLOCK).zip(piece.chunks(BLOCK)) {
            if block == &[0; BLOCK][..block.len()] {
                visit(offset + run_start as u64, &piece[run_start..start])?;
                run_start = start + block.len();
            } else {
                hasher.update(&(offset + start as u64).to_le_bytes());
                hasher.update(block);
                is_empty = false;
            }
        }
        visit(offset + run_start as u64, &piece[run_start..])?;
        offset += piece.len() as u64;
        if is_empty && offset < size {
            offset = match seek(file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => size,
                next => next? / BLOCK as u64 * BLOCK as u64,
            };
        }
    }
    Ok(format!("{:032x}", hasher.digest128()))
}
