//! The types that live on a block device: `ext2`, `ext3`, `ext4` and `pmemfs`. A device has one superblock, however
//! often it is mounted.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_block::other_format;
use escrow_fs_api::{BlockDevice, Device, FileSystem, Kind};
use escrow_fs_ext::{Ext, MountError, is_ext};
use escrow_fs_pmem::Pmem;
use escrow_hal::cpu;
use escrow_sync::{Mutex, memory};
use escrow_vfs::{Handle, Path, Source};

use super::options::OptionSpec::{self, Always};
use super::types::{FileSystemType, Request};
use crate::block::{self, Bdev, Purpose, WriteGate};
use crate::drivers::devices;
use crate::{Result, system};

pub static EXT2: FileSystemType = ext("ext2");
pub static EXT3: FileSystemType = ext("ext3");
pub static EXT4: FileSystemType = ext("ext4");
pub static PMEMFS: FileSystemType =
    FileSystemType { name: "pmemfs", needs_device: true, options: &[], open: open_pmem };

const EXT_OPTIONS: &[OptionSpec] = &[
    Always("acl"),
    Always("barrier"),
    Always("barrier=1"),
    Always("commit=5"),
    Always("data=ordered"),
    Always("delalloc"),
    Always("errors=remount-ro"),
    Always("nodiscard"),
    Always("noquota"),
    Always("user_xattr"),
];

const fn ext(name: &'static str) -> FileSystemType {
    FileSystemType { name, needs_device: true, options: EXT_OPTIONS, open: open_ext }
}

fn open_ext(request: &Request<'_>) -> Result<Handle> {
    let (name, named, read_only) = (request.source, block_device(request)?, request.options.read_only);
    let used = named.mounted_as(|it| Ok(is_ext(it)? || other_format(it)?.is_some()))?;
    let device = used.sectors()?;
    if let (false, Some(format)) = (is_ext(&*device)?, other_format(&*device)?) {
        log::error!("{} holds {format}, which Escrow cannot read", used.name);
        return Err(Errno::EINVAL);
    }
    if used.has_partitions() && !is_ext(&*device)? {
        log::error!("{name}: none of the partitions holds ext2, ext3 or ext4");
        return Err(Errno::EINVAL);
    }
    open_once(request, named.number, &used, || {
        let fs = mount_ext(device, read_only).map_err(|error| {
            log::error!("{name}: {error}");
            error.errno()
        })?;
        if let Some(features) = fs.read_only_features().filter(|_| !read_only) {
            log::error!("{name} is mounted read-only, because Escrow cannot write with {features}");
        }
        if system::get().options.omit_commit_flush {
            fs.omit_flush_before_commit();
        }
        Ok(Arc::new(fs))
    })
}

/// A read-only mount writes nothing. Unless a writable one would have had to, a remount can make it writable.
fn mount_ext(device: Arc<dyn BlockDevice>, read_only: bool) -> core::result::Result<Ext, MountError> {
    if read_only && !device.is_read_only() {
        let gate = WriteGate::shut(device.clone());
        if let Ok(fs) = Ext::mount(gate.clone(), false) {
            gate.open();
            return Ok(fs);
        }
    }
    Ext::mount(device, read_only)
}

fn open_pmem(request: &Request<'_>) -> Result<Handle> {
    let named = block_device(request)?;
    let device = named.memory()?;
    // The indexes cannot be reclaimed, so together they get a quarter of the memory.
    let memory = (memory::total() / 4 / devices().persistent_memory.len()) as u64;
    let options =
        escrow_fs_pmem::Options { read_only: request.options.read_only, cpus: cpu::count(), memory };
    open_once(request, named.number, &named, || {
        let fs = Pmem::mount(device, options).map_err(|error| {
            log::error!("{}: {error}", request.source);
            error.errno()
        })?;
        Ok(Arc::new(fs))
    })
}

fn block_device(Request { caller, source, .. }: &Request<'_>) -> Result<Arc<Bdev>> {
    let node = caller.context().stat(Path::new(&caller.fs.directory, source.as_bytes()), true)?.attributes;
    if node.kind == Kind::BlockDevice { block::lookup(node.device) } else { Err(Errno::ENOTBLK) }
}

/// The superblock on the sectors `used`, which shows as `number` if it is new. As on Linux, one that is open already
/// must be read-only if and only if that is asked.
fn open_once(
    request: &Request<'_>,
    number: Device,
    used: &Arc<Bdev>,
    open: impl FnOnce() -> Result<Arc<dyn FileSystem>>,
) -> Result<Handle> {
    /// Those that have been opened, and may have been closed since.
    static OPENED: Mutex<Vec<(Device, Arc<Bdev>)>> = Mutex::new(Vec::new());
    if used.is_write_protected() && !request.options.read_only {
        return Err(Errno::EACCES);
    }
    let (vfs, mut opened) = (system::vfs(), OPENED.lock());
    vfs.close_unused();
    let mut is_first = true;
    for &(known, ref its_sectors) in opened.iter() {
        let Some(root) = vfs.find_disk(|sb| sb.device == known)? else { continue };
        is_first = false;
        if its_sectors.overlaps(used) {
            let is_alike = root.sb.refuses_writers(request.caller.tx()) == request.options.read_only;
            return if known == number && is_alike { Ok(root) } else { Err(Errno::EBUSY) };
        }
    }
    let claim = used.claim(Purpose::Mount)?;
    if is_first {
        resolve_in_doubt();
    }
    let fs = open()?;
    opened.retain(|&(known, _)| known != number);
    opened.push((number, used.clone()));
    // The caller hears of the first failure.
    let root = request.new_superblock(Source::Disk(fs.clone(), number)).inspect_err(|_| _ = fs.unmount())?;
    root.sb.set_device(Box::new(claim), used.stack_depth());
    Ok(root)
}

/// Finishes or drops any commit over several devices that a crash cut short. None of them is open.
fn resolve_in_doubt() {
    let is_mountable = |it: &&Arc<Bdev>| it.mounted_as(is_ext).is_ok_and(|used| used.number == it.number);
    let all = block::all();
    let disks: Vec<_> = all.iter().filter(is_mountable).flat_map(Bdev::sectors).collect();
    let disks = disks.iter().filter_map(|disk| escrow_fs_ext::recovery_participant(&**disk));
    let others = all.iter().flat_map(|it| it.memory()).filter_map(escrow_fs_pmem::recovery_participant);
    // One that stays in doubt is refused when it is mounted.
    escrow_fs_api::resolve_in_doubt(disks.chain(others)).unwrap_or_else(|error| log::error!("{error}"));
}
