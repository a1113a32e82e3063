//! Writing the contents of files.
//!
//! The bytes of a file's last block past its size are zeros on the disk. Where making them so changes a
//! block that the committed file still shows, that block goes through the journal.
//!
//! An unwritten extent is as good as a fresh block: data goes there first, and shows once the commit marks it written.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{InodeChange, Kind, PageChange, PageData, Staged};
use escrow_sync::{PAGE_SIZE, Page, cond_resched};

use super::PendingCommit;
use crate::block_view::Role;
use crate::error::Result;
use crate::format::features::Features;
use crate::format::inode::{BODY, INLINE, Inode};
use crate::map::{self, Run};
use crate::space::Goal;
use crate::space::staging::is_scattered;
use crate::{commit_memory, file, xattr};

pub fn write(pending: &mut PendingCommit, inode: &mut Inode, change: &InodeChange) -> Result<()> {
    let (old_size, size, block_size) =
        (inode.size(), change.attributes.size, pending.geometry.block_size as u64);
    let ordered = change.pages.iter().inspect(|_| cond_resched()).is_sorted_by(|a, b| a.index < b.index);
    if !ordered || change.pages.last().is_some_and(|page| page.index >= size.div_ceil(PAGE_SIZE as u64)) {
        return Err(Errno::EINVAL.into());
    }
    if size > old_size.max(i32::MAX as u64) {
        if size > pending.geometry.limits().max_file_size {
            return Err(Errno::EFBIG.into());
        }
        pending.superblock.set_feature(Features::LARGE_FILE, true);
    }
    let cut = change.truncated_to.unwrap_or(u64::MAX).min(size);
    let kept = cut.min(old_size);
    let is_rewritten =
        |byte: u64| change.pages.binary_search_by_key(&(byte / PAGE_SIZE as u64), |page| page.index).is_ok();
    if inode.has(INLINE) {
        resize_inline(
            pending,
            inode,
            if is_rewritten(0) { 0 } else { kept },
            size,
            !change.pages.is_empty(),
        )?;
    } else if kept < old_size || change.truncated_to.is_some() {
        map::truncate(pending, inode, cut.div_ceil(block_size))?;
    }
    // Growth clears the tail too: a crash may have left bytes of an append there.
    if (kept < old_size || size > old_size) && inode.has_map() && !is_rewritten(kept) {
        clear_tail(pending, inode, kept)?;
    }
    if !change.pages.is_empty() {
        let cut_block = (kept < old_size).then_some(kept / block_size);
        let mut writer =
            PageWriter { pending, inode, size, cut_block, goal: Goal::default(), edits: Vec::new() };
        writer.write(&change.pages, kept / block_size)?;
    }
    inode.set_size(size);
    Ok(())
}

pub fn punch(pending: &mut PendingCommit, inode: &mut Inode, pages: &Range<u64>) -> Result<()> {
    if inode.has(INLINE) {
        return if pages.start == 0 { resize_inline(pending, inode, 0, inode.size(), true) } else { Ok(()) };
    }
    let block = |page: u64| page.saturating_mul(pending.geometry.blocks_per_page()).min(map::END);
    let blocks = block(pages.start)..block(pages.end);
    if blocks.is_empty() { Ok(()) } else { map::replace(pending, inode, &[Run::hole(blocks)]) }
}

/// Makes unwritten extents of the holes among `pages`.
pub fn preallocate(pending: &mut PendingCommit, inode: &mut Inode, pages: &Range<u64>) -> Result<()> {
    if inode.has(INLINE) {
        move_out_of_inode(pending, inode)?;
    }
    // No extent may hold the last block number.
    let [mut next, end] = [pages.start, pages.end]
        .map(|page| page.saturating_mul(pending.geometry.blocks_per_page()).min(map::END - 1));
    let after = |run: Run| if run.is_hole() { 0 } else { run.blocks().end };
    let before = next.checked_sub(1).map(|last| map::find_any(pending.view(), inode, last)).transpose()?;
    let mut goal = Goal { block: before.map_or(0, |(run, _)| after(run.clip(0..next))), grown: 0 };
    let mut runs = Vec::new();
    while next < end {
        cond_resched();
        let mut run = map::find_any(pending.view(), inode, next)?.0.clip(next..end);
        if run.is_hole() {
            let blocks = pending.allocate(goal, run.len)?;
            run = Run { logical: next, len: blocks.end - blocks.start, physical: blocks.start };
            run.append_to(&mut runs);
        }
        (next, goal.block) = (run.end(), after(run));
        if !runs.is_empty() && (next == end || runs.len() >= commit_memory::runs()) {
            map::add_unwritten(pending, inode, &core::mem::take(&mut runs))?;
        }
    }
    Ok(())
}

/// Drops the bytes from `size` on, in a file that keeps its size.
pub fn finish_truncation(pending: &mut PendingCommit, inode: &mut Inode) -> Result<()> {
    map::truncate(pending, inode, inode.size().div_ceil(pending.geometry.block_size as u64))?;
    clear_tail(pending, inode, inode.size())
}

fn clear_tail(pending: &mut PendingCommit, inode: &Inode, from: u64) -> Result<()> {
    let (logical, at) =
        (from / pending.geometry.block_size as u64, from as usize % pending.geometry.block_size);
    if at == 0 {
        return Ok(());
    }
    let run = map::find(pending.view(), inode, logical)?;
    if run.is_hole() || pending.blocks.gained.contains(run.physical) {
        return Ok(());
    }
    let mut bytes = pending.view().data_block(run.physical)?;
    if bytes[at..].iter().all(|&byte| byte == 0) {
        return Ok(());
    }
    bytes[at..].fill(0);
    pending.log(run.physical, Role::Plain, bytes)
}

/// Keeps the first `kept` bytes of an inline file, and moves them to a block if it outgrows the inode.
fn resize_inline(
    pending: &mut PendingCommit,
    inode: &mut Inode,
    kept: u64,
    size: u64,
    written: bool,
) -> Result<()> {
    if size == inode.size() && kept == size && !written {
        return Ok(());
    }
    let mut bytes = file::inline_bytes(inode)?;
    bytes.truncate(kept as usize);
    if !written && size <= BODY.len() as u64 {
        bytes.resize(BODY.len(), 0);
        inode.raw[BODY].copy_from_slice(&bytes);
        return xattr::empty_inline_data(inode);
    }
    xattr::drop_inline_data(inode)?;
    map::init(pending.geometry, inode);
    if bytes.is_empty() { Ok(()) } else { write_first_block(pending, inode, &bytes) }
}

/// Ends the use of inline data by a file or a symbolic link.
pub fn move_out_of_inode(pending: &mut PendingCommit, inode: &mut Inode) -> Result<()> {
    if inode.kind == Kind::File {
        return resize_inline(pending, inode, inode.size(), inode.size(), true);
    }
    let target = file::read_link(pending.view(), inode)?;
    xattr::drop_inline_data(inode)?;
    inode.raw[BODY].fill(0);
    write_link(pending, inode, &target)
}

fn write_first_block(pending: &mut PendingCommit, inode: &mut Inode, bytes: &[u8]) -> Result<()> {
    let number = pending.new_block(0, Role::Plain)?;
    pending.edit(number, Role::Plain)?[..bytes.len()].copy_from_slice(bytes);
    map::replace(pending, inode, &[Run::single(0, number)])
}

pub fn write_link(pending: &mut PendingCommit, inode: &mut Inode, target: &[u8]) -> Result<()> {
    if !(1..pending.geometry.block_size).contains(&target.len()) {
        return Err(Errno::ENAMETOOLONG.into());
    }
    inode.set_size(target.len() as u64);
    if !inode.has_map() {
        inode.raw[BODY][..target.len()].copy_from_slice(target);
        return Ok(());
    }
    map::init(pending.geometry, inode);
    write_first_block(pending, inode, target)
}

struct PageWriter<'a, 'b> {
    pending: &'a mut PendingCommit<'b>,
    inode: &'a mut Inode,
    size: u64,
    /// The block that a truncation cut through.
    cut_block: Option<u64>,
    goal: Goal,
    /// Not yet in the map.
    edits: Vec<Run>,
}

impl PageWriter<'_, '_> {
    fn block_size(&self) -> usize {
        self.pending.geometry.block_size
    }

    /// How much of a block lies within the file.
    fn live_bytes(&self, logical: u64) -> usize {
        self.size.saturating_sub(logical * self.block_size() as u64).min(self.block_size() as u64) as usize
    }

    fn write(&mut self, pages: &[PageChange], old_blocks: u64) -> Result<()> {
        let per_page = self.pending.geometry.blocks_per_page();
        if let Some(before) = (pages[0].index * per_page).checked_sub(1) {
            let run = map::find(self.pending.view(), self.inode, before)?;
            if !run.is_hole() {
                self.goal = Goal {
                    block: run.physical + 1,
                    grown: if before + 1 >= old_blocks { before } else { 0 },
                };
            }
        }
        let (mut stored, mut is_unwritten) = (Run::default(), false);
        for pages in pages.chunks(commit_memory::runs() / per_page as usize) {
            let mut homeless = Vec::new();
            for PageChange { index, data } in pages {
                cond_resched();
                let (page, in_place) = match data {
                    PageData::Fresh(page) => (page, false),
                    PageData::InPlace(page) => (page, true),
                    PageData::Staged(staged) => {
                        self.adopt(index * per_page, *staged)?;
                        continue;
                    }
                };
                for logical in index * per_page
                    ..((index + 1) * per_page).min(self.size.div_ceil(self.block_size() as u64))
                {
                    if logical >= stored.end() {
                        (stored, is_unwritten) = map::find_any(self.pending.view(), self.inode, logical)?;
                    }
                    let home = stored.clip(logical..logical + 1);
                    if is_unwritten && !self.pending.view().is_logged(home.physical) {
                        self.send(logical, home.physical, page)?;
                        home.append_to(&mut self.edits);
                    } else if in_place && !is_unwritten && !home.is_hole() {
                        self.overwrite(logical, home.physical, page)?;
                    } else {
                        homeless.push((logical, page));
                    }
                }
            }
            self.allocate(&homeless)?;
            if self.edits.len() >= commit_memory::runs() {
                self.update_map()?;
            }
        }
        self.update_map()
    }

    fn copy(&self, logical: u64, page: &Page) -> Box<[u8]> {
        let mut bytes = self.pending.zeros();
        page.read(logical as usize * self.block_size() % PAGE_SIZE, &mut bytes[..self.live_bytes(logical)]);
        bytes
    }

    fn send(&mut self, logical: u64, physical: u64, page: &Page) -> Result<()> {
        let (size, live, offset) =
            (self.block_size(), self.live_bytes(logical), self.pending.view().offset(physical));
        let at = logical as usize * size % PAGE_SIZE;
        if live == size {
            return self.pending.out.push(offset, page, at..at + size);
        }
        self.pending.out.push_filled(offset, size, |trimmed| {
            trimmed.copy_from(0, page, at..at + live);
            trimmed.zero(live..size);
        })
    }

    fn overwrite(&mut self, logical: u64, physical: u64, page: &Page) -> Result<()> {
        // A replay would undo a plain write to a block that is in the log.
        let in_log = self.pending.view().is_logged(physical);
        if in_log || self.cut_block == Some(logical) {
            return self.pending.log(physical, Role::Plain, self.copy(logical, page));
        }
        self.send(logical, physical, page)
    }

    fn allocate(&mut self, mut homeless: &[(u64, &Page)]) -> Result<()> {
        while !homeless.is_empty() {
            cond_resched();
            let blocks = self.pending.allocate(self.goal, homeless.len() as u64)?;
            self.goal.block = blocks.end;
            for (&(logical, page), physical) in homeless.iter().zip(blocks.clone()) {
                self.send(logical, physical, page)?;
                Run::single(logical, physical).append_to(&mut self.edits);
            }
            homeless = &homeless[(blocks.end - blocks.start) as usize..];
        }
        Ok(())
    }

    fn adopt(&mut self, first: u64, staged: Staged) -> Result<()> {
        let view = self.pending.ext.view();
        if is_scattered(staged) {
            self.pending.tickets.push(staged);
        }
        for (logical, physical) in (first..).zip(self.pending.ext.staged_blocks(staged)?) {
            self.pending.gain(physical..physical + 1)?;
            let live = self.live_bytes(logical);
            if live == 0 {
                self.pending.blocks.lost.insert(physical..physical + 1);
                continue;
            }
            if live < self.block_size() {
                let mut bytes = view.data_block(physical)?;
                bytes[live..].fill(0);
                self.pending.out.push_bytes(view.offset(physical), &bytes)?;
            }
            Run::single(logical, physical).append_to(&mut self.edits);
            self.goal.block = physical + 1;
        }
        Ok(())
    }

    fn update_map(&mut self) -> Result<()> {
        if !self.edits.is_empty() {
            self.edits.sort_unstable_by_key(|run| run.logical);
            map::replace(self.pending, self.inode, &self.edits)?;
            self.edits.clear();
        }
        Ok(())
    }
}
