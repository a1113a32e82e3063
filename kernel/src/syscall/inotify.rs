//! `inotify_init`, and the calls that add and remove watches.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::anon_inode::{add_anon_file, ops_of};
use super::require_only;
use super::signature::Text;
use super::user_path::HERE;
use super::user_path::Target;
use crate::Result;
use crate::file::Fd;
use crate::fs::inotify::Inotify;
use crate::process::Caller;

pub fn inotify_init(caller: &mut Caller) -> Result<Fd> {
    inotify_init1(caller, 0)
}

pub fn inotify_init1(caller: &mut Caller, flags: u32) -> Result<Fd> {
    add_anon_file(caller, "inotify", flags, Inotify::new(caller)?)
}

pub fn inotify_add_watch(caller: &mut Caller, fd: Fd, path: Text, mask: u32) -> Result<i32> {
    const EXCLUSIVE: u32 = linux::IN_MASK_ADD | linux::IN_MASK_CREATE;
    const ALWAYS_SENT: u32 = linux::IN_UNMOUNT | linux::IN_Q_OVERFLOW | linux::IN_IGNORED | linux::IN_ISDIR;
    const OPTIONS: u32 =
        linux::IN_ONLYDIR | linux::IN_DONT_FOLLOW | linux::IN_EXCL_UNLINK | linux::IN_ONESHOT;
    require_only(mask, linux::IN_ALL_EVENTS | ALWAYS_SENT | OPTIONS | EXCLUSIVE)?;
    let file = caller.file(fd)?;
    let inotify = ops_of::<Inotify>(&file)?;
    if mask == 0 || mask & EXCLUSIVE == EXCLUSIVE {
        return Err(Errno::EINVAL);
    }
    inotify.add_watch(caller, file.actor(caller), Target::at(caller, HERE, path, 0)?.path(), mask)
}

pub fn inotify_rm_watch(caller: &mut Caller, fd: Fd, wd: i32) -> Result<()> {
    let file = caller.file(fd)?;
    ops_of::<Inotify>(&file)?.remove_watch(file.actor(caller), wd)
}
