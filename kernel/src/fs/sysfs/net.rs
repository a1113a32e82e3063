//! The class of network interfaces.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use escrow_net::sysfs::{ATTRIBUTES, Attribute, STATISTICS};

use super::device::{Details, Device, Subsystem};
use super::tree::{Content, Entries, directory};
use crate::fs::kernfs::line;
use crate::net::stack;

pub static CLASS: Subsystem = Subsystem::class("net", || {
    let all = stack::with(|stack| stack.interface_names());
    all.into_iter()
        .map(|(index, name)| Device::new(&CLASS, name.clone(), Interface { index, name }))
        .collect()
});

struct Interface {
    index: u32,
    name: String,
}

fn files(index: u32, attributes: &'static [Attribute]) -> Entries {
    let file = |attribute: &'static Attribute| {
        let show = move |_: &_| line(stack::with(|stack| attribute.of(stack, index))?);
        (attribute.name.into(), Content::File(alloc::sync::Arc::new(show)))
    };
    attributes.iter().map(file).collect()
}

impl Details for Interface {
    fn variables(&self) -> Vec<String> {
        vec![format!("INTERFACE={}", self.name), format!("IFINDEX={}", self.index)]
    }

    fn attributes(&self) -> Entries {
        let (index, mut entries) = (self.index, files(self.index, ATTRIBUTES));
        entries.push(directory("statistics", move || files(index, STATISTICS)));
        entries
    }
}
