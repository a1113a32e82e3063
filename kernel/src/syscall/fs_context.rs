//! Calls on the working directory, the root and the umask.

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::{Handle, Path};

use super::signature::Text;
use super::user_path::HERE;
use super::user_path::Target;
use crate::Result;
use crate::file::Fd;
use crate::process::Caller;

pub fn getcwd(caller: &mut Caller, buffer: u64, len: usize) -> Result<usize> {
    let mut path = caller.context().directory_path(&caller.fs.directory)?;
    path.push(0);
    if path.len() > len { Err(Errno::ERANGE) } else { caller.write_bytes(buffer, &path).map(|()| path.len()) }
}

fn enter(caller: &Caller, path: Text) -> Result<Handle> {
    caller.context().open_to_enter(Target::at(caller, HERE, path, 0)?.path())
}

pub fn chdir(caller: &mut Caller, path: Text) -> Result<()> {
    let directory = enter(caller, path)?;
    caller.update_fs(|fs| fs.directory = directory.clone())
}

pub fn fchdir(caller: &mut Caller, fd: Fd) -> Result<()> {
    let directory = caller.context().open_to_enter(Path::of(&caller.file_or_path(fd)?.handle))?;
    caller.update_fs(|fs| fs.directory = directory.clone())
}

pub fn chroot(caller: &mut Caller, path: Text) -> Result<()> {
    let root = enter(caller, path)?;
    caller.credentials.require_in_own(Capabilities::SYS_CHROOT)?;
    caller.update_fs(|fs| fs.root = root.clone())
}

pub fn umask(caller: &mut Caller, mask: u16) -> Result<u16> {
    caller.update_fs(|fs| core::mem::replace(&mut fs.umask, mask & 0o777))
}
