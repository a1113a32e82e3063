//! The class of block devices.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, SECTOR_SIZE};

use super::device::{Details, Device, Subsystem};
use super::tree::{Content, Entries, Name, directory, fixed};
use crate::block::loop_device::LoopStatus;
use crate::block::{self, Bdev, Event};
use crate::fs::kernfs::line;
use crate::process::Caller;

const SECTOR: u64 = SECTOR_SIZE as u64;

pub static CLASS: Subsystem =
    Subsystem::class("block", |_| block::all().iter().map(|it| device(it)).collect());

/// What a uevent says must outlast the device.
struct Block {
    number: escrow_fs_api::Device,
    sequence: u64,
    partition: Option<u32>,
}

fn device(bdev: &Bdev) -> Device {
    let (number, partition) = (bdev.number, bdev.partition().map(|it| it.number));
    Device {
        parent: partition.map(|_| bdev.disk().name.clone()),
        number: Some(number),
        ..Device::new(&CLASS, bdev.name.clone(), Block { number, sequence: bdev.sequence(), partition })
    }
}

pub fn announce(bdev: &Bdev, event: Event) {
    let action = match event {
        Event::Add => "add",
        Event::Remove => "remove",
        Event::Change => "change",
    };
    device(bdev).announce(None, action, Vec::new());
}

impl Details for Block {
    fn variables(&self) -> Vec<String> {
        let kind = if self.partition.is_some() { "partition" } else { "disk" };
        let always = [format!("DEVTYPE={kind}"), format!("DISKSEQ={}", self.sequence)];
        always.into_iter().chain(self.partition.map(|number| format!("PARTN={number}"))).collect()
    }

    fn attributes(&self) -> Entries {
        let Ok(bdev) = block::lookup(self.number) else { return Vec::new() };
        let mut entries = vec![
            directory("holders", Vec::new),
            live(&bdev, "ro", |it| u64::from(it.is_read_only() || it.is_write_protected())),
            live(&bdev, "size", |it| it.size() / SECTOR),
            live(&bdev, "stat", |it| it.stat().map(|count| format!("{count:8}")).join(" ")),
        ];
        if let Some(partition) = bdev.partition() {
            entries.extend([fixed("partition", partition.number), fixed("start", partition.start / SECTOR)]);
            return entries;
        }
        if bdev.loop_status().is_some() {
            let bdev = bdev.clone();
            entries.push(directory("loop", move || loop_attributes(&bdev)));
        }
        entries.extend([
            live(&bdev, "diskseq", Bdev::sequence),
            fixed("removable", 0),
            directory("slaves", Vec::new),
        ]);
        let sizes = ["hw_sector_size", "logical_block_size", "minimum_io_size", "physical_block_size"];
        entries
            .push(directory("queue", move || sizes.map(|name| live(&bdev, name, Bdev::block_size)).into()));
        entries
    }
}

fn live<T: core::fmt::Display + 'static>(
    bdev: &Arc<Bdev>,
    name: &'static str,
    value: fn(&Bdev) -> T,
) -> (Name, Content) {
    let bdev = bdev.clone();
    super::tree::file(name, move || value(&bdev))
}

fn loop_attributes(bdev: &Arc<Bdev>) -> Entries {
    let file = |name: &'static str, show: fn(&Caller, LoopStatus) -> crate::Result<Vec<u8>>| {
        let bdev = bdev.clone();
        let show = move |caller: &Caller| show(caller, bdev.loop_status().ok_or(Errno::ENODEV)?);
        (name.into(), Content::File(Arc::new(show)))
    };
    vec![
        file("autoclear", |_, status| line(u8::from(status.autoclear))),
        file("backing_file", |caller, status| {
            Ok([&caller.context().display_name(&status.file)?[..], b"\n"].concat())
        }),
        fixed("dio", 0),
        file("offset", |_, status| line(status.offset)),
        file("partscan", |_, status| line(u8::from(status.partscan))),
        file("sizelimit", |_, status| line(status.size_limit)),
    ]
}
