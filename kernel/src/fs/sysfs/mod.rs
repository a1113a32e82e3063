//! `/sys`: the machine's devices, as udev and util-linux expect to find them.
//!
//! Nothing is stored. A directory makes its entries from the present state each time that it is looked into.

mod block;
mod chars;
mod cpus;
mod device;
mod net;
mod tree;

use alloc::format;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use escrow_vfs::Source;

pub use self::block::announce as announce_block_device;
use self::device::{Device, Subsystem};
pub(super) use self::tree::Kobject;
use self::tree::{Entries, Net, directory, file, link, of_devices};
use super::types::FileSystemType;

const MAGIC: u64 = 0x6265_6572;

pub(super) static TYPE: FileSystemType = FileSystemType {
    name: "sysfs",
    needs_device: false,
    options: &[],
    open: |request| {
        let root = Kobject::root(top, request.caller.namespaces.share());
        request.new_superblock(Source::Synthetic(root, MAGIC))
    },
};

static CLASSES: [&Subsystem; 5] = [&block::CLASS, &chars::MEM, &chars::MISC, &net::CLASS, &chars::TTY];
static BUSES: [&Subsystem; 2] = [&cpus::CPU, &cpus::NODE];

fn top(_: &Net) -> Entries {
    vec![
        of_devices("block", |net| links_to(block::CLASS.top_devices(net))),
        directory("bus", || {
            for_each(&BUSES, |bus, _| vec![of_devices("devices", |net| links_to((bus.devices)(net)))])
        }),
        directory("class", || for_each(&CLASSES, |class, net| links_to((class.devices)(net)))),
        directory("dev", || {
            vec![
                of_devices("block", |net| by_number(&[&block::CLASS], net)),
                of_devices("char", |net| by_number(&[&chars::MEM, &chars::MISC, &chars::TTY], net)),
            ]
        }),
        directory("devices", || {
            vec![
                directory("system", || for_each(&BUSES, Subsystem::home)),
                directory("virtual", || for_each(&CLASSES, Subsystem::home)),
            ]
        }),
        directory("fs", || vec![directory("cgroup", Vec::new)]),
        directory("kernel", || vec![file("uevent_seqnum", device::last_sequence)]),
    ]
}

/// A directory for each.
fn for_each(all: &[&'static Subsystem], entries: fn(&'static Subsystem, &Net) -> Entries) -> Entries {
    all.iter().map(|&subsystem| of_devices(subsystem.name, move |net| entries(subsystem, net))).collect()
}

fn links_to(devices: Vec<Device>) -> Entries {
    devices.into_iter().map(|device| link(device.name.clone(), device.path())).collect()
}

fn by_number(classes: &[&Subsystem], net: &Net) -> Entries {
    let devices = classes.iter().flat_map(|class| (class.devices)(net));
    devices.filter_map(|device| Some(link(number_text(device.number?), device.path()))).collect()
}

fn number_text(number: escrow_fs_api::Device) -> String {
    format!("{}:{}", number.major, number.minor)
}
