//! The kinds of file system that `mount` knows.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_9p::V9fs;
use escrow_fs_api::{Device, Kind};
use escrow_fs_ext::{Ext, is_ext};
use escrow_fs_pmem::Pmem;
use escrow_hal::{cpu, memory};
use escrow_sync::{Mutex, PAGE_SIZE};
use escrow_vfs::{Handle, MountOptions, Path, Source, Tmpfs};

use crate::block::{self, Bdev};
use crate::drivers::devices;
use crate::fs::devfs;
use crate::fs::procfs;
use crate::process::Caller;
use crate::{Result, system, tty};

/// Each with whether it needs a disk.
pub const KINDS: &[(&str, bool)] = &[
    ("ext2", true),
    ("ext3", true),
    ("ext4", true),
    ("pmemfs", true),
    ("tmpfs", false),
    ("devtmpfs", false),
    ("devpts", false),
    ("proc", false),
    ("9p", false),
];

/// What a mount is taken to cost. Together they may take a sixteenth of memory.
const MOUNT_BYTES: usize = 16 << 10;

/// The disks and shares that are mounted. Each is with its mount's device. It also keeps two mounts of one apart.
static IN_USE: Mutex<Vec<(InUse, Device)>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
enum InUse {
    Storage(&'static Bdev),
    Share(usize),
}

impl InUse {
    fn is_storage(&self) -> bool {
        matches!(self, Self::Storage(_))
    }
}

pub struct Request<'a> {
    pub target: Path<'a>,
    /// The target's last name need not exist.
    pub phantom: bool,
    pub options: MountOptions,
    /// The options for this kind of file system, between commas.
    pub data: &'a str,
}

pub fn mount(caller: &Caller, request: Request<'_>) -> Result<()> {
    // Mounts are in no transaction.
    let context = caller.context().outside();
    caller.require_memory(MOUNT_BYTES)?;
    let mut mounted = IN_USE.lock();
    if system::vfs().mounts().len() >= memory::total_pages() * PAGE_SIZE / 16 / MOUNT_BYTES {
        return Err(Errno::ENOSPC);
    }
    let in_use: Vec<_> = mounted.iter().map(|&(used, _)| used).collect();
    let Request { target, phantom, options, data } = request;
    let (source, claim) = match &*options.type_name {
        "ext2" | "ext3" | "ext4" => {
            disk(caller, &options, &in_use).map(|(source, claim)| (source, Some(claim)))?
        }
        "pmemfs" => pmem(caller, &options, &in_use).map(|(source, claim)| (source, Some(claim)))?,
        "9p" => share(&options.source_name, &in_use).map(|(source, claim)| (source, Some(claim)))?,
        "tmpfs" => (tmpfs(data, 0o1777)?, None),
        "devtmpfs" => (tmpfs(data, 0o755)?, None),
        "devpts" if data.is_empty() => (tty::pts::source(), None),
        "devpts" => return Err(Errno::EINVAL),
        "proc" => (procfs::source(), None),
        _ => return Err(Errno::ENODEV),
    };
    let has_devices = options.type_name == "devtmpfs";
    let attach = |root: Handle| {
        if has_devices {
            devfs::populate(&context, &root)?;
        }
        context.mount(&root, target, phantom).map(|()| root)
    };
    let root = system::vfs().new_superblock(source.clone(), options).and_then(attach).inspect_err(|_| {
        if let Source::Disk(store, _) = &source {
            // The caller hears of the first failure.
            let _ = store.unmount();
        }
    })?;
    if claim.as_ref().is_some_and(InUse::is_storage) && !in_use.iter().any(InUse::is_storage) {
        root.sb.make_system_root();
    }
    mounted.extend(claim.map(|claim| (claim, root.sb.device)));
    Ok(())
}

pub fn unmount(caller: &Caller, target: Path<'_>, follow: bool) -> Result<()> {
    let mut mounted = IN_USE.lock();
    let outcome = caller.context().outside().unmount(target, follow);
    let remaining = system::vfs().mounts();
    mounted.retain(|(_, device)| remaining.iter().any(|root| root.sb.device == *device));
    outcome
}

fn block_device(caller: &Caller, name: &str) -> Result<&'static Bdev> {
    let node = caller.context().stat(Path::new(&caller.fs.directory, name.as_bytes()), true)?.attributes;
    if node.kind == Kind::BlockDevice { block::lookup(node.device) } else { Err(Errno::ENOTBLK) }
}

/// Before the first of all is mounted, it resolves any commit over several that a crash cut short.
fn claim_storage(device: &'static Bdev, in_use: &[InUse]) -> Result<InUse> {
    if in_use.iter().any(|used| matches!(used, InUse::Storage(other) if other.overlaps(device))) {
        return Err(Errno::EBUSY);
    }
    if !in_use.iter().any(InUse::is_storage) {
        let is_mountable =
            |it: &&'static Bdev| it.mounted_as(is_ext).is_ok_and(|used| used.number == it.number);
        let disks: Vec<_> = block::all().iter().filter(is_mountable).flat_map(Bdev::sectors).collect();
        let disks = disks.iter().filter_map(|disk| escrow_fs_ext::member(&**disk));
        let others = block::all().iter().flat_map(Bdev::memory).filter_map(escrow_fs_pmem::member);
        // One that stays in doubt is refused when it is mounted.
        escrow_fs_api::resolve_in_doubt(disks.chain(others)).unwrap_or_else(|error| log::error!("{error}"));
    }
    Ok(InUse::Storage(device))
}

fn disk(caller: &Caller, options: &MountOptions, in_use: &[InUse]) -> Result<(Source, InUse)> {
    let name = &options.source_name;
    let named = block_device(caller, name)?;
    let (used, number) = (named.mounted_as(is_ext)?, named.number);
    let device = used.sectors()?;
    if used.has_partitions() && !is_ext(&*device)? {
        log::error!("{name}: none of the partitions holds ext2, ext3 or ext4");
        return Err(Errno::EINVAL);
    }
    let claim = claim_storage(used, in_use)?;
    let store = Ext::mount(device, options.read_only).map_err(|error| {
        log::error!("{name}: {error}");
        error.errno()
    })?;
    if let Some(features) = store.read_only_features().filter(|_| !options.read_only) {
        log::error!("{name} is mounted read-only, because Escrow cannot write with {features}");
    }
    if system::get().options.omit_commit_flush {
        store.omit_flush_before_commit();
    }
    Ok((Source::Disk(Arc::new(store), number), claim))
}

fn pmem(caller: &Caller, options: &MountOptions, in_use: &[InUse]) -> Result<(Source, InUse)> {
    let name = &options.source_name;
    let named = block_device(caller, name)?;
    let (device, number) = (named.memory()?, named.number);
    let claim = claim_storage(named, in_use)?;
    // The indexes cannot be reclaimed, so together they get a quarter of the memory.
    let memory = (memory::total_pages() * PAGE_SIZE / 4 / devices().persistent_memory.len()) as u64;
    let options = escrow_fs_pmem::Options { read_only: options.read_only, cpus: cpu::count(), memory };
    let store = Pmem::mount(device, options).map_err(|error| {
        log::error!("{name}: {error}");
        error.errno()
    })?;
    Ok((Source::Disk(Arc::new(store), number), claim))
}

fn share(tag: &str, in_use: &[InUse]) -> Result<(Source, InUse)> {
    let shares = &devices().shares;
    let index = shares.iter().position(|share| share.tag() == tag).ok_or(Errno::ENOENT)?;
    if in_use.iter().any(|used| matches!(used, InUse::Share(other) if *other == index)) {
        return Err(Errno::EBUSY);
    }
    Ok((Source::Disk(Arc::new(V9fs::mount(&shares[index])?), Default::default()), InUse::Share(index)))
}

/// It takes `mode=OCTAL` and `size=NUMBER[k|m|g|%]`.
fn tmpfs(data: &str, mut mode: u16) -> Result<Source> {
    let memory = (memory::total_pages() * PAGE_SIZE) as u64;
    let bytes_in = |size: &str| {
        let digits = size.trim_end_matches(|c: char| !c.is_ascii_digit());
        let unit = [("", 1), ("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("%", memory / 100)]
            .into_iter()
            .find(|(suffix, _)| suffix.eq_ignore_ascii_case(&size[digits.len()..]))?;
        digits.parse::<u64>().ok()?.checked_mul(unit.1)
    };
    let mut bytes = memory / 2;
    for option in data.split(',').filter(|option| !option.is_empty()) {
        match option.split_once('=') {
            Some(("mode", octal)) => {
                mode = u16::from_str_radix(octal, 8).map_err(|_| Errno::EINVAL)? & 0o7777
            }
            Some(("size", size)) => bytes = bytes_in(size).ok_or(Errno::EINVAL)?,
            _ => return Err(Errno::EINVAL),
        }
    }
    Ok(Source::Memory(Tmpfs::in_pool(bytes.div_ceil(PAGE_SIZE as u64), mode)))
}

/// The options as `/proc/mounts` gives them.
pub fn describe(mount: &escrow_vfs::Superblock) -> String {
    let MountOptions { no_set_id, no_devices, no_execute, .. } = mount.options;
    let flags = [(no_set_id, ",nosuid"), (no_devices, ",nodev"), (no_execute, ",noexec"), (true, ",noatime")];
    let set = flags.into_iter().filter(|flag| flag.0).map(|flag| flag.1);
    [if mount.is_read_only() { "ro" } else { "rw" }].into_iter().chain(set).collect()
}
