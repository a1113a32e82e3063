//! `/proc/PID/mounts`, `/proc/PID/mountinfo` and `/proc/filesystems`.
//!
//! Unlike the rest of `/proc`, they show a member its transaction's own mounts, since `umount` goes by them.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_vfs::MountInfo;

use super::{Subject, escaped, pid};
use crate::Result;
use crate::fs::types::TYPES;
use crate::process::Caller;

pub(super) fn file_systems(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let lines =
        TYPES.iter().map(|kind| format!("{}\t{}\n", if kind.needs_device { "" } else { "nodev" }, kind.name));
    Ok(lines.collect::<String>().into())
}

pub(super) fn mounts(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    lines(caller, subject, |mount| {
        let (sb, options) = (&mount.sb.options, mount.options());
        let rest = format!(" {} {options} 0 0\n", sb.type_name);
        [&word(sb.source_name.as_bytes()), &b" "[..], &word(&mount.path), rest.as_bytes()].concat()
    })
}

pub(super) fn mount_info(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    lines(caller, subject, |mount| {
        let (sb, device) = (&mount.sb.options, mount.sb.device);
        let start = format!("{} {} {}:{} ", mount.id, mount.parent_id, device.major, device.minor);
        let tags = [
            mount.peer_group.map(|group| format!(" shared:{group}")),
            mount.master.map(|group| format!(" master:{group}")),
            mount.is_unbindable.then(|| " unbindable".into()),
        ];
        let tags: String = tags.into_iter().flatten().collect();
        let middle = format!(" {}{tags} - {} ", mount.own_options(), sb.type_name);
        let end = format!(" {}\n", mount.superblock_options());
        let [root, path, source] = [&mount.root[..], &mount.path, sb.source_name.as_bytes()].map(word);
        [start.as_bytes(), &root, b" ", &path, middle.as_bytes(), &source, end.as_bytes()].concat()
    })
}

/// One for each mount that the subject can reach.
fn lines(caller: &Caller, subject: Subject, line: fn(&MountInfo) -> Vec<u8>) -> Result<Vec<u8>> {
    let fs = pid::find(subject.pid)?.1.fs(caller.tx()).ok_or(Errno::EINVAL)?;
    let mounts = caller.context().mounts_below(&fs.root)?;
    super::concat(caller, mounts.into_iter().map(|mount| Ok(line(&mount))))
}

fn word(bytes: &[u8]) -> Vec<u8> {
    escaped(bytes, |byte| format!("\\{byte:03o}"))
}
