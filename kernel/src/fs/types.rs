//! The table of file-system types. To add one, write a [`FileSystemType`] beside its code and list it here.

use escrow_abi::Errno;
use escrow_vfs::{Handle, Source, SuperblockOptions};

use super::options::{OptionSpec, Options};
use super::{cgroupfs, devfs, devpts, disk, procfs, sysfs, tmpfs, v9fs};
use crate::process::Caller;
use crate::{Result, system};

pub static TYPES: &[&FileSystemType] = &[
    &disk::EXT2,
    &disk::EXT3,
    &disk::EXT4,
    &disk::PMEMFS,
    &tmpfs::TYPE,
    &cgroupfs::TYPE,
    &devfs::TYPE,
    &devpts::TYPE,
    &procfs::TYPE,
    &sysfs::TYPE,
    &v9fs::TYPE,
];

pub struct FileSystemType {
    pub name: &'static str,
    pub needs_device: bool,
    /// All that it honours. Any other option is refused.
    pub options: &'static [OptionSpec],
    /// Gives the root of a superblock, which is new or else already open.
    pub open: fn(&Request<'_>) -> Result<Handle>,
}

/// What `mount` asks of a type.
pub struct Request<'a> {
    pub caller: &'a Caller,
    pub kind: &'static FileSystemType,
    pub source: &'a str,
    pub options: Options,
}

pub fn find(name: &str) -> Result<&'static FileSystemType> {
    TYPES.iter().copied().find(|kind| kind.name == name).ok_or(Errno::ENODEV)
}

impl Request<'_> {
    pub fn new_superblock(&self, source: Source) -> Result<Handle> {
        let options = SuperblockOptions {
            source_name: self.source.into(),
            type_name: self.kind.name.into(),
            data: self.options.to_text(),
            read_only: self.options.read_only,
        };
        system::vfs().new_superblock(source, options)
    }
}
