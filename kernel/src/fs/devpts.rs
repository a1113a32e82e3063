//! The type `devpts`.

use super::types::FileSystemType;
use crate::tty::devpts;

pub static TYPE: FileSystemType = FileSystemType {
    name: "devpts",
    needs_device: false,
    options: &[],
    open: |request| request.new_superblock(devpts::source()),
};
