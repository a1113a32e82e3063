//! External pages: metadata that is too long for a log entry. One holds a link's target, or a set of extended
//! attributes, each as a byte for the length of its name, two for that of its value, the name and the value.

use alloc::vec;
use alloc::vec::Vec;

use escrow_fs_api::{PersistentMemory, Xattr};
use escrow_sync::PAGE_SIZE;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{checksum, offset_of};
use crate::error::{Result, damaged, ensure};

/// How a log entry refers to one.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ExternalPage {
    page: U32,
    checksum: U32,
    len: U16,
}

impl ExternalPage {
    pub fn new(page: u32, bytes: &[u8]) -> Self {
        Self {
            page: page.into(),
            checksum: checksum(offset_of(page), bytes).into(),
            len: (bytes.len() as u16).into(),
        }
    }

    pub fn page(&self) -> u32 {
        self.page.get()
    }

    pub fn len(&self) -> usize {
        self.len.get().into()
    }

    /// The page is known to be on the device.
    pub fn read(&self, device: &dyn PersistentMemory) -> Result<Vec<u8>> {
        ensure((1..=PAGE_SIZE).contains(&self.len()), "an external page has an impossible length")?;
        let (offset, mut bytes) = (offset_of(self.page()), vec![0; self.len()]);
        device.read(offset, &mut bytes);
        ensure(self.checksum == checksum(offset, &bytes), "wrong checksum in an external page")
            .map(|()| bytes)
    }

    pub fn read_xattrs(&self, device: &dyn PersistentMemory) -> Result<Vec<Xattr>> {
        decode_xattrs(&self.read(device)?).ok_or(damaged("the extended attributes make no sense"))
    }
}

/// `None` if a length does not fit its field.
pub fn encode_xattrs(xattrs: &[Xattr]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for Xattr { name, value } in xattrs {
        bytes.push(name.len().try_into().ok()?);
        bytes.extend(u16::try_from(value.len()).ok()?.to_le_bytes());
        bytes.extend(name.iter().chain(value));
    }
    Some(bytes)
}

fn decode_xattrs(mut bytes: &[u8]) -> Option<Vec<Xattr>> {
    let mut xattrs = Vec::new();
    while !bytes.is_empty() {
        let &[name_len @ 1..=255, low, high] = bytes.split_off(..3)? else { return None };
        let name = bytes.split_off(..name_len as usize)?.into();
        xattrs
            .push(Xattr { name, value: bytes.split_off(..u16::from_le_bytes([low, high]) as usize)?.into() });
    }
    Some(xattrs)
}
