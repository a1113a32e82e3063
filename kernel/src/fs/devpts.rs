//! The type `devpts`.

use super::options::OptionSpec::{Always, Decimal, Mode};
use super::types::FileSystemType;
use crate::tty::devpts::{self, SlaveOptions};

pub static TYPE: FileSystemType = FileSystemType {
    name: "devpts",
    needs_device: false,
    options: &[Decimal("uid"), Decimal("gid"), Mode("mode"), Always("ptmxmode=000")],
    open: |request| {
        let [uid, gid, mode] =
            ["uid", "gid", "mode"].map(|name| request.options.get(name).map(|value| value as u32));
        request.new_superblock(devpts::source(SlaveOptions { uid, gid, mode }))
    },
};
