//! Reading the contents of files and symbolic links. Whatever lies past a file's size reads as zeros.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{Extent, Kind};
use escrow_sync::{PAGE_SIZE, Page, cond_resched};

use crate::block_view::{BlockView, Role};
use crate::error::{Result, ensure};
use crate::format::inode::{BODY, INLINE, Inode};
use crate::{map, xattr};

/// The bytes of an inline file, as far as they are stored.
pub fn inline_bytes(inode: &Inode) -> Result<Vec<u8>> {
    let mut bytes = [&inode.raw[BODY], &inode.raw[xattr::inline_data(inode)?]].concat();
    bytes.truncate(inode.size() as usize);
    Ok(bytes)
}

/// Splits a range of bytes of `pages` at their boundaries: each piece's start, page and range there.
fn pieces(pages: &[Page], bytes: Range<usize>) -> impl Iterator<Item = (usize, &Page, Range<usize>)> {
    (bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE)).map(move |index| {
        let base = index * PAGE_SIZE;
        let (start, end) = (bytes.start.max(base), bytes.end.min(base + PAGE_SIZE));
        (start, &pages[index], start - base..end - base)
    })
}

fn require_file(inode: &Inode) -> Result<()> {
    if inode.kind == Kind::File { Ok(()) } else { Err(Errno::EINVAL.into()) }
}

pub fn read_pages(view: BlockView, inode: &Inode, first: u64, pages: &[Page]) -> Result<()> {
    require_file(inode)?;
    let wanted = pages.len() * PAGE_SIZE;
    let mut stored =
        inode.size().saturating_sub(first.saturating_mul(PAGE_SIZE as u64)).min(wanted as u64) as usize;
    if stored > 0 && inode.has(INLINE) {
        let bytes = if first == 0 { inline_bytes(inode)? } else { Vec::new() };
        pages[0].write(0, &bytes);
        stored = bytes.len();
    } else if stored > 0 {
        let start = first * view.geometry.blocks_per_page();
        read_blocks(view, inode, start..start + stored.div_ceil(view.geometry.block_size) as u64, pages)?;
    }
    pieces(pages, stored..wanted).for_each(|(_, page, range)| page.zero(range));
    Ok(())
}

fn read_blocks(view: BlockView, inode: &Inode, blocks: Range<u64>, pages: &[Page]) -> Result<()> {
    let position = |logical: u64| (logical - blocks.start) as usize * view.geometry.block_size;
    let (mut batch, mut logical) = (view.disk().reads(), blocks.start);
    // Blocks whose last contents are in the journal and not yet at home.
    let mut logged = Vec::new();
    while logical < blocks.end {
        cond_resched();
        let run = map::find(view, inode, logical)?.clip(blocks.clone());
        let bytes = position(logical)..position(run.end());
        if run.is_hole() {
            pieces(pages, bytes).for_each(|(_, page, range)| page.zero(range));
        } else {
            let copies = view.volume.logged.lock();
            let held = copies.held.range(run.blocks()).map(|(&number, _)| number);
            let numbers = copies.within(run.blocks()).map(|copy| copy.home()).chain(held);
            logged.extend(numbers.map(|number| (position(logical + number - run.physical), number)));
            drop(copies);
            for (start, page, range) in pieces(pages, bytes.clone()) {
                batch.push(view.offset(run.physical) + (start - bytes.start) as u64, page, range)?;
            }
        }
        logical = run.end();
    }
    batch.submit()?;
    for (at, number) in logged {
        pages[at / PAGE_SIZE].write(at % PAGE_SIZE, &view.data_block(number)?);
    }
    Ok(())
}

pub fn is_allocated(view: BlockView, inode: &Inode, page: u64) -> Result<bool> {
    require_file(inode)?;
    if inode.has(INLINE) || page >= inode.size().div_ceil(PAGE_SIZE as u64) {
        return Ok(false);
    }
    let per_page = view.geometry.blocks_per_page();
    (page * per_page..(page + 1) * per_page)
        .try_fold(true, |all, logical| Ok(all && !map::find(view, inode, logical)?.is_hole()))
}

pub fn hole_or_data_at(view: BlockView, inode: &Inode, page: u64) -> Result<(bool, u64)> {
    require_file(inode)?;
    if inode.has(INLINE) {
        return Ok(if page == 0 { (false, 1) } else { (true, u64::MAX) });
    }
    let per_page = view.geometry.blocks_per_page();
    let run = map::find(view, inode, page * per_page)?;
    let end = run.end() / per_page;
    Ok((run.is_hole() && end > page, end.max(page + 1)))
}

/// Inline data has no blocks, and so passes for a hole.
pub fn extent_at(view: BlockView, inode: &Inode, offset: u64) -> Result<Extent> {
    require_file(inode)?;
    let size = view.geometry.block_size as u64;
    let (run, is_unwritten) = match inode.has(INLINE) {
        true => (map::Run::hole(0..u64::MAX), false),
        false => map::find_any(view, inode, offset / size)?,
    };
    let disk_offset = (!run.is_hole()).then(|| view.offset(run.physical) + offset % size);
    Ok(Extent { end: run.end().saturating_mul(size), disk_offset, is_unwritten })
}

pub fn read_link(view: BlockView, inode: &Inode) -> Result<Vec<u8>> {
    const MALFORMED: &str = "a symbolic link is malformed";
    if inode.kind != Kind::Symlink {
        return Err(Errno::EINVAL.into());
    }
    let len = inode.size() as usize;
    ensure((1..view.geometry.block_size).contains(&len), MALFORMED)?;
    let target = if inode.has(INLINE) {
        inline_bytes(inode)?
    } else if inode.has_map() {
        view.block(map::find(view, inode, 0)?.physical, Role::Plain, 0..0)?[..len].into()
    } else {
        inode.raw[BODY][..len].into()
    };
    ensure(target.len() == len && !target.contains(&0), MALFORMED)?;
    Ok(target)
}
