//! Writing a transaction whose length is not known yet.
//!
//! A block gets its position in the log when it is first written, and may be written there again. Gaps are left
//! for the descriptors, which come last. Until they do, nothing there can pass for a part of the log.

use alloc::borrow::Cow;
use alloc::vec;

use super::records::{LogFormat, Tag};
use super::{Journal, LogMap, LoggedBlock, MAGIC};
use crate::commit_memory;
use crate::disk::Batch;
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;

/// The default is for a disk with no journal, where blocks only wait side by side.
#[derive(Clone, Copy, Default)]
pub struct Append {
    /// With the sequence number that the checksums are made for.
    format: Option<(LogFormat, u32)>,
    start: u32,
    blocks: u32,
}

impl Append {
    /// Where the next new block goes.
    pub fn next_position(&self) -> u32 {
        let descriptors =
            self.format.map_or(0, |(format, _)| self.blocks / format.tags_per_block() as u32 + 1);
        self.start + descriptors + self.blocks
    }

    /// Enters a block in `copies`, and gives its position and what to write there.
    pub fn add<'a>(&mut self, copies: &mut LogMap, home: u64, block: &'a [u8]) -> (u32, Cow<'a, [u8]>) {
        let old = copies.get(home);
        let position = old.map_or(self.next_position(), |old| old.position);
        self.blocks += u32::from(old.is_none());
        let (mut bytes, escaped) = (Cow::Borrowed(block), block.be32(0) == MAGIC);
        if escaped {
            bytes.to_mut().set_be32(0, 0);
        }
        let checksum = self.format.map_or(0, |(format, sequence)| format.tag_checksum(sequence, &bytes));
        copies.insert(LoggedBlock::new(Tag { home, escaped, checksum }, position));
        (position, bytes)
    }
}

impl Journal {
    pub fn begin(&self) -> Append {
        Append { format: Some((self.format(), self.sequence)), start: self.head, blocks: 0 }
    }

    fn put(&self, batch: &mut Batch, position: u32, block: &[u8]) -> Result<()> {
        ensure(position < self.sb.log_end(), "the journal is too small")?;
        batch.push_bytes(self.offset(position), block)
    }

    fn put_next(&mut self, batch: &mut Batch, block: &[u8]) -> Result<()> {
        self.head += 1;
        self.put(batch, self.head - 1, block)
    }

    /// Adds the rest of a transaction to `batch`, with zeros where its commit block will go.
    pub fn end(
        &mut self,
        batch: &mut Batch,
        append: Append,
        copies: &LogMap,
        revoked: impl Iterator<Item = u64>,
    ) -> Result<()> {
        let (format, sequence) = (self.format(), self.sequence);
        ensure(append.start == self.head, "the journal has moved under a transaction")?;
        // Growing the journal uses sequence numbers up.
        let correction = append.format.map_or(0, |(_, planned)| format.tag_correction(planned, sequence));
        let (per_block, blocks) = (format.tags_per_block(), append.blocks as usize);
        let per_pass = commit_memory::tags().next_multiple_of(per_block);
        for first in (0..blocks).step_by(per_pass) {
            let mut tags = vec![Tag::default(); per_pass.min(blocks - first)];
            for copy in copies.iter() {
                let at = (copy.position - append.start) as usize;
                if let Some(tag) = tags.get_mut((at - at / (per_block + 1) - 1).wrapping_sub(first)) {
                    *tag = Tag { checksum: copy.tag().checksum ^ correction, ..copy.tag() };
                }
            }
            for tags in tags.chunks(per_block) {
                self.put_next(batch, &format.descriptor(sequence, tags))?;
                self.head += tags.len() as u32;
            }
        }
        let mut revoked = revoked.peekable();
        while revoked.peek().is_some() {
            let homes: vec::Vec<_> = revoked.by_ref().take(format.revokes_per_block()).collect();
            self.put_next(batch, &format.revoke(sequence, &homes))?;
        }
        self.put_next(batch, &vec![0; self.block_size])
    }
}
