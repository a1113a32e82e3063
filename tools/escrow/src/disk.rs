//! Checks an image before a guest sees it, without writing to it.

use std::fs::{File, TryLockError};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use escrow_abi::Errno;
use escrow_block::{Partition, other_format};
use escrow_fs_api::{BlockDevice, Transfer};
use escrow_fs_ext::{MountError, inspect, is_ext};
use escrow_sync::PAGE_SIZE;

use crate::rivals;

/// An image that no other run can write, nor read if this one writes, for as long as the value lives.
pub struct Claim {
    file: File,
    size: u64,
    /// Keeps the host from mounting a block device.
    _exclusive: Option<File>,
}

impl Claim {
    pub fn new(image: &Path, writable: bool) -> Result<Self> {
        let kind = image.metadata().context("cannot open the disk")?.file_type();
        ensure!(kind.is_file() || kind.is_block_device(), "not a disk image, nor a block device");
        let mut file = match File::options().read(true).write(writable).open(image) {
            Err(error)
                if writable
                    && matches!(
                        error.kind(),
                        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
                    ) =>
            {
                bail!("cannot write to the disk: {error}; --snapshot needs only to read it")
            }
            file => file.context("cannot open the disk")?,
        };
        match if writable { file.try_lock() } else { file.try_lock_shared() } {
            Err(TryLockError::WouldBlock) => bail!("the disk is in use by another run"),
            outcome => outcome.context("cannot lock the disk")?,
        }
        rivals::exclude_qemu(&file, writable)?;
        rivals::require_no_loop_device(&file, writable)?;
        let exclusive = kind.is_block_device().then(|| rivals::open_exclusively(image)).transpose()?;
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size, _exclusive: exclusive.filter(|_| writable) })
    }

    /// Fails with the reason that the kernel would give for not mounting it.
    pub fn inspect(&self) -> Result<()> {
        Ok(self.inspect_ext()??)
    }

    /// What `fs-ext` says of the main partition, or of the whole disk if it has none.
    pub fn inspect_ext(&self) -> Result<Result<(), MountError>> {
        let partitions = escrow_block::partitions(&self).map_err(MountError::Device)?;
        let is_linux = |it: &Partition<&Self>| Ok(is_ext(it)? || other_format(it)?.is_some());
        let verdict = match escrow_block::main_partition(&partitions, is_linux) {
            Ok(Some(partition)) => {
                if let (Ok(false), Ok(Some(format))) = (is_ext(partition), other_format(partition)) {
                    bail!(
                        "the main partition, number {}, holds {format}, which Escrow cannot read",
                        partition.number()
                    );
                }
                inspect(partition)
            }
            Ok(None) => inspect(self),
            Err(errno) => Err(MountError::Device(errno)),
        };
        let is_nowhere = verdict == Err(MountError::NotExt) && !partitions.is_empty();
        ensure!(!is_nowhere, "none of the partitions holds ext2, ext3 or ext4");
        Ok(verdict)
    }
}

impl BlockDevice for Claim {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_read_only(&self) -> bool {
        true
    }

    fn read(&self, transfers: &[Transfer]) -> Result<(), Errno> {
        let mut buffer = [0; PAGE_SIZE];
        for transfer in transfers {
            let bytes = &mut buffer[transfer.range.clone()];
            self.file.read_exact_at(bytes, transfer.disk_offset).map_err(|_| Errno::EIO)?;
            transfer.page.write(transfer.range.start, bytes);
        }
        Ok(())
    }

    fn write(&self, _: &[Transfer]) -> Result<(), Errno> {
        Err(Errno::EROFS)
    }

    fn flush(&self) -> Result<(), Errno> {
        Err(Errno::EROFS)
    }
}
