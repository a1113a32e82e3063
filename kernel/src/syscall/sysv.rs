//! The commands that `shmctl`, `msgctl` and `semctl` share.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_vfs::Rights;
use zerocopy::{Immutable, IntoBytes};

use crate::Result;
use crate::ipc::sysv::{Kind, Object, ids};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
const IPC_STAT: u32 = 2;
pub const IPC_INFO: u32 = 3;

/// `stat_at` is the kind's command for the status at an index. The one for that without a check of rights is two more.
pub fn control<K: Kind>(caller: &Caller, id: i32, command: u32, buffer: u64, stat_at: u32) -> Result<u32> {
    let (object, buffer) = (|| ids::find::<K>(caller, id), Pointer::new(buffer));
    match command {
        IPC_RMID => ids::remove(caller, &*object()?).map(|()| 0),
        IPC_SET => caller.read(buffer).and_then(|new| object()?.set(caller, &new)).map(|()| 0),
        IPC_STAT => caller.write(buffer, &object()?.stat(caller, Rights::READ)?).map(|()| 0),
        _ if [stat_at, stat_at + 2].contains(&command) => {
            let object = ids::at_index::<K>(caller, id)?;
            let wanted = if command == stat_at { Rights::READ } else { Rights::empty() };
            caller.write(buffer, &object.stat(caller, wanted)?).map(|()| object.id())
        }
        _ => Err(Errno::EINVAL),
    }
}

/// Writes what `describe` makes of all objects, and gives the highest index in use.
pub fn info<K: Kind, T: IntoBytes + Immutable>(
    caller: &Caller,
    id: i32,
    buffer: u64,
    describe: impl FnOnce(&[Arc<Object<K>>]) -> T,
) -> Result<u32> {
    if id < 0 {
        return Err(Errno::EINVAL);
    }
    let all = ids::all::<K>(caller);
    caller.write(Pointer::new(buffer), &describe(&all))?;
    Ok(all.last().map_or(0, |last| last.id() % ids::MAX_OBJECTS))
}

/// As an `int` of the structures that `IPC_INFO` fills.
pub fn int(value: u64) -> u32 {
    value.min(i32::MAX as u64) as u32
}
