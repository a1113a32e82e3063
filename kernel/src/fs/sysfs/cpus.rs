//! CPUs and NUMA nodes. Each CPU shows as a core, and each node as a package.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use escrow_hal::cpu::{self, MAX_CPUS};
use escrow_hal::{memory, numa};

use super::device::{Details, Device, Subsystem};
use super::tree::{Entries, directory, file, fixed};
use crate::fs::kernfs::bitmap::{first, list, mask};

pub static CPU: Subsystem = Subsystem {
    name: "cpu",
    is_bus: true,
    devices: |_| (0..cpu::count()).map(cpu_device).collect(),
    attributes: || {
        let all = ["online", "possible", "present"].map(|name| file(name, || list(first(cpu::count()))));
        all.into_iter().chain([fixed("kernel_max", MAX_CPUS - 1), fixed("offline", "")]).collect()
    },
};

pub static NODE: Subsystem = Subsystem {
    name: "node",
    is_bus: true,
    devices: |_| (0..numa::count()).map(node_device).collect(),
    attributes: || {
        let all = ["online", "possible"].map(|name| file(name, || list(first(numa::count()))));
        let nodes =
            |has: fn(usize) -> bool| list((0..numa::count()).map(|node| u64::from(has(node)) << node).sum());
        let some = [
            file("has_cpu", move || nodes(|node| numa::cpus_of(node) != 0)),
            file("has_memory", move || nodes(|node| memory::total_pages_on(node) != 0)),
        ];
        all.into_iter().chain(some).collect()
    },
};

struct Cpu(usize);
struct Node(usize);

fn cpu_device(id: usize) -> Device {
    Device::new(&CPU, format!("cpu{id}"), Cpu(id))
}

fn node_device(id: usize) -> Device {
    Device::new(&NODE, format!("node{id}"), Node(id))
}

fn cpu_set([as_mask, as_list]: [&'static str; 2], set: u64) -> Entries {
    vec![file(as_mask, move || mask(set, cpu::count())), file(as_list, move || list(set))]
}

impl Details for Cpu {
    fn attributes(&self) -> Entries {
        let (id, node) = (self.0, numa::of_cpu(self.0));
        let topology = move || {
            let parts = [
                vec![fixed("core_id", id), fixed("physical_package_id", node)],
                cpu_set(["core_cpus", "core_cpus_list"], 1 << id),
                cpu_set(["thread_siblings", "thread_siblings_list"], 1 << id),
                cpu_set(["core_siblings", "core_siblings_list"], numa::cpus_of(node)),
                cpu_set(["package_cpus", "package_cpus_list"], numa::cpus_of(node)),
            ];
            parts.into_iter().flatten().collect()
        };
        let mut entries = super::links_to(vec![node_device(node)]);
        entries.push(directory("topology", topology));
        entries
    }
}

impl Details for Node {
    fn attributes(&self) -> Entries {
        let (id, cpus) = (self.0, numa::cpus_of(self.0));
        let own = (0..cpu::count()).filter(|cpu| cpus & 1 << cpu != 0).map(cpu_device);
        let mut entries = super::links_to(own.collect());
        entries.extend(cpu_set(["cpumap", "cpulist"], cpus));
        // What Linux assumes when the firmware gives no distances.
        let distance = move |other| if other == id { "10" } else { "20" };
        entries
            .push(file("distance", move || (0..numa::count()).map(distance).collect::<Vec<_>>().join(" ")));
        entries.push(file("meminfo", move || memory_info(id)));
        entries
    }
}

fn memory_info(node: usize) -> String {
    let (total, free) = (memory::total_pages_on(node), memory::free_pages_on(node));
    let rows = [("MemTotal:", total), ("MemFree:", free), ("MemUsed:", total.saturating_sub(free))];
    rows.map(|(name, pages)| format!("Node {node} {name:<16}{:>8} kB", pages * 4)).join("\n")
}
