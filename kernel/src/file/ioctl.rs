//! The requests that regular files and directories take: their flags, and where their blocks are.

use escrow_abi::Errno;
use escrow_fs_api::{Extent, FileFlags};
use escrow_vfs::{Path, Whence};
use linux_raw_sys::{general as linux, ioctl as request};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::OpenFile;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// The flags that `struct fsxattr` has too, with their values there.
const XFLAGS: [(FileFlags, u32); 5] = [
    (FileFlags::IMMUTABLE, linux::FS_XFLAG_IMMUTABLE),
    (FileFlags::APPEND_ONLY, linux::FS_XFLAG_APPEND),
    (FileFlags::SYNC, linux::FS_XFLAG_SYNC),
    (FileFlags::NO_ACCESS_TIME, linux::FS_XFLAG_NOATIME),
    (FileFlags::NO_DUMP, linux::FS_XFLAG_NODUMP),
];

const FIEMAP_FLAG_SYNC: u32 = 1;
const FIEMAP_EXTENT_LAST: u64 = 1;
const FIEMAP_EXTENT_UNWRITTEN: u64 = 0x800;

/// `struct fsxattr`: the flags, then hints and a project, which are always zero here.
type Fsxattr = [u32; 7];

/// `struct fiemap`, which the extents follow.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Fiemap {
    start: u64,
    len: u64,
    flags: u32,
    found: u32,
    room: u32,
    unused: u32,
}

impl OpenFile {
    pub fn ioctl(&self, caller: &Caller, request: u32, argument: u64) -> Result<()> {
        let (context, file) = (self.context(caller), &*self.handle);
        let put = |value: u32| caller.write(Pointer::new(argument), &value);
        // As for `fchmod`, a file that shows the committed version is no way out of a transaction.
        let set_flags =
            |change: &dyn Fn(FileFlags) -> FileFlags| caller.context().set_file_flags(file, change);
        match request {
            request::FIONREAD if self.is_regular() => {
                let size = context.stat(Path::of(file), false)?.attributes.size;
                put(size.wrapping_sub(self.seek(caller, Whence::Current, 0)?) as u32)
            }
            request::FIGETBSZ => put(file.sb.statistics().block_size as u32),
            request::FS_IOC_GETFLAGS => put(context.file_flags(file)?.bits()),
            request::FS_IOC_SETFLAGS => {
                let flags = FileFlags::from_bits_retain(caller.read(Pointer::new(argument))?);
                set_flags(&|_| flags)
            }
            request::FS_IOC_FSGETXATTR => {
                let flags = context.file_flags(file)?;
                let xflags = XFLAGS.iter().filter(|pair| flags.contains(pair.0)).map(|pair| pair.1).sum();
                caller.write(Pointer::<Fsxattr>::new(argument), &[xflags, 0, 0, 0, 0, 0, 0])
            }
            request::FS_IOC_FSSETXATTR => {
                let [xflags, extent_size, _, project, ..] = caller.read(Pointer::<Fsxattr>::new(argument))?;
                if XFLAGS.iter().fold(xflags, |left, pair| left & !pair.1) | extent_size | project != 0 {
                    return Err(Errno::EOPNOTSUPP);
                }
                set_flags(&|mut flags| {
                    XFLAGS.iter().for_each(|&(flag, xflag)| flags.set(flag, xflags & xflag != 0));
                    flags
                })
            }
            request::FS_IOC_FIEMAP if self.is_regular() => self.map_extents(caller, Pointer::new(argument)),
            request::FS_IOC_FIEMAP | request::FICLONE | request::FICLONERANGE => Err(Errno::EOPNOTSUPP),
            _ => Err(Errno::ENOTTY),
        }
    }

    /// It always writes the file back first.
    fn map_extents(&self, caller: &Caller, header: Pointer<Fiemap>) -> Result<()> {
        let mut map = Fiemap { found: 0, ..caller.read(header)? };
        if map.flags & !FIEMAP_FLAG_SYNC != 0 && !self.handle.sb.is_volatile() {
            return caller
                .write(header, &Fiemap { flags: map.flags & !FIEMAP_FLAG_SYNC, ..map })
                .and(Err(Errno::EBADR));
        } else if map.len == 0 {
            return Err(Errno::EINVAL);
        } else if map.start >= self.handle.sb.limits.max_file_size {
            return Err(Errno::EFBIG);
        }
        let (records, end) = (Pointer::<[u64; 7]>::new(header.at(1).0), map.start.saturating_add(map.len));
        let first = map.start - map.start % self.handle.sb.statistics().block_size.max(1);
        self.context(caller).map_extents(&self.handle, first, |start, extent: Extent, is_last| {
            if start >= end {
                return Ok(false);
            } else if map.room != 0 {
                let flags = u64::from(is_last) * FIEMAP_EXTENT_LAST
                    + u64::from(extent.is_unwritten) * FIEMAP_EXTENT_UNWRITTEN;
                let record = [start, extent.disk_offset.unwrap_or(0), extent.end - start, 0, 0, flags, 0];
                caller.write(records.at(map.found as _), &record)?;
            }
            map.found = map.found.saturating_add(1);
            Ok(map.found != map.room)
        })?;
        caller.write(header, &map)
    }
}
