//! Which CPUs and which memory are close together, by ACPI's SRAT. With no such table all is one node.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use crate::{acpi, cpu};

/// Any further nodes share the last index.
pub const MAX_NODES: usize = 16;

pub(crate) struct Topology {
    /// By CPU index.
    homes: Vec<usize>,
    /// By node.
    cpus: Vec<u64>,
    memory: Vec<(Range<u64>, usize)>,
}

impl Topology {
    /// `table` is what follows the SRAT's header.
    pub(crate) fn parse(table: &[u8], apic_ids: &[u8]) -> Self {
        const RESERVED_LEN: usize = 12;
        const PROCESSOR: u8 = 0;
        const MEMORY: u8 = 1;
        const ENABLED: u8 = 1;
        let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let (mut domains, mut homes, mut memory) = (Vec::new(), vec![0; apic_ids.len()], Vec::new());
        let mut node_of = |domain: u64| {
            if !domains.contains(&domain) {
                domains.push(domain);
            }
            domains.iter().take(MAX_NODES).position(|&known| known == domain).unwrap_or(MAX_NODES - 1)
        };
        let mut rest = table.get(RESERVED_LEN..).unwrap_or_default();
        while let Some(entry) =
            rest.get(1).filter(|&&len| len >= 2).and_then(|&len| rest.split_off(..len.into()))
        {
            match (entry[0], entry.len()) {
                (PROCESSOR, 16) if entry[4] & ENABLED != 0 => {
                    let node = node_of(number(&entry[9..12]) << 8 | u64::from(entry[2]));
                    apic_ids
                        .iter()
                        .zip(&mut homes)
                        .filter(|(id, _)| **id == entry[3])
                        .for_each(|(_, home)| *home = node);
                }
                (MEMORY, 40) if entry[28] & ENABLED != 0 => {
                    let start = number(&entry[8..16]);
                    memory.push((
                        start..start.saturating_add(number(&entry[16..24])),
                        node_of(number(&entry[2..6])),
                    ));
                }
                _ => {}
            }
        }
        let mut cpus = vec![0; domains.len().clamp(1, MAX_NODES)];
        homes.iter().enumerate().for_each(|(cpu, &node)| cpus[node] |= 1 << cpu);
        Self { homes, cpus, memory }
    }
}

/// Nodes are numbered from 0.
pub fn count() -> usize {
    acpi::get().topology.cpus.len()
}

#[inline]
pub fn of_cpu(cpu: usize) -> usize {
    acpi::get().topology.homes[cpu]
}

#[inline]
pub fn here() -> usize {
    of_cpu(cpu::id())
}

/// The set of its CPUs.
#[inline]
pub fn cpus_of(node: usize) -> u64 {
    acpi::get().topology.cpus[node]
}

/// The node of a physical address, and an address up to which that node goes on.
#[inline]
pub(crate) fn of_memory(address: u64) -> (usize, u64) {
    let memory = &acpi::get().topology.memory;
    let next_start = || memory.iter().map(|(range, _)| range.start).filter(|&start| start > address).min();
    let known = memory.iter().find(|(range, _)| range.contains(&address));
    known.map_or_else(|| (0, next_start().unwrap_or(u64::MAX)), |(range, node)| (*node, range.end))
}
