//! Recognises what else a Linux root may be on, so that the `/boot` beside it is not taken for the root.

use escrow_fs_api::{BlockDevice, Result};

use crate::table::read_sectors;

/// A name, a sector, and the magic number at an offset there.
const FORMATS: [(&str, u64, usize, &[u8]); 6] = [
    ("btrfs", 128, 64, b"_BHRfS_M"),
    ("XFS", 0, 0, b"XFSB"),
    ("F2FS", 2, 0, b"\x10\x20\xf5\xf2"),
    ("squashfs", 0, 0, b"hsqs"),
    ("LUKS", 0, 0, b"LUKS\xba\xbe"),
    ("LVM", 1, 0, b"LABELONE"),
];

/// The name of what the device holds, if that is a format which Escrow cannot read.
pub fn other_format(device: &dyn BlockDevice) -> Result<Option<&'static str>> {
    for (name, sector, offset, magic) in FORMATS {
        if read_sectors(device, sector, 1)?.get(offset..).is_some_and(|bytes| bytes.starts_with(magic)) {
            return Ok(Some(name));
        }
    }
    Ok(None)
}
