//! The blocks of the log.
//!
//! A transaction is any number of descriptors, each followed by the blocks that its tags name, and of
//! revoke blocks, and then one commit block. All three kinds start with magic, kind and sequence number.

use alloc::vec::Vec;

use super::MAGIC;
use super::superblock::{CHECKSUM_V2, CHECKSUM_V3, JournalSuperblock, WIDE};
use crate::format::bytes::Fields;
use crate::format::checksum::{crc32c, crc32c_around};

pub const DESCRIPTOR: u32 = 1;
pub const COMMIT: u32 = 2;
pub const REVOKE: u32 = 5;
pub const COMMIT_CHECKSUM: usize = 16;

const HEADER: usize = 12;
const REVOKE_HEADER: usize = 16;
const ESCAPED: u16 = 1;
const SAME_UUID: u16 = 2;
const LAST: u16 = 8;

#[derive(Clone, Copy, Default)]
pub struct Tag {
    pub home: u64,
    /// The block starts with the journal's magic, which the log holds as zeros.
    pub escaped: bool,
    pub checksum: u32,
}

/// How the journal's features shape its blocks.
#[derive(Clone, Copy)]
pub struct LogFormat {
    block_size: usize,
    uuid: [u8; 16],
    wide: bool,
    full_checksums: bool,
    tag_size: usize,
    pub seed: Option<u32>,
}

impl LogFormat {
    pub fn new(sb: &JournalSuperblock, block_size: usize) -> Self {
        let (wide, full_checksums) = (sb.has(WIDE), sb.has(CHECKSUM_V3));
        let tag_size = if full_checksums {
            16
        } else {
            8 + 4 * usize::from(wide) + 2 * usize::from(sb.has(CHECKSUM_V2))
        };
        Self { block_size, uuid: sb.uuid(), wide, full_checksums, tag_size, seed: sb.seed() }
    }

    /// Where the contents of a descriptor or revoke block must end.
    fn end(self) -> usize {
        self.block_size - if self.seed.is_some() { 4 } else { 0 }
    }

    fn number_size(self) -> usize {
        if self.wide { 8 } else { 4 }
    }

    pub fn tags_per_block(self) -> usize {
        (self.end() - HEADER - self.uuid.len()) / self.tag_size
    }

    pub fn revokes_per_block(self) -> usize {
        (self.end() - REVOKE_HEADER) / self.number_size()
    }

    /// The length of a transaction in the log.
    pub fn len(self, blocks: usize, revokes: usize) -> u64 {
        (blocks + blocks.div_ceil(self.tags_per_block()) + revokes.div_ceil(self.revokes_per_block()) + 1)
            as u64
    }

    /// What a tag holds for a block as it is in the log.
    pub fn tag_checksum(self, sequence: u32, logged: &[u8]) -> u32 {
        let sum = self.seed.map_or(0, |seed| crc32c(seed, &[&sequence.to_be_bytes(), logged]));
        if self.full_checksums { sum } else { sum & 0xffff }
    }

    /// What turns the tag checksum of any block for one sequence number into that for another. A CRC is linear.
    pub fn tag_correction(self, from: u32, to: u32) -> u32 {
        if from == to {
            return 0;
        }
        let zeros = alloc::vec![0; self.block_size];
        self.tag_checksum(from, &zeros) ^ self.tag_checksum(to, &zeros)
    }

    fn checksum(self, block: &[u8]) -> Option<(usize, u32)> {
        let at = if block.be32(4) == COMMIT { COMMIT_CHECKSUM } else { self.end() };
        self.seed.map(|seed| (at, crc32c_around(seed, block, at)))
    }

    pub fn is_intact(self, block: &[u8]) -> bool {
        self.checksum(block).is_none_or(|(at, sum)| block.be32(at) == sum)
    }

    fn block(self, kind: u32, sequence: u32, fill: impl FnOnce(&mut [u8])) -> Vec<u8> {
        let mut block = alloc::vec![0; self.block_size];
        for (at, value) in [(0, MAGIC), (4, kind), (8, sequence)] {
            block.set_be32(at, value);
        }
        fill(&mut block);
        if let Some((at, sum)) = self.checksum(&block) {
            block.set_be32(at, sum);
        }
        block
    }

    pub fn descriptor(self, sequence: u32, tags: &[Tag]) -> Vec<u8> {
        self.block(DESCRIPTOR, sequence, |block| {
            block[HEADER + self.tag_size..][..self.uuid.len()].copy_from_slice(&self.uuid);
            for (index, tag) in tags.iter().enumerate() {
                let raw = &mut block
                    [HEADER + index * self.tag_size + if index > 0 { self.uuid.len() } else { 0 }..];
                let flags = [(tag.escaped, ESCAPED), (index > 0, SAME_UUID), (index + 1 == tags.len(), LAST)];
                raw.set_be32(0, tag.home as u32);
                raw.set_be16(6, flags.iter().map(|&(on, flag)| if on { flag } else { 0 }).sum());
                if self.wide {
                    raw.set_be32(8, (tag.home >> 32) as u32);
                }
                if self.full_checksums {
                    raw.set_be32(12, tag.checksum)
                } else {
                    raw.set_be16(4, tag.checksum as u16)
                }
            }
        })
    }

    pub fn tags(self, descriptor: &[u8]) -> Vec<Tag> {
        let (mut tags, mut at) = (Vec::new(), HEADER);
        while at + self.tag_size <= self.end() {
            let raw = &descriptor[at..];
            let (flags, high) = (raw.be16(6), if self.wide { raw.be32(8) } else { 0 });
            tags.push(Tag {
                home: u64::from(high) << 32 | u64::from(raw.be32(0)),
                escaped: flags & ESCAPED != 0,
                checksum: if self.full_checksums { raw.be32(12) } else { raw.be16(4).into() },
            });
            if flags & LAST != 0 {
                break;
            }
            at += self.tag_size + if flags & SAME_UUID == 0 { self.uuid.len() } else { 0 };
        }
        tags
    }

    pub fn revoke(self, sequence: u32, homes: &[u64]) -> Vec<u8> {
        let size = self.number_size();
        self.block(REVOKE, sequence, |block| {
            block.set_be32(HEADER, (REVOKE_HEADER + homes.len() * size) as u32);
            for (raw, home) in block[REVOKE_HEADER..].chunks_exact_mut(size).zip(homes) {
                raw.copy_from_slice(&home.to_be_bytes()[8 - size..]);
            }
        })
    }

    /// `None` if the block overruns itself.
    pub fn revoked(self, block: &[u8]) -> Option<impl Iterator<Item = u64>> {
        let numbers = block[..self.end()].get(REVOKE_HEADER..block.be32(HEADER) as usize)?;
        Some(
            numbers
                .chunks_exact(self.number_size())
                .map(move |raw| if self.wide { raw.be64(0) } else { raw.be32(0).into() }),
        )
    }

    /// All but the first sector of it is zeros.
    pub fn commit(self, sequence: u32) -> Vec<u8> {
        self.block(COMMIT, sequence, |block| block.set_be64(48, crate::now()))
    }
}
