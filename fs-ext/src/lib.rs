//! ext2, ext3 and ext4 with the JBD2 journal, over a block device.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::{sync::Arc, vec::Vec};
use escrow_abi::Errno;
use escrow_store::*;
use escrow_sync::Page;

/// Why a disk was refused.
#[derive(Debug)]
pub struct MountError;

impl MountError {
    pub fn errno(&self) -> Errno {
        Errno::ENODEV
    }
}
impl core::fmt::Display for MountError {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str("this build reads no ext image")
    }
}
impl core::error::Error for MountError {}

pub fn inspect(_: &dyn BlockDevice) -> core::result::Result<(), MountError> {
    Err(MountError)
}

pub enum Ext {}
impl Ext {
    pub fn mount(_: Arc<dyn BlockDevice>, _: bool) -> core::result::Result<Ext, MountError> {
        Err(MountError)
    }
}
impl Store for Ext {
    fn root(&self) -> Ino {
        match *self {}
    }
    fn limits(&self) -> Limits {
        match *self {}
    }
    fn statistics(&self) -> Statistics {
        match *self {}
    }
    fn is_read_only(&self) -> bool {
        match *self {}
    }
    fn read_inode(&self, _: Ino) -> Result<StoredInode> {
        match *self {}
    }
    fn lookup(&self, _: Ino, _: &[u8]) -> Result<Option<(Ino, Kind)>> {
        match *self {}
    }
    fn list(&self, _: Ino, _: &mut dyn FnMut(&[u8], Ino, Kind)) -> Result<()> {
        match *self {}
    }
    fn read_link(&self, _: Ino) -> Result<Vec<u8>> {
        match *self {}
    }
    fn read_xattrs(&self, _: Ino) -> Result<Vec<Xattr>> {
        match *self {}
    }
    fn read_pages(&self, _: Ino, _: u64, _: &[Page]) -> Result<()> {
        match *self {}
    }
    fn is_allocated(&self, _: Ino, _: u64) -> Result<bool> {
        match *self {}
    }
    fn reserve_ino(&self, _: Ino, _: Kind) -> Result<Ino> {
        match *self {}
    }
    fn release_ino(&self, _: Ino) {
        match *self {}
    }
    fn reserve(&self, _: Need) -> Result<()> {
        match *self {}
    }
    fn release(&self, _: Need) {
        match *self {}
    }
    fn stage(&self, _: Ino, _: &[Page]) -> Result<Vec<Staged>> {
        match *self {}
    }
    fn read_staged(&self, _: Staged, _: &Page) -> Result<()> {
        match *self {}
    }
    fn unstage(&self, _: Staged) {
        match *self {}
    }
    fn commit(&self, _: &ChangeSet) -> Result<Vec<Usage>> {
        match *self {}
    }
    fn unmount(&self) -> Result<()> {
        match *self {}
    }
}
