//! `/proc/locks`. Nothing lists the inodes that have locks, so it finds them through the open files.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::vec::Vec;

use super::Subject;
use super::pid::fd::each_open_file;
use crate::Result;
use crate::file::locks::{Lock, Style};
use crate::process::Caller;

pub(super) fn all(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let (mut text, mut inodes, mut count, mut charge) = (Vec::new(), BTreeSet::new(), 0, None);
    each_open_file(caller, |file| {
        let (locks, device, ino) = (file.all_locks(caller.tx()), file.handle.sb.device, file.handle.ino);
        if locks.is_empty() || !inodes.insert((device.major, device.minor, ino)) {
            return Ok(());
        }
        for Lock { style, bytes, is_exclusive, pid, .. } in locks {
            let (style, pid) = match (style, i64::from(subject.pid_ns.number(pid))) {
                (Style::OpenFile, _) => ("OFDLCK", -1),
                (_, 0) => continue,
                (Style::Flock, pid) => ("FLOCK ", pid),
                (Style::Process, pid) => ("POSIX ", pid),
            };
            let (kind, start) = (if is_exclusive { "WRITE" } else { "READ" }, bytes.start);
            let last = if bytes.end > i64::MAX as u64 { "EOF".into() } else { format!("{}", bytes.end - 1) };
            let place = format!("{:02x}:{:02x}:{ino} {start} {last}", device.major, device.minor);
            count += 1;
            text.extend(format!("{count}: {style} ADVISORY  {kind} {pid} {place}\n").bytes());
            caller.extend_charge(&mut charge, text.capacity())?;
        }
        Ok(())
    })?;
    Ok(text)
}
