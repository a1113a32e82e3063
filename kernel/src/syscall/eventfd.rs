//! `eventfd`

use linux_raw_sys::general as linux;

use super::anon_inode::add_anon_file;
use crate::Result;
use crate::file::Fd;
use crate::ipc::eventfd::EventFd;
use crate::process::Caller;

pub fn eventfd(caller: &mut Caller, initial: u32) -> Result<Fd> {
    eventfd2(caller, initial, 0)
}

pub fn eventfd2(caller: &mut Caller, initial: u32, flags: u32) -> Result<Fd> {
    let counter = EventFd::new(caller.tx_id(), initial, flags & linux::EFD_SEMAPHORE != 0)?;
    add_anon_file(caller, "[eventfd]", flags & !linux::EFD_SEMAPHORE, counter)
}
