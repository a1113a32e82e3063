//! Reads, writes and copies of any size, each of which takes effect at one instant.
//!
//! They move their data a piece at a time. A reader checks afterwards that the file did not change, so it
//! neither waits nor holds anyone up. A writer runs as a transaction of its own. Where that cannot work, the
//! call moves less, and gives a short count.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::{Ref, cond_resched, memory};
use escrow_txn::{Abort, Budget, Has, Turn};

use super::readahead::Miss;
use super::{At, Content, Incoming, Outgoing, PAGE};
use crate::{Context, Inode, Result, VfsTransaction};

/// A read of a file that keeps changing holds all its pages at once, up to one part in this many of memory.
const HELD_SHARE: usize = 8;
/// The conflicts that a write loses before it tries with half as much.
const LOSSES_BEFORE_HALVING: u32 = 3;

/// Takes the data that belongs this far into a read, and gives how much of it. It may be told to start again.
pub type Sink<'a> = &'a mut dyn FnMut(usize, &Outgoing) -> Result<usize>;
/// Gives up to so many bytes of a write, from this far into it on. It may be told to start again.
pub type Source<'a> = &'a mut dyn FnMut(usize, usize) -> Result<Incoming>;

/// A file as it was at one instant.
struct Version<'a>(&'a Ref<Inode>, Option<u32>);

impl<'a> Version<'a> {
    fn of(inode: &'a Ref<Inode>) -> Self {
        // A commit that is still being merged shows as a shadow.
        Self(inode, inode.content.view(None, |content, shadow| shadow.is_none().then(|| content.version())))
    }

    fn still_holds(&self) -> bool {
        self.1.is_some() && Self::of(self.0).1 == self.1
    }
}

/// Has `step` move what is left, from so far on, until it says that it has moved the last. A failure after the
/// first step only cuts the count short, unless the whole must start again.
fn in_steps(len: usize, mut step: impl FnMut(usize, usize) -> Result<(usize, bool)>) -> Result<usize> {
    let mut done = 0;
    while done < len {
        let (moved, goes_on) = match step(done, len - done) {
            Err(errno) if done == 0 || errno == Errno::ECANCELED => return Err(errno),
            outcome => outcome.unwrap_or((0, false)),
        };
        done += moved;
        if !goes_on {
            break;
        }
        cond_resched();
    }
    Ok(done)
}

impl At<'_> {
    fn after(self, done: usize) -> Self {
        if let At::Offset(offset) = self { At::Offset(offset.saturating_add(done as u64)) } else { self }
    }
}

impl Context<'_> {
    /// Reads up to `len` bytes as they were at one instant. The count is short of the file's end only if the file
    /// changes meanwhile and the bytes do not fit in memory, or if `sink` stops it.
    pub fn read_all(&self, inode: &Ref<Inode>, at: At<'_>, len: usize, sink: Sink<'_>) -> Result<usize> {
        let context = self.for_data_of(inode);
        let (start, version) = (at.glance(&context), Version::of(inode));
        let holds = || context.changes().is_some() || version.still_holds();
        let done = context.read_pieces(inode, start, (len, self.vfs.steps.bytes), holds, sink)?;
        let is_whole = context.run(|call| {
            call.depend_on_stripe(Has::<Content>::stripe(&**inode));
            let is_whole = at.claim(&context, call)? == start && holds();
            if is_whole {
                at.move_to(&context, &call.seal()?, start + done as u64);
            }
            Ok(is_whole)
        })?;
        if is_whole {
            return Ok(done);
        }
        let data = context.read_at_once(inode, at, len.min(memory::total() / HELD_SHARE))?;
        let taken = sink(0, &data);
        at.move_back(&context, inode, data.len() - taken.unwrap_or(0)).and(taken)
    }

    /// As `read_all`, for a sink that cannot start again: it stops short where the file has changed.
    pub fn read_to_stream(
        &self,
        inode: &Ref<Inode>,
        offset: u64,
        (len, piece): (usize, usize),
        sink: Sink<'_>,
    ) -> Result<usize> {
        let (context, version) = (self.for_data_of(inode), Version::of(inode));
        context.read_pieces(
            inode,
            offset,
            (len, piece),
            || context.changes().is_some() || version.still_holds(),
            sink,
        )
    }

    fn read_pieces(
        &self,
        inode: &Ref<Inode>,
        start: u64,
        (len, piece): (usize, usize),
        holds: impl Fn() -> bool,
        sink: Sink<'_>,
    ) -> Result<usize> {
        in_steps(len, |done, left| {
            let data = self.read(inode, At::Offset(start).after(done), left.min(piece))?;
            let taken = if done == 0 || holds() { sink(done, &data)? } else { 0 };
            Ok((taken, taken == piece))
        })
    }

    /// As [`Context::read`], with no limit but memory.
    fn read_at_once(&self, inode: &Ref<Inode>, at: At<'_>, len: usize) -> Result<Outgoing> {
        // Or the call below would start again for each page that it misses.
        let mut in_memory = Vec::new();
        let mut hold = |_, data: &Outgoing| {
            in_memory.push(data.clone());
            Ok(data.len())
        };
        let held =
            self.read_pieces(inode, at.glance(self), (len, self.vfs.steps.bytes), || true, &mut hold)?;
        let len =
            if in_memory.last().is_some_and(|last| last.len() == self.vfs.steps.bytes) { held } else { len };
        self.run_on_data(inode, |call| {
            let start = at.claim(self, call)?;
            let mut data = Outgoing { skew: (start % PAGE) as usize, ..Outgoing::default() };
            while data.len < len {
                // Each piece but the first starts a page.
                let offset = start.saturating_add(data.len as u64);
                let wanted = (len - data.len).min(self.vfs.steps.bytes - (offset % PAGE) as usize);
                let piece = match self.gather(call, inode, offset, wanted)? {
                    Ok(piece) => piece,
                    Err(Miss(index)) => return Ok(Err(Miss(index))),
                };
                data.len += piece.len;
                data.pages.extend(piece.pages);
                if piece.len < wanted {
                    break;
                }
                cond_resched();
            }
            at.move_to(self, &call.seal()?, start + data.len as u64);
            Ok(Ok(data))
        })
    }

    /// Writes `len` bytes at one instant, at the end of the file if `append`. The count is short if the disk
    /// or `source` fails, or if others keep needing the same bytes.
    #[inline]
    pub fn write_all(
        &self,
        inode: &Ref<Inode>,
        at: At<'_>,
        append: bool,
        len: usize,
        source: Source<'_>,
    ) -> Result<usize> {
        let piece = self.vfs.steps.bytes;
        let mut step = |context: &Context<'_>, done, left: usize| {
            context.write(inode, at.after(done), append, &source(done, left.min(piece))?)
        };
        if len <= piece {
            step(self, 0, len)
        } else {
            self.for_data_of(inode).atomically(len, None, &mut step)
        }
    }

    /// Copies `len` bytes between files at one instant. The source is read as by [`Context::read_all`], and the
    /// count is short as for [`Context::write_all`], or if the source keeps changing.
    pub fn copy(&self, from: (&Ref<Inode>, At<'_>), to: (&Ref<Inode>, At<'_>), len: usize) -> Result<usize> {
        let piece = self.vfs.steps.bytes;
        let left_in_source = self.size_now(from.0).saturating_sub(from.1.glance(self));
        let mut step = |context: &Context<'_>, done, left: usize| {
            context.copy_piece(self, (from.0, from.1.after(done)), (to.0, to.1.after(done)), left.min(piece))
        };
        match len.min(left_in_source as usize) {
            large if large > piece => self.atomically(large, Some(from.0), &mut step),
            _ => step(self, 0, len),
        }
    }

    /// Has `step` move `len` bytes in pieces, all in the caller's transaction or else in a new one. That commits
    /// only if `source` has not changed.
    fn atomically(&self, mut len: usize, source: Option<&Ref<Inode>>, step: Step<'_>) -> Result<usize> {
        let piece = self.vfs.steps.bytes;
        if self.changes().is_some() {
            return in_steps(len, |done, left| step(self, done, left).map(|moved| (moved, moved == piece)));
        }
        let outer = self.vfs_tx.map(|vfs_tx| &*vfs_tx.transaction);
        let mut turn = Turn::first(self.party);
        turn.contender = outer.map_or(turn.contender, |outer| outer.contender);
        while len > piece {
            let transaction = self.vfs.domain.begin_beside(outer, turn.contender, Budget::new(usize::MAX));
            let vfs_tx = VfsTransaction::new(transaction, false);
            let outcome = Context { vfs_tx: Some(&vfs_tx), live: false, ..*self }.attempt(len, source, step);
            if outcome.is_err() {
                vfs_tx.transaction.abort(Abort::new(Cause::Requested, self.party.pid));
                self.vfs.roll_back(&vfs_tx);
            }
            match outcome {
                Err(Errno::ECANCELED) => {
                    let lost_to_an_elder =
                        vfs_tx.transaction.abort_reason().is_some_and(|why| why.winner.is_some());
                    match vfs_tx.transaction.retry().filter(|_| turn.contender.losses < LOSSES_BEFORE_HALVING)
                    {
                        Some(retry) if lost_to_an_elder => {
                            turn.contender = self.vfs.domain.await_turn(&retry, self.party)?.contender
                        }
                        _ => len /= 2,
                    }
                }
                // A plain write needs no new block to overwrite one, and reports a failed disk as its own error.
                Err(Errno::ENOSPC | Errno::EIO) => break,
                outcome => return outcome,
            }
        }
        step(self, 0, len.max(piece))
    }

    fn attempt(&self, len: usize, source: Option<&Ref<Inode>>, step: Step<'_>) -> Result<usize> {
        let (Some(vfs_tx), version) = (self.vfs_tx, source.map(Version::of)) else {
            return Err(Errno::EINVAL);
        };
        let holds = || version.as_ref().is_none_or(Version::still_holds);
        let mut is_interrupted = false;
        let done = in_steps(len, |done, left| {
            if !memory::is_plentiful() {
                self.vfs.stage(vfs_tx)?;
            }
            let moved = if holds() { step(self, done, left) } else { Err(Errno::ECANCELED) };
            is_interrupted = moved == Err(Errno::RESTART);
            moved.map(|moved| (moved, moved == self.vfs.steps.bytes))
        })?;
        if is_interrupted {
            return Err(Errno::RESTART);
        }
        if let Some(source) = source {
            // So that the commit waits for a write to the source that has sealed.
            self.run(|call| {
                call.will_change(Has::<Content>::stripe(&**source));
                call.seal().map(drop)
            })?;
        }
        self.vfs.commit_if(vfs_tx, holds).map(|()| done)
    }
}

/// Moves one piece in the given context, from so far on with so much left, and gives its length.
type Step<'a> = &'a mut dyn FnMut(&Context<'_>, usize, usize) -> Result<usize>;
