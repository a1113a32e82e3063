//! The files that an interface has in `/sys/class/net`.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use escrow_abi::Errno;
use linux_raw_sys::net::net_device_flags::{IFF_LOWER_UP, IFF_RUNNING};

use crate::interface::Interface;
use crate::{Result, Stack};

pub struct Attribute {
    pub name: &'static str,
    show: fn(&Interface) -> String,
}

const fn attribute(name: &'static str, show: fn(&Interface) -> String) -> Attribute {
    Attribute { name, show }
}

pub static ATTRIBUTES: &[Attribute] = &[
    // The device's own, so udev does not replace it.
    attribute("addr_assign_type", |_| "0".into()),
    attribute("addr_len", |own| own.mac().len().to_string()),
    attribute("address", |own| own.mac().map(|byte| format!("{byte:02x}")).join(":")),
    attribute("carrier", |own| u8::from(own.is_up).to_string()),
    attribute("flags", |own| format!("{:#x}", own.flags() & !(IFF_RUNNING as u32 | IFF_LOWER_UP as u32))),
    attribute("ifindex", |own| own.index.to_string()),
    attribute("iflink", |own| own.index.to_string()),
    attribute("mtu", |own| own.mtu.to_string()),
    attribute("operstate", |own| match (own.is_up, &own.link) {
        (false, _) => "down".into(),
        (true, Some(_)) => "up".into(),
        (true, None) => "unknown".into(),
    }),
    attribute("type", |own| own.hardware_type().to_string()),
];

pub static STATISTICS: &[Attribute] = &[
    attribute("rx_bytes", |own| own.received.bytes.to_string()),
    attribute("rx_dropped", |own| own.received.dropped.to_string()),
    attribute("rx_packets", |own| own.received.packets.to_string()),
    attribute("tx_bytes", |own| own.sent.bytes.to_string()),
    attribute("tx_dropped", |own| own.sent.dropped.to_string()),
    attribute("tx_packets", |own| own.sent.packets.to_string()),
];

impl Attribute {
    pub fn of(&self, stack: &Stack, index: u32) -> Result<String> {
        stack.ip.interfaces.iter().find(|own| own.index == index).map(self.show).ok_or(Errno::ENODEV)
    }
}

impl Stack {
    /// Each interface's index and name.
    pub fn interface_names(&self) -> Vec<(u32, String)> {
        self.ip.interfaces.iter().map(|own| (own.index, own.name.clone())).collect()
    }
}
