//! The calls that turn a file into a handle, and back.
//!
//! The bytes of a handle are the file's number, and on a disk its generation after that.

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::{FileId, OpenOptions, Path, Superblock};
use linux_raw_sys::general as linux;

use super::require_only;
use super::signature::Text;
use super::user_path::{EMPTY_PATH, HERE, Target};
use crate::Result;
use crate::file::{self, Fd, OpenFlags, fd_table};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// The start of `struct file_handle`: the count of the bytes that follow, and their type.
type Header = [u32; 2];

const MAX_HANDLE_SZ: u32 = 128;
const FILEID_INO64_GEN: u32 = 0x81;
const FILEID_KERNFS: u32 = 0xfe;
const FILEID_INVALID: u32 = 0xff;

fn header_for(sb: &Superblock) -> Header {
    if sb.is_volatile() { [8, FILEID_KERNFS] } else { [12, FILEID_INO64_GEN] }
}

pub fn name_to_handle_at(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    handle: Pointer<Header>,
    mount_id: Pointer<u32>,
    flags: u32,
) -> Result<()> {
    require_only(flags, linux::AT_SYMLINK_FOLLOW | EMPTY_PATH)?;
    let (target, follow) = (Target::at(caller, dir, path, flags)?, flags & linux::AT_SYMLINK_FOLLOW != 0);
    let file = target.context().open(target.path(), OpenOptions { follow, ..OpenOptions::default() })?;
    let (FileId { ino, generation }, [room, _], [len, kind]) =
        (file.export()?, caller.read(handle)?, header_for(&file.sb));
    if room > MAX_HANDLE_SZ {
        return Err(Errno::EINVAL);
    }
    caller.write(mount_id, &(file.mount().id as u32))?;
    caller.write(handle, &[len, if room < len { FILEID_INVALID } else { kind }])?;
    if room < len {
        return Err(Errno::EOVERFLOW);
    }
    caller.write(Pointer::new(handle.at(1).0), &ino)?;
    if kind == FILEID_KERNFS { Ok(()) } else { caller.write(Pointer::new(handle.at(2).0), &generation) }
}

pub fn open_by_handle_at(caller: &mut Caller, on: Fd, handle: Pointer<Header>, flags: u32) -> Result<Fd> {
    caller.credentials.require(Capabilities::DAC_READ_SEARCH)?;
    let (header @ [len, kind], flags) = (caller.read(handle)?, OpenFlags::from_bits_truncate(flags));
    if !(1..=MAX_HANDLE_SZ).contains(&len) {
        return Err(Errno::EINVAL);
    }
    let on = (on != HERE).then(|| caller.file(on)).transpose()?;
    let mount = on.as_ref().map_or(&caller.fs.directory, |file| &file.handle).mount();
    if header != header_for(&mount.sb) {
        return Err(Errno::ESTALE);
    }
    let ino = caller.read(Pointer::new(handle.at(1).0))?;
    let generation = if kind == FILEID_KERNFS { 0 } else { caller.read(Pointer::new(handle.at(2).0))? };
    let found = caller.context().find_exported(mount, FileId { ino, generation })?;
    fd_table::require_free_fd(caller)?;
    fd_table::install(caller, file::open(caller, Path::of(&found), flags, 0)?, flags)
}
