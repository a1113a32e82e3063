//! A thread's choice of the nodes that its new private pages come from. A node that has none left gives way to others.

use escrow_hal::{memory, numa};
use escrow_sync::{Page, PageKind};
use escrow_vfs::Context;

use super::vma::access_of;
use super::{AddressSpace, PAGE};

/// The default is the node that the thread runs on.
#[derive(Clone, Copy, Default)]
pub struct MemPolicy {
    /// As `set_mempolicy` took it.
    pub mode: u16,
    pub nodes: u16,
    /// Pages go to each of the nodes in turn, by their addresses.
    pub interleaves: bool,
}

const _: () = assert!(numa::MAX_NODES <= u16::BITS as usize);

impl MemPolicy {
    /// `None` for the thread's own.
    #[inline]
    pub fn node_for(self, address: u64) -> Option<usize> {
        if self.nodes == 0 {
            return None;
        }
        let turn = match self.interleaves {
            true => (address / PAGE) % u64::from(self.nodes.count_ones()),
            false if self.nodes & 1 << numa::here() != 0 => return None,
            false => 0,
        };
        (0..numa::count()).filter(|node| self.nodes & 1 << node != 0).nth(turn as usize)
    }
}

impl AddressSpace {
    pub fn is_in_vma(&self, address: u64) -> bool {
        self.lock_page(address & !(PAGE - 1)).is_some_and(|locked| locked.mapping_at(address).is_some())
    }

    /// Maps a page from `node`, if `address` is in private, writable zeros and has none. A failure is left for the
    /// fault itself to meet.
    #[cold]
    pub(super) fn prefault_on_node(&self, context: &Context<'_>, address: u64, node: usize) {
        let address = address & !(PAGE - 1);
        if address >= super::USER_END {
            return;
        }
        let charge = context.charger();
        let locked = self.lock_to_change(address..address + PAGE);
        let zeros = locked.mapping_at(address).filter(|mapping| mapping.object.is_none());
        let Some(access) =
            zeros.map(|zeros| access_of(zeros.tag)).filter(|access| access.read && access.write)
        else {
            return;
        };
        let (mut table, mut page) = (locked.table(), None);
        if !table.is_mapped(address) {
            memory::on_node(node, &mut || page = Page::zeroed().ok());
        }
        if let Some(page) = page.and_then(|page| charge(page, PageKind::Anonymous).ok()) {
            let _ = table.map(address, page, access);
        }
    }
}
