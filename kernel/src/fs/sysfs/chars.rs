//! The classes of character devices.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use super::device::{Details, Device, Subsystem};
use super::tree::{Entries, fixed};
use crate::fs::devfs;
use crate::system;

pub static MEM: Subsystem = Subsystem::class("mem", |_| devices(&MEM));
pub static MISC: Subsystem = Subsystem::class("misc", |_| devices(&MISC));
pub static TTY: Subsystem = Subsystem::class("tty", |_| devices(&TTY));

struct CharDevice {
    name: &'static str,
    mode: u16,
}

fn devices(class: &'static Subsystem) -> Vec<Device> {
    let class_of = |major| match major {
        1 => &MEM,
        devfs::MISC_MAJOR => &MISC,
        _ => &TTY,
    };
    let own = devfs::char_devices().filter(|(_, number, _)| core::ptr::eq(class_of(number.major), class));
    own.map(|(name, number, mode)| Device {
        number: Some(number),
        ..Device::new(class, name.into(), CharDevice { name, mode })
    })
    .collect()
}

impl Details for CharDevice {
    /// Without it udev would make the node root's alone.
    fn variables(&self) -> Vec<String> {
        if self.mode == 0o600 { Vec::new() } else { vec![format!("DEVMODE={:04o}", self.mode)] }
    }

    /// systemd offers a login on the terminal that the console leads to.
    fn attributes(&self) -> Entries {
        let active = if system::get().options.has_serial_console { "ttyS0" } else { "" };
        if self.name == "console" { vec![fixed("active", active)] } else { Vec::new() }
    }
}
