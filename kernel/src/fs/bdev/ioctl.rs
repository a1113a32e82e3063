//! The requests that every block device takes.

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::BlockDevice;
use escrow_sync::PAGE_SIZE;
use escrow_txn::Actor;
use linux_raw_sys::ioctl as request;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{BlockFile, SECTOR, STEP, permit_change};
use crate::Result;
use crate::file::FileOps;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const HDIO_GETGEO: u32 = 0x301;
const BLKPG_ADD_PARTITION: u32 = 1;
const BLKPG_DEL_PARTITION: u32 = 2;

/// `struct hd_geometry`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Geometry {
    heads: u8,
    sectors: u8,
    cylinders: u16,
    padding: u32,
    start: u64,
}

/// `struct blkpg_ioctl_arg`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PartitionRequest {
    operation: u32,
    unused: [u32; 3],
    data: u64,
}

/// The start of `struct blkpg_partition`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawPartition {
    start: u64,
    len: u64,
    number: u32,
    unused: u32,
}

impl BlockFile {
    pub(super) fn control(
        &self,
        caller: &Caller,
        actor: Actor<'_>,
        request: u32,
        argument: u64,
    ) -> Result<()> {
        let device = self.device();
        let put_int = |value: u32| caller.write(Pointer::new(argument), &value);
        let put_long = |value: u64| caller.write(Pointer::new(argument), &value);
        let require_admin = || caller.credentials.require(Capabilities::SYS_ADMIN).map_err(|_| Errno::EACCES);
        let permit = || require_admin().and_then(|()| permit_change(caller, actor));
        match request {
            request::BLKGETSIZE64 => put_long(device.size()),
            request::BLKGETSIZE => put_long(device.size() / SECTOR),
            request::BLKGETDISKSEQ => put_long(device.sequence()),
            request::BLKSSZGET | request::BLKPBSZGET | request::BLKIOMIN => put_int(device.block_size()),
            request::BLKBSZGET => put_int(PAGE_SIZE as u32),
            request::BLKIOOPT | request::BLKALIGNOFF | request::BLKDISCARDZEROES => put_int(0),
            request::BLKGETZONESZ | request::BLKGETNRZONES => put_int(0),
            request::BLKRAGET | request::BLKFRAGET => put_long(0),
            request::BLKSECTGET => caller.write(Pointer::new(argument), &((STEP / SECTOR) as u16)),
            request::BLKROTATIONAL => caller.write(Pointer::new(argument), &0u16),
            request::BLKROGET => put_int(device.is_read_only().into()),
            request::BLKROSET => {
                let is_on = caller.read(Pointer::<u32>::new(argument))? != 0;
                permit().map(|()| device.set_write_protected(is_on))
            }
            request::BLKFLSBUF => require_admin().and_then(|()| self.sync()),
            request::BLKDISCARD => self.zero(caller, actor, caller.read(Pointer::new(argument))?, false),
            request::BLKZEROOUT => self.zero(caller, actor, caller.read(Pointer::new(argument))?, true),
            request::BLKSECDISCARD => Err(Errno::EOPNOTSUPP),
            request::BLKRRPART => permit().and_then(|()| device.rescan()),
            request::BLKPG => {
                let PartitionRequest { operation, data, .. } = caller.read(Pointer::new(argument))?;
                let RawPartition { start, len, number, .. } = caller.read(Pointer::new(data))?;
                permit()?;
                match operation {
                    BLKPG_ADD_PARTITION => device.add_partition(number, start..start.saturating_add(len)),
                    BLKPG_DEL_PARTITION => device.delete_partition(number),
                    _ => Err(Errno::EINVAL),
                }
            }
            HDIO_GETGEO => {
                // Made up, as Linux's virtio driver does. Programs ask for the sake of `start`.
                let start = device.partition().map_or(0, |own| own.start / SECTOR);
                let cylinders = (device.size() / SECTOR / (64 * 32)) as u16;
                let geometry = Geometry { heads: 64, sectors: 32, cylinders, padding: 0, start };
                caller.write(Pointer::new(argument), &geometry)
            }
            _ => Err(Errno::ENOTTY),
        }
    }
}
