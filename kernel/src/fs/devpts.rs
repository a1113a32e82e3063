//! The type `devpts`.

use super::types::FileSystemType;
use crate::tty::pts;

pub static TYPE: FileSystemType = FileSystemType {
    name: "devpts",
    needs_device: false,
    options: &[],
    open: |request| request.new_superblock(pts::source()),
};
