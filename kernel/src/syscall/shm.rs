//! Calls on System V shared memory.

use escrow_abi::Errno;
use escrow_vfs::Rights;
use linux_raw_sys::general as linux;

use super::mmap::{map, munmap};
use crate::Result;
use crate::ipc::shm::{self, ShmidDs};
use crate::mm::PAGE;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;
const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
const IPC_STAT: u32 = 2;

pub fn shmget(caller: &mut Caller, key: u32, size: u64, flags: u32) -> Result<u64> {
    shm::get(caller, key, size, flags)
}

pub fn shmat(caller: &mut Caller, id: u32, address: u64, flags: u32) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let address = if has(SHM_RND) { address & !(PAGE - 1) } else { address };
    let placement = match address {
        0 if has(SHM_REMAP) => return Err(Errno::EINVAL),
        0 => 0,
        _ if has(SHM_REMAP) => linux::MAP_FIXED,
        _ => linux::MAP_FIXED_NOREPLACE,
    };
    let (mut rights, mut protection) = (Rights::READ, linux::PROT_READ);
    if !has(SHM_RDONLY) {
        (rights, protection) = (rights | Rights::WRITE, protection | linux::PROT_WRITE);
    }
    if has(SHM_EXEC) {
        (rights, protection) = (rights | Rights::EXECUTE, protection | linux::PROT_EXEC);
    }
    let (file, size) = shm::open(caller, id, rights)?;
    map(caller, address, size, protection, linux::MAP_SHARED | placement, Some(file), 0)
        .map_err(|errno| if errno == Errno::EEXIST { Errno::EINVAL } else { errno })
}

pub fn shmdt(caller: &mut Caller, address: u64) -> Result<()> {
    let pieces = shm::attachment_at(caller, address)?;
    pieces.into_iter().try_for_each(|piece| munmap(caller, piece.start, piece.end - piece.start))
}

pub fn shmctl(caller: &mut Caller, id: u32, command: u32, buffer: Pointer<ShmidDs>) -> Result<()> {
    match command {
        IPC_RMID => shm::remove(caller, id),
        IPC_SET => shm::set(caller, id, caller.read(buffer)?),
        IPC_STAT => caller.write(buffer, &shm::stat(caller, id)?),
        _ => Err(Errno::EINVAL),
    }
}
