//! The table of file-system types. To add one, write a [`FileSystemType`] beside its code and list it here.

use escrow_abi::Errno;
use escrow_vfs::{Handle, Source, SuperblockOptions};

use super::options::{OptionSpec, Options};
use super::{cgroupfs, devfs, devpts, disk, mqueue, procfs, sysfs, tmpfs, v9fs};
use crate::process::Caller;
use crate::process::namespace::{Namespace, NsKind, UserNs};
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
    &mqueue::TYPE,
    &v9fs::TYPE,
];

/// The types that can be mounted with no rights over the whole machine. Each shows the caller's namespace of some
/// kind, and takes rights over that.
const FOR_NAMESPACES: &[(&str, NsKind)] = &[
    ("tmpfs", NsKind::User),
    ("devpts", NsKind::User),
    ("proc", NsKind::Pid),
    ("sysfs", NsKind::Net),
    ("mqueue", NsKind::Ipc),
    ("cgroup2", NsKind::Cgroup),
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
    /// See [`FileSystemType::owner_for`].
    pub owner: UserNs,
}

impl FileSystemType {
    /// The user namespace that would own a new superblock. To mount it takes `CAP_SYS_ADMIN` there.
    pub fn owner_for(&self, caller: &Caller) -> UserNs {
        match FOR_NAMESPACES.iter().find(|(name, _)| *name == self.name).map(|&(_, kind)| kind) {
            Some(NsKind::User) => caller.credentials.user_ns.clone(),
            Some(NsKind::Pid) => caller.process.pid_ns().common().owner().clone(),
            kind => {
                let shown = kind.and_then(|kind| caller.thread.namespace(caller.tx(), kind));
                shown.map(|namespace| namespace.common().owner().clone()).unwrap_or_default()
            }
        }
    }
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
            owner: self.owner.id(),
        };
        system::vfs().new_superblock(source, options)
    }
}
