//! The type `mqueue`, which shows the POSIX queues of the mounter's IPC namespace.

use super::types::FileSystemType;
use crate::ipc::mqueue;

pub static TYPE: FileSystemType = FileSystemType {
    name: "mqueue",
    needs_device: false,
    options: &[],
    open: |request| mqueue::root(request.caller).cloned(),
};
