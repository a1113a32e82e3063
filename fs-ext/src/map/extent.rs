//! Extent trees.
//!
//! A node is a header (magic, count, capacity, depth) and 12-byte items in the order of the file. The root
//! is in the inode. Every item of a node lies within the span that its parent gives it, which is checked
//! before any change, so that a damaged tree cannot be walked without end.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::cond_resched;

use super::{END, Run, overlapping};
use crate::block_view::{BlockView, Role};
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::crc32c;
use crate::format::geometry::Geometry;
use crate::format::inode::{BODY, Inode};
use crate::write::PendingCommit;

const MAGIC: u16 = 0xf30a;
const ITEM: usize = 12;
const ROOT_CAPACITY: usize = 4;
pub const MAX_DEPTH: u16 = 5;
/// A stored length above this marks an unwritten extent.
const MAX_LEN: u64 = 1 << 15;
const DISORDER: &str = "an extent tree is out of order";

/// An extent; or, above the leaves, a child's block and where in the file it starts.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Item {
    run: Run,
    unwritten: bool,
}

struct Node<'a> {
    bytes: &'a [u8],
    count: usize,
    depth: u16,
}

impl<'a> Node<'a> {
    fn parse(bytes: &'a [u8], expected_depth: Option<u16>) -> Result<Self> {
        let (count, limit, depth) = (usize::from(bytes.le16(2)), usize::from(bytes.le16(4)), bytes.le16(6));
        let sound = bytes.le16(0) == MAGIC
            && count <= limit
            && limit <= capacity(bytes.len())
            && expected_depth.map_or(depth <= MAX_DEPTH, |expected| depth == expected)
            && (depth == 0 || count > 0);
        ensure(sound, "an extent tree has a bad header")?;
        Ok(Self { bytes, count, depth })
    }

    fn key(&self, index: usize) -> u64 {
        self.bytes.le32(ITEM * (index + 1)).into()
    }

    fn item(&self, index: usize) -> Item {
        let raw = &self.bytes[ITEM * (index + 1)..][..ITEM];
        let (len, high, low) = match self.depth {
            0 => (u64::from(raw.le16(4)), raw.le16(6), raw.le32(8)),
            _ => (1, raw.le16(8), raw.le32(4)),
        };
        let (unwritten, physical) = (len > MAX_LEN, u64::from(high) << 32 | u64::from(low));
        Item {
            run: Run { logical: self.key(index), len: if unwritten { len - MAX_LEN } else { len }, physical },
            unwritten,
        }
    }

    /// How many items start at or before `logical`.
    fn rank(&self, logical: u64) -> usize {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = (low + high) / 2;
            if self.key(middle) <= logical { low = middle + 1 } else { high = middle }
        }
        low
    }

    fn items(&self, span: Range<u64>) -> Result<Vec<Item>> {
        let items: Vec<_> = (0..self.count).map(|index| self.item(index)).collect();
        let mut floor = span.start;
        for Item { run, .. } in &items {
            ensure(run.logical >= floor && run.len > 0 && run.end() <= span.end && !run.is_hole(), DISORDER)?;
            floor = run.end();
        }
        Ok(items)
    }
}

pub fn capacity(bytes: usize) -> usize {
    bytes / ITEM - 1
}

fn encode(bytes: &mut [u8], items: &[Item], depth: u16) {
    bytes.fill(0);
    for (at, value) in [(0, MAGIC), (2, items.len() as u16), (4, capacity(bytes.len()) as u16), (6, depth)] {
        bytes.set_le16(at, value);
    }
    for (raw, Item { run, unwritten }) in bytes[ITEM..].chunks_exact_mut(ITEM).zip(items) {
        let (high, low) = if depth == 0 { (6, 8) } else { (8, 4) };
        raw.set_le32(0, run.logical as u32);
        raw.set_le16(4, (run.len + if *unwritten { MAX_LEN } else { 0 }) as u16);
        raw.set_le16(high, (run.physical >> 32) as u16);
        raw.set_le32(low, run.physical as u32);
    }
}

pub fn checksum(seed: u32, bytes: &[u8]) -> Option<(usize, u32)> {
    let at = ITEM * (1 + usize::from(bytes.le16(4)));
    (at + 4 <= bytes.len()).then(|| (at, crc32c(seed, &[&bytes[..at]])))
}

pub fn init(inode: &mut Inode) {
    encode(&mut inode.raw[BODY], &[], 0);
}

pub fn node_bound(geometry: &Geometry, inode: &Inode) -> u64 {
    let Ok(root) = Node::parse(&inode.raw[BODY], None) else { return 0 };
    (0..root.depth)
        .map(|level| root.count as u64 * (capacity(geometry.block_size) as u64).pow(level.into()))
        .sum()
}

pub fn find(view: BlockView, inode: &Inode, logical: u64) -> Result<(Run, bool)> {
    let mut block;
    let mut node = Node::parse(&inode.raw[BODY], None)?;
    let mut end = END;
    loop {
        let rank = node.rank(logical);
        if rank < node.count {
            end = end.min(node.key(rank));
        }
        if rank == 0 {
            return Ok((Run::hole(logical..end), false));
        }
        let (Item { run, unwritten }, depth) = (node.item(rank - 1), node.depth);
        ensure(!run.is_hole() && run.len > 0, DISORDER)?;
        if depth == 0 {
            return Ok(match run.end() > logical {
                true => (run.clip(logical..end), unwritten),
                false => (Run::hole(logical..end), false),
            });
        }
        block = view.block(run.physical, Role::Extents(inode.seed), 0..0)?;
        node = Node::parse(&block, Some(depth - 1))?;
    }
}

pub fn replace(pending: &mut PendingCommit, inode: &mut Inode, edits: &[Run], unwritten: bool) -> Result<()> {
    let root = Node::parse(&inode.raw[BODY], None)?;
    let (items, mut depth) = (root.items(0..END)?, root.depth);
    let mut tree = Tree { pending, inode, unwritten };
    let mut items = tree.edit(&items, depth, 0..END, edits)?;
    while items.len() > ROOT_CAPACITY {
        ensure(depth < MAX_DEPTH, "an extent tree is too deep")?;
        items = tree.store(&items, depth, None, true)?;
        depth += 1;
    }
    while let ([only], 1..) = (&items[..], depth) {
        let below = tree.load(only.run.physical, depth - 1, 0..END)?;
        if below.len() > ROOT_CAPACITY {
            break;
        }
        tree.pending.free(tree.inode, only.run.blocks())?;
        (items, depth) = (below, depth - 1);
    }
    encode(&mut inode.raw[BODY], &items, if items.is_empty() { 0 } else { depth });
    Ok(())
}

struct Tree<'a, 'b> {
    pending: &'a mut PendingCommit<'b>,
    inode: &'a mut Inode,
    /// What the edits are.
    unwritten: bool,
}

impl Tree<'_, '_> {
    fn load(&self, block: u64, depth: u16, span: Range<u64>) -> Result<Vec<Item>> {
        cond_resched();
        let block = self.pending.view().block(block, Role::Extents(self.inode.seed), 0..0)?;
        Node::parse(&block, Some(depth))?.items(span)
    }

    /// The items of a node after `edits`, however many that makes.
    fn edit(&mut self, items: &[Item], depth: u16, span: Range<u64>, edits: &[Run]) -> Result<Vec<Item>> {
        if depth == 0 {
            return self.edit_leaf(items, span, edits);
        }
        let mut result = Vec::with_capacity(items.len() + 1);
        for (index, child) in items.iter().enumerate() {
            let start = if index == 0 { span.start } else { child.run.logical };
            let end = items.get(index + 1).map_or(span.end, |next| next.run.logical);
            let edits = overlapping(edits, start..end);
            if !edits.is_empty() {
                let before = self.load(child.run.physical, depth - 1, start..end)?;
                let after = self.edit(&before, depth - 1, start..end, edits)?;
                if after != before || after.is_empty() {
                    result.extend(self.store(&after, depth - 1, Some(child.run.physical), end == END)?);
                    continue;
                }
            }
            result.push(*child);
        }
        Ok(result)
    }

    fn edit_leaf(&mut self, items: &[Item], span: Range<u64>, edits: &[Run]) -> Result<Vec<Item>> {
        let mut result = Vec::with_capacity(items.len() + edits.len());
        let mut rest = items.iter().copied();
        let mut current = rest.next();
        for edit in edits {
            let edit = edit.clip(span.clone());
            while let Some(item) = current.filter(|item| item.run.logical < edit.end()) {
                let kept = item.run.logical < edit.logical;
                let cut = if kept { edit.logical } else { edit.end() };
                let head = item.run.clip(0..cut);
                if kept {
                    push(&mut result, Item { run: head, ..item });
                } else if edit.clip(head.logical..head.end()) == head {
                    self.inode.add_blocks(self.pending.geometry, -(head.len as i64));
                } else {
                    self.pending.free(self.inode, head.blocks())?;
                }
                current = if item.run.end() > cut {
                    Some(Item { run: item.run.clip(cut..END), ..item })
                } else {
                    rest.next()
                };
            }
            if !edit.is_hole() {
                push(&mut result, Item { run: edit, unwritten: self.unwritten });
            }
        }
        current.into_iter().chain(rest).for_each(|item| push(&mut result, item));
        Ok(result)
    }

    /// Puts `items` in as many nodes as they need, starting with `block`, and returns the items for their
    /// parent. Files mostly grow at the end, so the `last` node of a level splits into full ones.
    fn store(&mut self, items: &[Item], depth: u16, mut block: Option<u64>, last: bool) -> Result<Vec<Item>> {
        let (role, limit) = (Role::Extents(self.inode.seed), capacity(self.pending.geometry.block_size));
        let share =
            if last || items.is_empty() { limit } else { items.len().div_ceil(items.len().div_ceil(limit)) };
        let mut parents = Vec::new();
        for items in items.chunks(share) {
            let number = match block.take() {
                Some(number) => number,
                None => self.pending.new_node(self.inode, role)?,
            };
            encode(self.pending.edit(number, role)?, items, depth);
            parents.push(Item { run: Run::single(items[0].run.logical, number), unwritten: false });
        }
        if let Some(unused) = block {
            self.pending.free(self.inode, unused..unused + 1)?;
        }
        Ok(parents)
    }
}

/// Appends an extent, joined to the last and cut to the longest that the format holds.
fn push(items: &mut Vec<Item>, mut item: Item) {
    if let Some(last) = items.pop_if(|last| last.unwritten == item.unwritten && last.run.leads_to(item.run)) {
        item.run = Run { len: last.run.len + item.run.len, ..last.run };
    }
    let longest = MAX_LEN - u64::from(item.unwritten);
    for start in (item.run.logical..item.run.end()).step_by(longest as usize) {
        items.push(Item { run: item.run.clip(start..start + longest), ..item });
    }
}
