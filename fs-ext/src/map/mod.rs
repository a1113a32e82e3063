//! Block maps: where each block of a file is on the disk. An inode has an extent tree or indirect blocks.

pub mod extent;
pub mod indirect;

use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::{cond_resched, memory};

use crate::block_view::BlockView;
use crate::commit_memory;
use crate::error::{Result, ensure};
use crate::format::features::Features;
use crate::format::geometry::Geometry;
use crate::format::inode::{BODY, EXTENTS, Inode};
use crate::write::PendingCommit;

/// One past the last block number in a file.
pub const END: u64 = 1 << 32;

/// Consecutive blocks of a file that are consecutive on the disk, or a hole.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Run {
    pub logical: u64,
    pub len: u64,
    /// Zero in a hole.
    pub physical: u64,
}

impl Run {
    pub fn hole(logical: Range<u64>) -> Self {
        Self { logical: logical.start, len: logical.end - logical.start, physical: 0 }
    }

    pub fn single(logical: u64, physical: u64) -> Self {
        Self { logical, len: 1, physical }
    }

    pub fn is_hole(self) -> bool {
        self.physical == 0
    }

    pub fn end(self) -> u64 {
        self.logical + self.len
    }

    pub fn blocks(self) -> Range<u64> {
        self.physical..self.physical + self.len
    }

    /// The part within `span`, which must overlap it.
    pub fn clip(self, span: Range<u64>) -> Self {
        let logical = self.logical.max(span.start);
        let physical = if self.is_hole() { 0 } else { self.physical + (logical - self.logical) };
        Self { logical, len: self.end().min(span.end) - logical, physical }
    }

    fn leads_to(self, next: Self) -> bool {
        self.end() == next.logical && self.blocks().end == next.physical
    }

    /// Adds a run that is no hole to the end of a list, joining it to the last if it can.
    pub fn append_to(self, runs: &mut Vec<Self>) {
        match runs.last_mut() {
            Some(last) if last.leads_to(self) => last.len += self.len,
            _ => runs.push(self),
        }
    }
}

/// The length of a file that has these runs.
pub fn len(runs: &[Run]) -> u64 {
    runs.last().map_or(0, |run| run.end())
}

/// The rest of the run that holds `logical`, in a file with no hole that is long enough.
pub fn run_from(runs: &[Run], logical: u64) -> Run {
    runs[runs.partition_point(|run| run.end() <= logical)].clip(logical..u64::MAX)
}

pub fn physical(runs: &[Run], logical: u64) -> u64 {
    run_from(runs, logical).physical
}

/// The ordered `runs` that overlap `span`.
fn overlapping(runs: &[Run], span: Range<u64>) -> &[Run] {
    let runs = &runs[runs.partition_point(|run| run.end() <= span.start)..];
    &runs[..runs.partition_point(|run| run.logical < span.end)]
}

/// Gives the inode an empty map.
pub fn init(geometry: &Geometry, inode: &mut Inode) {
    inode.raw[BODY].fill(0);
    inode.set_flag(EXTENTS, geometry.has(Features::EXTENT));
    if inode.has(EXTENTS) {
        extent::init(inode);
    }
}

/// The run that starts at `logical`. An unwritten extent is a hole.
pub fn find(view: BlockView, inode: &Inode, logical: u64) -> Result<Run> {
    let (run, is_unwritten) = find_any(view, inode, logical)?;
    Ok(if is_unwritten { Run { physical: 0, ..run } } else { run })
}

/// The run that starts at `logical`, and whether it is unwritten.
pub fn find_any(view: BlockView, inode: &Inode, logical: u64) -> Result<(Run, bool)> {
    if logical >= END {
        return Ok((Run::hole(logical..u64::MAX), false));
    }
    let (run, is_unwritten) = match inode.has(EXTENTS) {
        true => extent::find(view, inode, logical)?,
        false => (indirect::find(view, inode, logical)?, false),
    };
    if !run.is_hole() {
        view.check_owned(run.blocks())?;
    }
    Ok((run, is_unwritten))
}

/// Goes through the first blocks of a file, a bounded number of runs at a time.
struct Walk {
    left: Range<u64>,
    steps: u64,
}

impl Walk {
    fn new(blocks: u64) -> Self {
        Self { left: 0..blocks, steps: 0 }
    }

    /// The next runs, less the holes.
    fn next(&mut self, view: BlockView, inode: &Inode) -> Result<Option<Vec<Run>>> {
        let mut runs = Vec::new();
        while !self.left.is_empty() && runs.len() < commit_memory::runs() {
            cond_resched();
            let run = find(view, inode, self.left.start)?.clip(self.left.clone());
            if !run.is_hole() {
                run.append_to(&mut runs);
            }
            (self.left.start, self.steps) = (run.end(), self.steps + 1);
            ensure(self.steps <= 2 * view.geometry.blocks, "a file has more blocks than the disk")?;
        }
        Ok((!runs.is_empty()).then_some(runs))
    }
}

/// The runs of the first `blocks` blocks, less the holes.
pub fn runs(view: BlockView, inode: &Inode, blocks: u64) -> Result<Vec<Run>> {
    let (mut runs, mut walk) = (Vec::new(), Walk::new(blocks));
    while let Some(more) = walk.next(view, inode)? {
        memory::require(2 * (runs.len() + more.len()) * size_of::<Run>())?;
        more.iter().for_each(|run| run.append_to(&mut runs));
    }
    Ok(runs)
}

/// Maps each of the ordered `edits`, and frees the blocks that they displace. One that is mapped already stays, as written.
pub fn replace(pending: &mut PendingCommit, inode: &mut Inode, edits: &[Run]) -> Result<()> {
    let geometry = pending.geometry;
    let mapped = || edits.iter().filter(|edit| !edit.is_hole());
    let too_far = |edit: &Run| edit.end() > indirect::reach(geometry.block_size) || edit.blocks().end > END;
    if !inode.has(EXTENTS) && geometry.has(Features::EXTENT) && mapped().any(too_far) {
        convert_to_extents(pending, inode)?;
    }
    inode.add_blocks(geometry, mapped().map(|edit| edit.len as i64).sum());
    if inode.has(EXTENTS) {
        extent::replace(pending, inode, edits, false)
    } else {
        indirect::replace(pending, inode, edits)
    }
}

/// Maps the ordered `runs`, which were holes, as unwritten extents.
pub fn add_unwritten(pending: &mut PendingCommit, inode: &mut Inode, runs: &[Run]) -> Result<()> {
    ensure(inode.has(EXTENTS), "a file has lost its extents")?;
    inode.add_blocks(pending.geometry, runs.iter().map(|run| run.len as i64).sum());
    extent::replace(pending, inode, runs, true)
}

/// Frees every block from `first` on.
pub fn truncate(pending: &mut PendingCommit, inode: &mut Inode, first: u64) -> Result<()> {
    if first < END { replace(pending, inode, &[Run::hole(first..END)]) } else { Ok(()) }
}

/// Gives the inode a map of `runs` on fresh blocks. Of the blocks that it had, only `kept` are not freed.
pub fn rebuild(pending: &mut PendingCommit, inode: &mut Inode, kept: &[Run], runs: &[Run]) -> Result<()> {
    truncate(pending, inode, 0)?;
    kept.iter().for_each(|run| pending.keep(run.blocks()));
    init(pending.geometry, inode);
    runs.chunks(commit_memory::runs()).try_for_each(|runs| replace(pending, inode, runs))
}

/// Frees the blocks from `first` on of a map that the inode no longer has, but still counts.
pub fn discard(pending: &mut PendingCommit, inode: &mut Inode, mut old: Inode, first: u64) -> Result<()> {
    let before = pending.blocks.lost.count();
    truncate(pending, &mut old, first)?;
    inode.add_blocks(pending.geometry, -((pending.blocks.lost.count() - before) as i64));
    Ok(())
}

fn convert_to_extents(pending: &mut PendingCommit, inode: &mut Inode) -> Result<()> {
    let (old, reach) = (inode.clone(), indirect::reach(pending.geometry.block_size).min(END));
    init(pending.geometry, inode);
    let mut walk = Walk::new(reach);
    while let Some(runs) = walk.next(pending.view(), &old)? {
        replace(pending, inode, &runs)?;
    }
    discard(pending, inode, old, 0)?;
    let mut walk = Walk::new(reach);
    while let Some(runs) = walk.next(pending.view(), inode)? {
        runs.iter().for_each(|run| pending.keep(run.blocks()));
    }
    Ok(())
}

/// An upper bound on the blocks that the map itself takes.
pub fn node_bound(geometry: &Geometry, inode: &Inode) -> u64 {
    let bound = match inode.has(EXTENTS) {
        _ if !inode.has_map() => 0,
        true => extent::node_bound(geometry, inode),
        false => indirect::node_bound(geometry, inode),
    };
    bound.min(inode.sectors(geometry) / (geometry.block_size as u64 / 512))
}
