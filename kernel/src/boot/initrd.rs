//! Unpacks the initrd, a cpio archive in the "newc" format, into the first root.

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_vfs::{At, Incoming, MAX_ATOMIC_IO, NewNode, Path};

use crate::Result;
use crate::process::Caller;

const MAGIC: &[u8] = b"070701";
const HEADER_LEN: usize = 110;
const TRAILER: &[u8] = b"TRAILER!!!";

struct Member<'a> {
    name: &'a [u8],
    mode: u32,
    data: &'a [u8],
}

pub fn unpack(caller: &Caller, mut archive: &[u8]) -> Result<()> {
    let context = caller.context();
    loop {
        let Member { name, mode, data } = next(&mut archive).ok_or(Errno::EINVAL)?;
        let node = match Kind::from_mode(mode) {
            _ if name == TRAILER => return Ok(()),
            Some(Kind::File) => NewNode::File,
            Some(Kind::Directory) => NewNode::Directory,
            Some(Kind::Symlink) => NewNode::Symlink(data),
            _ => return Err(Errno::EINVAL),
        };
        let made = context.create(Path::new(&caller.fs.root, name), node, mode as u16 & 0o7777)?;
        for chunk in data.chunks(MAX_ATOMIC_IO).filter(|_| made.kind == Kind::File) {
            if context.write(&made, At::Offset(0), true, &Incoming::from_bytes(0, chunk)?)? != chunk.len() {
                return Err(Errno::ENOMEM);
            }
        }
    }
}

fn next<'a>(archive: &mut &'a [u8]) -> Option<Member<'a>> {
    let fields = archive.get(..HEADER_LEN)?.strip_prefix(MAGIC)?;
    let field = |index: usize| u32::from_str_radix(str::from_utf8(&fields[index * 8..][..8]).ok()?, 16).ok();
    let (mode, data_len, name_len) = (field(1)?, field(6)? as usize, field(11)? as usize);
    let name = archive.get(HEADER_LEN..HEADER_LEN + name_len.checked_sub(1)?)?;
    let data_start = (HEADER_LEN + name_len).next_multiple_of(4);
    let data = archive.get(data_start..data_start + data_len)?;
    *archive = archive.get((data_start + data_len).next_multiple_of(4)..)?;
    Some(Member { name, mode, data })
}
