//! The class of network interfaces.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};

use escrow_net::sysfs::{ATTRIBUTES, Attribute, STATISTICS};

use super::device::{Details, Device, Subsystem};
use super::tree::{Content, Entries, Net, directory};
use crate::fs::kernfs::line;
use crate::net::NetNamespace;

pub static CLASS: Subsystem = Subsystem::class("net", |net| {
    let device = |(index, name): (u32, String)| {
        Device::new(&CLASS, name.clone(), Interface { net: net.clone(), index, name })
    };
    net.with_stack(|stack| stack.interface_names()).into_iter().map(device).collect()
});

#[derive(Clone)]
struct Interface {
    net: Net,
    index: u32,
    name: String,
}

impl Interface {
    fn files(&self, attributes: &'static [Attribute]) -> Entries {
        let file = |attribute: &'static Attribute| {
            let (net, index) = (self.net.clone(), self.index);
            let show = move |_: &_| line(net.with_stack(|stack| attribute.of(stack, index))?);
            (attribute.name.into(), Content::File(Arc::new(show)))
        };
        attributes.iter().map(file).collect()
    }
}

impl Details for Interface {
    fn variables(&self) -> Vec<String> {
        vec![format!("INTERFACE={}", self.name), format!("IFINDEX={}", self.index)]
    }

    fn attributes(&self) -> Entries {
        let (own, mut entries) = (self.clone(), self.files(ATTRIBUTES));
        entries.push(directory("statistics", move || own.files(STATISTICS)));
        entries
    }

    fn namespace(&self) -> &NetNamespace {
        &self.net
    }
}
