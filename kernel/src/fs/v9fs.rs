//! The type `9p`: a folder that the host shares, by its tag.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_fs_9p::V9fs;
use escrow_sync::Mutex;
use escrow_vfs::{Handle, Source, Superblock};

use super::options::OptionSpec::Always;

use super::types::{FileSystemType, Request};
use crate::drivers::devices;
use crate::{Result, system};

pub static TYPE: FileSystemType = FileSystemType {
    name: "9p",
    needs_device: false,
    options: &[Always("trans=virtio"), Always("version=9p2000.L")],
    open,
};

/// A channel carries one session, so all mounts of a share have one superblock.
fn open(request: &Request<'_>) -> Result<Handle> {
    static OPENING: Mutex<()> = Mutex::new(());
    let shares = &devices().shares;
    let channel = shares.iter().find(|share| share.tag() == request.source).ok_or(Errno::ENOENT)?;
    let _one_at_a_time = OPENING.lock();
    let is_its =
        |sb: &Superblock| sb.options.type_name == TYPE.name && sb.options.source_name == request.source;
    match system::vfs().find_disk(is_its)? {
        Some(root) => Ok(root),
        None => request.new_superblock(Source::Disk(
            Arc::new(V9fs::mount(channel, request.options.read_only)?),
            Default::default(),
        )),
    }
}
