//! What the calls on files with an anonymous inode share.

use escrow_abi::Errno;

use super::sockets::descriptor_flags;
use crate::Result;
use crate::file::{Fd, FileOps, Label, OpenFile, fd_table};
use crate::process::Caller;

/// `flags` may have `O_CLOEXEC` and `O_NONBLOCK`.
pub(super) fn add_anon_file(
    caller: &Caller,
    kind: &'static str,
    flags: u32,
    stream: impl FileOps,
) -> Result<Fd> {
    let flags = descriptor_flags(flags)?;
    fd_table::install(caller, OpenFile::anonymous(caller, Label::Other(kind), flags, stream), flags)
}

/// `EINVAL` if the file is of another kind.
pub(super) fn ops_of<T: FileOps>(file: &OpenFile) -> Result<&T> {
    file.ops_as().ok_or(Errno::EINVAL)
}
