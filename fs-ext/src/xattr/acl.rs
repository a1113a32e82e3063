//! POSIX ACLs. Programs see version 2, where every entry has an id. The disk holds version 1, where only
//! the entries for named users and groups do.

use alloc::vec::Vec;

use crate::format::bytes::Fields;

const STORED_VERSION: u32 = 1;
const VISIBLE_VERSION: u32 = 2;
const NO_ID: [u8; 4] = [0xff; 4];

fn has_id(entry: &[u8]) -> bool {
    const USER: u16 = 2;
    const GROUP: u16 = 8;
    matches!(entry.le16(0), USER | GROUP)
}

pub fn to_stored(acl: &[u8]) -> Option<Vec<u8>> {
    let entries =
        acl.strip_prefix(&VISIBLE_VERSION.to_le_bytes()).filter(|entries| entries.len() % 8 == 0)?;
    let mut stored = STORED_VERSION.to_le_bytes().to_vec();
    for entry in entries.chunks_exact(8) {
        stored.extend(&entry[..if has_id(entry) { 8 } else { 4 }]);
    }
    Some(stored)
}

pub fn from_stored(stored: &[u8]) -> Option<Vec<u8>> {
    let mut rest = stored.strip_prefix(&STORED_VERSION.to_le_bytes())?;
    let mut acl = VISIBLE_VERSION.to_le_bytes().to_vec();
    while !rest.is_empty() {
        let entry = rest.split_off(..4)?;
        acl.extend(entry);
        acl.extend(if has_id(entry) { rest.split_off(..4)? } else { &NO_ID });
    }
    Some(acl)
}
