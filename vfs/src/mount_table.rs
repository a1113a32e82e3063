//! The root directory of each mount, in the order mounted. Every NUMA node has a replica.

use alloc::vec::Vec;

use escrow_sync::{Ref, Replicated, Sequential, machine};

use crate::Inode;

#[derive(Default)]
pub(crate) struct MountTable(Replicated<Roots>);

#[derive(Default)]
struct Roots(Vec<Ref<Inode>>);

enum Change {
    Add(Ref<Inode>),
    Remove(Ref<Inode>),
}

impl Sequential for Roots {
    type Operation = Change;

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Add(root) => self.0.push(root.clone()),
            Change::Remove(root) => self.0.retain(|other| !Ref::ptr_eq(other, root)),
        }
    }
}

impl MountTable {
    pub fn add(&self, root: &Ref<Inode>) {
        self.0.write(0, Change::Add(root.clone()));
    }

    /// Afterwards no replica holds it.
    pub fn remove(&self, root: &Ref<Inode>) {
        self.0.write(0, Change::Remove(root.clone()));
        self.0.catch_up_everywhere();
    }

    pub fn roots(&self) -> Vec<Ref<Inode>> {
        self.roots_on(machine::node())
    }

    pub fn roots_on(&self, node: usize) -> Vec<Ref<Inode>> {
        self.0.read_on(node, 0, |roots| roots.0.clone())
    }
}
