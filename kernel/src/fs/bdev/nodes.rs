//! Keeps the nodes of block devices in each devtmpfs up to date.

use escrow_fs_api::Kind;
use escrow_vfs::{Context, Handle, NewNode, Path};

use crate::block::{Bdev, Event};
use crate::{Result, system};

pub fn create(context: &Context<'_>, directory: &Handle, device: &Bdev) -> Result<()> {
    let node = NewNode::Special(Kind::BlockDevice, device.number);
    context.create(Path::new(directory, device.name.as_bytes()), node, 0o660).map(drop)
}

/// Whatever a program has put under the device's name stays.
pub fn update(device: &Bdev, event: Event) {
    for root in system::vfs().find_in_memory(|sb| sb.options.type_name == "devtmpfs") {
        let (context, path) = (system::vfs().as_device(&root), Path::new(&root, device.name.as_bytes()));
        let is_ours = || context.stat(path, false).is_ok_and(|node| node.attributes.device == device.number);
        match event {
            Event::Add => _ = create(&context, &root, device),
            Event::Remove if is_ours() => _ = context.unlink(path),
            Event::Remove | Event::Change => {}
        }
    }
}
