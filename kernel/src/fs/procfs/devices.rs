//! `/proc/devices`, `misc`, `partitions` and `diskstats`.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use escrow_fs_api::{BlockDevice, Device};

use super::Subject;
use crate::fs::devfs;
use crate::process::Caller;
use crate::{Result, block};

/// Linux's names for the major numbers that there are drivers for.
const MAJORS: &str = "\
Character devices:
  1 mem
  4 tty
  4 ttyS
  5 /dev/tty
  5 /dev/console
  5 /dev/ptmx
 10 misc
136 pts
229 hvc

Block devices:
  7 loop
254 virtblk
259 blkext
";

pub(super) fn majors(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    Ok(MAJORS.into())
}

pub(super) fn misc(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let all = devfs::char_devices().filter(|(_, number, _)| number.major == devfs::MISC_MAJOR);
    Ok(all.flat_map(|(name, number, _)| format!("{:3} {name}\n", number.minor).into_bytes()).collect())
}

pub(super) fn partitions(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let mut text = String::from("major minor  #blocks  name\n\n");
    for device in block::all().iter().filter(|device| device.size() != 0) {
        let Device { major, minor } = device.number;
        text += &format!("{major:4}  {minor:7} {:10} {}\n", device.size() >> 10, device.name);
    }
    Ok(text.into())
}

pub(super) fn disk_stats(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let mut text = String::new();
    for device in block::all() {
        let (Device { major, minor }, counts) =
            (device.number, device.stat().map(|count| format!("{count}")));
        text += &format!("{major:4} {minor:7} {} {}\n", device.name, counts.join(" "));
    }
    Ok(text.into())
}

/// The KiB that all disks have read and written.
pub(super) fn transferred() -> [u64; 2] {
    let disks =
        block::all().into_iter().filter(|device| device.partition().is_none()).map(|disk| disk.stat());
    disks.fold([0; 2], |[read, written], stat| [read + stat[2] / 2, written + stat[6] / 2])
}
