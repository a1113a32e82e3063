//! Calls that list a directory.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_vfs::Listed;

use crate::Result;
use crate::file::Fd;
use crate::process::Caller;

/// A listing gives no more than this at once, whatever room the program has.
const MAX_LISTING_LEN: usize = 1 << 20;
/// This much is always given, and is what the C library asks for. More is charged.
const FREE_LISTING_LEN: usize = 32 << 10;
/// The entries and their records take up to this many times the records' length.
const LISTING_OVERHEAD: usize = 8;
/// The inode number, the next position and the record's length.
const RECORD_HEADER_LEN: usize = 18;

/// Its records end in the type.
pub fn getdents(caller: &mut Caller, fd: Fd, buffer: u64, len: u32) -> Result<usize> {
    list(caller, fd, buffer, len, |entry, rest| {
        rest[..entry.name.len()].copy_from_slice(&entry.name);
        rest[rest.len() - 1] = entry.kind as u8;
    })
}

/// Its records have the type before the name.
pub fn getdents64(caller: &mut Caller, fd: Fd, buffer: u64, len: u32) -> Result<usize> {
    list(caller, fd, buffer, len, |entry, rest| {
        rest[0] = entry.kind as u8;
        rest[1..][..entry.name.len()].copy_from_slice(&entry.name);
    })
}

fn list(caller: &Caller, fd: Fd, buffer: u64, len: u32, finish: fn(&Listed, &mut [u8])) -> Result<usize> {
    let record_len = |name: &[u8]| (RECORD_HEADER_LEN + name.len() + 2).next_multiple_of(8);
    let file = caller.file(fd)?;
    let context = file.context(caller);
    let len = (len as usize).min(MAX_LISTING_LEN);
    let charge =
        (len > FREE_LISTING_LEN).then(|| caller.charge(len * LISTING_OVERHEAD, Errno::ENOMEM).ok()).flatten();
    let room = if charge.is_some() { len } else { len.min(FREE_LISTING_LEN) };
    let entries = context.list(&file.handle, &file.position, room, record_len)?;
    file.note_access(caller);
    let mut records = Vec::new();
    for entry in &entries {
        let (start, len) = (records.len(), record_len(&entry.name));
        records.extend(
            [entry.ino, entry.position + 1]
                .into_iter()
                .flat_map(u64::to_le_bytes)
                .chain((len as u16).to_le_bytes()),
        );
        records.resize(start + len, 0);
        finish(entry, &mut records[start + RECORD_HEADER_LEN..]);
        escrow_sync::cond_resched();
    }
    caller.write_bytes(buffer, &records).map(|()| records.len()).or_else(|errno| {
        entries
            .first()
            .map(|first| file.seek(caller, escrow_vfs::Whence::Start, first.position as i64))
            .transpose()?;
        Err(errno)
    })
}
