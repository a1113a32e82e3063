//! `/proc/PID/mounts`, `/proc/PID/mountinfo` and `/proc/filesystems`.
//!
//! Unlike the rest of `/proc`, they show a member its transaction's own mounts, since `umount` goes by them.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_vfs::{MountEvents, MountInfo};

use super::{Subject, escaped, pid};
use crate::Result;
use crate::file::{FileOps, OpenFlags};
use crate::fs::kernfs::{Attribute, Text};
use crate::fs::types::TYPES;
use crate::process::{Caller, FsContext};

pub(super) fn file_systems(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let lines =
        TYPES.iter().map(|kind| format!("{}\t{}\n", if kind.needs_device { "" } else { "nodev" }, kind.name));
    Ok(lines.collect::<String>().into())
}

pub(super) fn mounts(caller: &Caller, subject: Subject, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    open(caller, subject, flags, |mount| {
        let (sb, options) = (&mount.sb.options, mount.options());
        let rest = format!(" {} {options} 0 0\n", sb.type_name);
        [&word(sb.source_name.as_bytes()), &b" "[..], &word(&mount.path), rest.as_bytes()].concat()
    })
}

pub(super) fn mount_info(caller: &Caller, subject: Subject, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    open(caller, subject, flags, |mount| {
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

/// A line for each mount that the subject can reach. `poll` tells of changes to its namespace.
struct MountList {
    subject: Subject,
    line: fn(&MountInfo) -> Vec<u8>,
    events: Arc<MountEvents>,
    seen: AtomicU64,
}

fn fs_of(caller: &Caller, subject: Subject) -> Result<Arc<FsContext>> {
    pid::find(subject.pid)?.1.fs(caller.tx()).ok_or(Errno::EINVAL)
}

fn open(
    caller: &Caller,
    subject: Subject,
    flags: OpenFlags,
    line: fn(&MountInfo) -> Vec<u8>,
) -> Result<Box<dyn FileOps>> {
    let events = fs_of(caller, subject)?.namespace.events.clone();
    Text::open(caller, MountList { subject, line, seen: events.count().into(), events }, flags)
}

impl Attribute for MountList {
    fn show(&self, caller: &Caller) -> Result<Vec<u8>> {
        let mounts = caller.context().mounts_below(&fs_of(caller, self.subject)?.root)?;
        super::concat(
            caller,
            mounts.into_iter().map(|mount| Ok((self.line)(&crate::fs::cgroupfs::as_seen_by(caller, mount)))),
        )
    }

    fn take_change(&self) -> bool {
        let count = self.events.count();
        self.seen.fetch_max(count, Relaxed) < count
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.events.waiters)
    }
}

fn word(bytes: &[u8]) -> Vec<u8> {
    escaped(bytes, |byte| format!("\\{byte:03o}"))
}
