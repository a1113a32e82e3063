//! `root=`: makes a disk the root, with `/dev` mounted, as Linux does when it has no initrd.

use escrow_vfs::{MountFlags, NewNode, Path};

use crate::Result;
use crate::fs::mount::{NewMount, mount, remount};
use crate::process::Caller;

const STAGING: &[u8] = b"/root";

pub fn mount_root(init: &mut Caller, device: &str, read_only: bool) -> Result<()> {
    let mount_at = |init: &Caller, type_name, source, target| {
        let new = NewMount {
            type_name,
            source: Some(source),
            flags: MountFlags::RELATIME,
            data: "",
            phantom: true,
        };
        mount(init, &new, Path::new(&init.fs.root, target))
    };
    mount_at(init, "devtmpfs", "devtmpfs", b"/dev".as_slice())?;
    let (context, staging) = (init.context(), Path::new(&init.fs.root, STAGING));
    context.create(staging, NewNode::Directory, 0o700)?;
    mount_at(init, "ext4", device, STAGING)?;
    let root = context.open_to_enter(staging)?;
    context.move_mount(&init.fs.namespace, (staging, true), (Path::of(&init.fs.root), true))?;
    init.update_fs(|fs| (fs.root, fs.directory) = (root.clone(), root.clone()))?;
    mount_at(init, "devtmpfs", "devtmpfs", b"/dev")?;
    // A disk that needs recovery stays read-only if it is opened so, and an init expects to make this one writable.
    if read_only {
        remount(init, Path::of(&root), MountFlags::READ_ONLY | MountFlags::RELATIME, "")
    } else {
        Ok(())
    }
}
