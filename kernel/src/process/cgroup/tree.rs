//! Making and removing groups, and handing controllers down.
//!
//! Every change that depends on a group's being there, or on its having no processes, claims that group's [`Node`].

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_txn::{Actor, Call, Transaction};

use super::{COUNT, Cgroup, Controllers, Creator, Settings, UNLIMITED, memory};
use crate::{Result, system};

/// Faults and forks pay for each level.
const MAX_DEPTH: u64 = 64;
/// A group with all its files takes under a tenth of this.
const MEMORY_FOR_EACH: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct Node {
    /// It has been made, and not removed.
    pub is_online: bool,
    pub subtree_control: Controllers,
    children: BTreeMap<Arc<[u8]>, Arc<Cgroup>>,
}

impl Node {
    pub fn new(is_online: bool) -> Self {
        Self { is_online, subtree_control: Controllers::empty(), children: BTreeMap::new() }
    }
}

impl Cgroup {
    pub fn is_online(&self, tx: Option<&Transaction>) -> bool {
        self.node.peek(tx, |node| node.is_online)
    }

    pub fn child(&self, tx: Option<&Transaction>, name: &[u8]) -> Option<Arc<Self>> {
        self.node.peek(tx, |node| node.children.get(name).cloned())
    }

    pub fn children(&self, tx: Option<&Transaction>) -> Vec<Arc<Self>> {
        self.node.peek(tx, |node| node.children.values().cloned().collect())
    }

    pub fn descendants(&self, tx: Option<&Transaction>) -> Vec<Arc<Self>> {
        let (mut found, mut next) = (self.children(tx), 0);
        while let Some(children) = found.get(next).map(|cgroup| cgroup.children(tx)) {
            escrow_sync::cond_resched();
            found.extend(children);
            next += 1;
        }
        found
    }

    pub fn subtree_control(&self, tx: Option<&Transaction>) -> Controllers {
        self.node.peek(tx, |node| node.subtree_control)
    }

    /// Those whose files it has.
    pub fn controllers(&self, tx: Option<&Transaction>) -> Controllers {
        self.parent.as_ref().map_or(Controllers::all(), |parent| parent.subtree_control(tx))
    }

    /// `ENODEV` if it has been removed.
    pub(super) fn claim(&self, call: &mut Call<'_>) -> escrow_txn::Result<Node> {
        Ok(Some(self.node.get_for_update(call)?).filter(|node| node.is_online).ok_or(Errno::ENODEV)?)
    }

    /// Ends `call` by making a group below this one.
    pub fn create_child(
        self: &Arc<Self>,
        call: &mut Call<'_>,
        name: &[u8],
        creator: Creator,
    ) -> escrow_txn::Result<Arc<Self>> {
        let (tx, mut node) = (call.transaction().map(|tx| &**tx), self.claim(call)?);
        let is_full = |(depth, ancestor): (u64, &Arc<Self>)| {
            let Settings { max_depth, max_descendants, .. } = ancestor.settings(tx);
            depth >= max_depth.min(MAX_DEPTH)
                || max_descendants != UNLIMITED && ancestor.descendants(tx).len() as u64 >= max_descendants
        };
        // Root keeps half.
        let most = escrow_sync::memory::total() / MEMORY_FOR_EACH / if creator.uid == 0 { 1 } else { 2 };
        match () {
            _ if name.contains(&b'\n') => return Err(Errno::EINVAL.into()),
            _ if node.children.contains_key(name) => return Err(Errno::EEXIST.into()),
            _ if (0..).zip(self.ancestors()).any(is_full) => return Err(Errno::EAGAIN.into()),
            _ if COUNT.load(Relaxed) >= most => return Err(Errno::ENOSPC.into()),
            _ => {}
        }
        let child = Self::new(Some(self), name, creator);
        child.node.get_for_update(call)?;
        node.children.insert(child.name.clone(), child.clone());

        let sealed = call.seal()?;
        child.node.set(&sealed, Node::new(true));
        self.node.set(&sealed, node);
        Ok(child)
    }

    /// Ends `call` by removing it.
    pub fn remove(&self, call: &mut Call<'_>) -> escrow_txn::Result<()> {
        let (tx, parent) = (call.transaction().map(|tx| &**tx), self.parent.as_ref().ok_or(Errno::EBUSY)?);
        if !self.claim(call)?.children.is_empty() || self.is_populated(tx) {
            return Err(Errno::EBUSY.into());
        }
        let mut above = parent.claim(call)?;
        above.children.remove(&self.name);

        let sealed = call.seal()?;
        self.node.set(&sealed, Node::new(false));
        parent.node.set(&sealed, above);
        Ok(())
    }

    /// Gives controllers to the groups just below, and takes others away along with their settings.
    pub fn control_subtree(&self, actor: Actor<'_>, enable: Controllers, disable: Controllers) -> Result<()> {
        system::domain().run(actor, |call| {
            let node = self.claim(call)?;
            let (enable, disable) = (enable - node.subtree_control, disable & node.subtree_control);
            if let Some(parent) = self.parent.as_ref().filter(|_| !enable.is_empty()) {
                if !parent.node.get(call)?.subtree_control.contains(enable) {
                    return Err(Errno::ENOENT.into());
                } else if !self.own_processes(actor.tx()).is_empty() {
                    return Err(Errno::EBUSY.into());
                }
            }
            let mut reset = Vec::new();
            for child in node.children.values().filter(|_| !disable.is_empty()) {
                escrow_sync::cond_resched();
                if child.node.get(call)?.subtree_control.intersects(disable) {
                    return Err(Errno::EBUSY.into());
                }
                reset.push((child.clone(), child.settings.get_for_update(call)?.without(disable)));
            }

            let sealed = call.seal()?;
            reset.iter().for_each(|(child, settings)| child.settings.set(&sealed, *settings));
            self.node
                .set(&sealed, Node { subtree_control: (node.subtree_control | enable) - disable, ..node });
            Ok(())
        })?;
        if enable.contains(Controllers::MEMORY) {
            memory::start_charging();
        }
        Ok(())
    }
}

impl Settings {
    fn without(mut self, controllers: Controllers) -> Self {
        if controllers.contains(Controllers::MEMORY) {
            (self.max_pages, self.oom_group) = (UNLIMITED, false);
        }
        if controllers.contains(Controllers::PIDS) {
            self.max_tasks = UNLIMITED;
        }
        self
    }
}
