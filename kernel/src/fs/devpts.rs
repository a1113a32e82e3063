//! The type `devpts`.

use super::options::OptionSpec::{Decimal, Flag, Mode};
use super::types::FileSystemType;
use crate::tty::devpts::{self, Instance};

pub static TYPE: FileSystemType = FileSystemType {
    name: "devpts",
    needs_device: false,
    options: &[Decimal("uid"), Decimal("gid"), Mode("mode"), Mode("ptmxmode"), Flag("newinstance")],
    open: |request| {
        let [uid, gid, mode, ptmx_mode, is_new] = ["uid", "gid", "mode", "ptmxmode", "newinstance"]
            .map(|name| request.options.get(name).map(|value| value as u32));
        let id = if is_new.is_some() || !request.owner.is_initial() { devpts::new_instance_id() } else { 0 };
        let own = &request.caller.credentials;
        let ptmx = ptmx_mode.filter(|&mode| mode != 0).map(|mode| (mode as u16, own.user.fs, own.group.fs));
        request.new_superblock(devpts::source(Instance { id, uid, gid, mode, ptmx }))
    },
};
