//! `signalfd`

use escrow_abi::Errno;

use super::anon_inode::{add_anon_file, ops_of};
use super::signals::read_mask;
use super::sockets::descriptor_flags;
use crate::Result;
use crate::file::Fd;
use crate::ipc::signalfd::SignalFd;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::signal::SignalSet;

pub fn signalfd(caller: &mut Caller, fd: Fd, wanted: Pointer<SignalSet>, len: usize) -> Result<Fd> {
    signalfd4(caller, fd, wanted, len, 0)
}

pub fn signalfd4(
    caller: &mut Caller,
    fd: Fd,
    wanted: Pointer<SignalSet>,
    len: usize,
    flags: u32,
) -> Result<Fd> {
    let wanted = read_mask(caller, wanted, len)?.ok_or(Errno::EFAULT)?;
    if fd == -1 {
        return add_anon_file(caller, "[signalfd]", flags, SignalFd::new(caller.tx_id(), wanted));
    }
    let file = descriptor_flags(flags).and(caller.file(fd))?;
    ops_of::<SignalFd>(&file)?.set_mask(file.actor(caller), wanted).map(|()| fd)
}
