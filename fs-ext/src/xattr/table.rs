//! A table of extended attributes, in an inode or in a block: entries from the front, ended by four zero
//! bytes, and values from the back.

use alloc::vec::Vec;
use core::ops::Range;

use crate::error::{Result, ensure};
use crate::format::bytes::Fields;

const ENTRY: usize = 16;
pub const TERMINATOR: usize = 4;

#[derive(Clone)]
pub struct Attribute {
    /// Stands for a prefix of the name.
    pub namespace: u8,
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

impl Attribute {
    pub fn size(&self) -> usize {
        ENTRY + self.name.len().next_multiple_of(4) + self.value.len().next_multiple_of(4)
    }

    pub fn hash(&self) -> u32 {
        // Linux on x86 and e2fsck have always accepted the name's bytes taken as signed.
        let name = self.name.iter().fold(0u32, |hash, &byte| hash.rotate_left(5) ^ byte as i8 as u32);
        self.value.chunks(4).fold(name, |hash, bytes| {
            hash.rotate_left(16) ^ bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte))
        })
    }
}

/// The attributes whose entries start at `first`, each with the place of its value.
pub fn parse(table: &[u8], first: usize) -> Result<Vec<(Attribute, Range<usize>)>> {
    const OVERRUN: &str = "an extended attribute overruns its place";
    let (mut attributes, mut at, mut total) = (Vec::new(), first, first + TERMINATOR);
    loop {
        ensure(at + TERMINATOR <= table.len(), OVERRUN)?;
        let entry = &table[at..];
        if entry.le32(0) == 0 {
            return Ok(attributes);
        }
        let name = ENTRY..ENTRY + usize::from(entry[0]);
        ensure(name.end <= entry.len() && entry.le32(4) == 0, OVERRUN)?;
        let (start, len) = (usize::from(entry.le16(2)), entry.le32(8) as usize);
        let value = if len == 0 { 0..0 } else { start..start + len };
        ensure(value.end <= table.len(), OVERRUN)?;
        at += name.end.next_multiple_of(4);
        let attribute =
            Attribute { namespace: entry[1], name: entry[name].into(), value: table[value.clone()].into() };
        total += attribute.size();
        ensure(total <= table.len(), OVERRUN)?;
        attributes.push((attribute, value));
    }
}

/// Writes attributes that fit.
pub fn encode(table: &mut [u8], first: usize, attributes: &[Attribute]) {
    table[first..].fill(0);
    let (mut at, mut value_at) = (first, table.len());
    for attribute in attributes {
        let Attribute { namespace, name, value } = attribute;
        value_at -= value.len().next_multiple_of(4);
        table[value_at..][..value.len()].copy_from_slice(value);
        let entry = &mut table[at..];
        entry[..2].copy_from_slice(&[name.len() as u8, *namespace]);
        entry.set_le16(2, if value.is_empty() { 0 } else { value_at as u16 });
        entry.set_le32(8, value.len() as u32);
        entry.set_le32(12, attribute.hash());
        entry[ENTRY..][..name.len()].copy_from_slice(name);
        at += ENTRY + name.len().next_multiple_of(4);
    }
}
