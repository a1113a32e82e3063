//! Calls on System V shared memory.

use escrow_abi::Errno;
use escrow_vfs::Rights;
use linux_raw_sys::general as linux;

use super::mmap::map;
use super::sysv::{IPC_INFO, control, info};
use crate::Result;
use crate::ipc::namespace::Limit;
use crate::ipc::sysv::ids;
use crate::ipc::sysv::shm::{self, Segment};
use crate::mm::PAGE;
use crate::process::Caller;

const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;
const SHM_LOCK: u32 = 11;
const SHM_UNLOCK: u32 = 12;
const SHM_STAT: u32 = 13;
const SHM_INFO: u32 = 14;

pub fn shmget(caller: &mut Caller, key: u32, size: u64, flags: u32) -> Result<u32> {
    shm::get(caller, key, size, flags)
}

pub fn shmat(caller: &mut Caller, id: i32, address: u64, flags: u32) -> Result<u64> {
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
    let map =
        |file, size| map(caller, address, size, protection, linux::MAP_SHARED | placement, Some(file), 0);
    shm::attach(caller, id, rights, map)
        .map_err(|errno| if errno == Errno::EEXIST { Errno::EINVAL } else { errno })
}

pub fn shmdt(caller: &mut Caller, address: u64) -> Result<()> {
    shm::detach(caller, address, |piece| caller.space.unmap(piece))
}

pub fn shmctl(caller: &mut Caller, id: i32, command: u32, buffer: u64) -> Result<u32> {
    match command {
        SHM_LOCK | SHM_UNLOCK => {
            ids::find::<Segment>(caller, id)?.set_locked(caller, command == SHM_LOCK).map(|()| 0)
        }
        IPC_INFO => info::<Segment, _>(caller, id, buffer, |_| {
            let [largest, count, pages] =
                [Limit::Shmmax, Limit::Shmmni, Limit::Shmall].map(|limit| limit.get(caller));
            [largest, 1, count, count, pages, 0, 0, 0, 0]
        }),
        SHM_INFO => info::<Segment, _>(caller, id, buffer, |all| {
            let pages = all.iter().map(|segment| segment.pages()).sum();
            [all.len() as u64, pages, all.iter().map(|segment| segment.resident_pages(caller)).sum(), 0, 0, 0]
        }),
        _ => control::<Segment>(caller, id, command, buffer, SHM_STAT),
    }
}
