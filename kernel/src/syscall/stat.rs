//! Calls that describe a file or a file system.

use escrow_abi::Errno;
use escrow_fs_api::{Device, FileFlags, Statistics, Timestamp};
use escrow_sync::PAGE_SIZE;
use escrow_vfs::{Context, Mount, MountFlags, OpenOptions, Rights, Stat};
use linux_raw_sys::general as linux;
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::require_only;
use super::signature::Text;
use super::user_path::{EMPTY_PATH, HERE, NO_FOLLOW, Target};
use crate::Result;
use crate::file::Fd;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const STAT_FLAGS: u32 = NO_FOLLOW | EMPTY_PATH | linux::AT_NO_AUTOMOUNT | linux::AT_STATX_SYNC_TYPE;
const MAX_NAME_LEN: u64 = 255;

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct RawStat {
    device: u64,
    ino: u64,
    links: u64,
    mode_uid_gid: [u32; 4],
    special: u64,
    size: u64,
    block_size: u64,
    sectors: u64,
    accessed_modified_changed: [[i64; 2]; 3],
    unused: [u64; 3],
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawStatx {
    mask: u32,
    block_size: u32,
    attributes: u64,
    links_uid_gid_mode: [u32; 4],
    ino: u64,
    size: u64,
    sectors: u64,
    known_attributes: u64,
    accessed_born_changed_modified: [[i64; 2]; 4],
    special_and_device: [[u32; 2]; 2],
    mount_id: u64,
    unused: [u64; 13],
}

pub(super) fn decode_device(number: u32) -> Device {
    Device { major: number >> 8 & 0xfff, minor: number & 0xff | number >> 12 & 0xf_ff00 }
}

fn encode_time(time: Timestamp) -> [i64; 2] {
    [time.seconds, time.nanoseconds.into()]
}

#[inline]
fn write_stat(caller: &Caller, target: &Target<'_>, into: Pointer<RawStat>) -> Result<()> {
    let Stat { device, ino, attributes: of, sectors, .. } =
        target.context().stat(target.path(), target.follow)?;
    let raw = RawStat {
        device: device.encode().into(),
        ino,
        links: of.links.into(),
        mode_uid_gid: [
            of.kind.mode_bits() | u32::from(of.mode),
            caller.uid_to_user(of.uid),
            caller.gid_to_user(of.gid),
            0,
        ],
        special: of.device.encode().into(),
        size: of.size,
        block_size: PAGE_SIZE as u64,
        sectors,
        accessed_modified_changed: [of.accessed, of.modified, of.changed].map(encode_time),
        unused: [0; 3],
    };
    caller.write(into, &raw)
}

pub fn stat(caller: &mut Caller, path: Text, into: Pointer<RawStat>) -> Result<()> {
    newfstatat(caller, HERE, path, into, 0)
}

pub fn lstat(caller: &mut Caller, path: Text, into: Pointer<RawStat>) -> Result<()> {
    newfstatat(caller, HERE, path, into, NO_FOLLOW)
}

pub fn fstat(caller: &mut Caller, fd: Fd, into: Pointer<RawStat>) -> Result<()> {
    write_stat(caller, &Target::of(caller, caller.file_or_path(fd)?), into)
}

pub fn newfstatat(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    into: Pointer<RawStat>,
    flags: u32,
) -> Result<()> {
    require_only(flags, STAT_FLAGS)?;
    write_stat(caller, &Target::at(caller, dir, path, flags)?, into)
}

pub fn statx(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    flags: u32,
    mask: u32,
    into: Pointer<RawStatx>,
) -> Result<()> {
    require_only(flags, STAT_FLAGS)?;
    if mask & linux::STATX__RESERVED != 0 || flags & linux::AT_STATX_SYNC_TYPE == linux::AT_STATX_SYNC_TYPE {
        return Err(Errno::EINVAL);
    }
    let target = Target::at(caller, dir, path, flags)?;
    let Stat { device, ino, attributes: of, sectors, flags, mount_id, is_mount_root } =
        target.context().stat(target.path(), target.follow)?;
    // These have the same values as attributes.
    let shown = FileFlags::GUARDS | FileFlags::NO_DUMP | FileFlags::COMPRESS;
    let [own, known] = flags.map(|flags| (flags & shown).bits());
    let raw = RawStatx {
        mask: linux::STATX_BASIC_STATS
            | linux::STATX_MNT_ID
            | if of.born == Timestamp::default() { 0 } else { linux::STATX_BTIME },
        block_size: PAGE_SIZE as u32,
        links_uid_gid_mode: [
            of.links,
            caller.uid_to_user(of.uid),
            caller.gid_to_user(of.gid),
            of.kind.mode_bits() | u32::from(of.mode),
        ],
        attributes: (own | if is_mount_root { linux::STATX_ATTR_MOUNT_ROOT } else { 0 }).into(),
        ino,
        size: of.size,
        sectors,
        known_attributes: (known | linux::STATX_ATTR_MOUNT_ROOT).into(),
        accessed_born_changed_modified: [of.accessed, of.born, of.changed, of.modified].map(encode_time),
        special_and_device: [of.device, device].map(|device| [device.major, device.minor]),
        mount_id,
        ..RawStatx::new_zeroed()
    };
    caller.write(into, &raw)
}

pub fn access(caller: &mut Caller, path: Text, rights: u32) -> Result<()> {
    faccessat2(caller, HERE, path, rights, 0)
}

pub fn faccessat(caller: &mut Caller, dir: Fd, path: Text, rights: u32) -> Result<()> {
    faccessat2(caller, dir, path, rights, 0)
}

pub fn faccessat2(caller: &mut Caller, dir: Fd, path: Text, rights: u32, flags: u32) -> Result<()> {
    require_only(rights, Rights::all().bits().into())?;
    require_only(flags, linux::AT_EACCESS | NO_FOLLOW | EMPTY_PATH)?;
    let (own, target) = (&caller.credentials, Target::at(caller, dir, path, flags)?);
    let context = if flags & linux::AT_EACCESS == 0 {
        Context { credentials: own.real_for_files(), ..caller.context() }
    } else {
        caller.context()
    };
    context.access(target.path(), target.follow, Rights::from_bits_truncate(rights as u16))
}

pub fn statfs(caller: &mut Caller, path: Text, into: Pointer<[u64; 15]>) -> Result<()> {
    let found = caller.context().open(
        Target::at(caller, HERE, path, 0)?.path(),
        OpenOptions { follow: true, ..OpenOptions::default() },
    )?;
    caller.write(into, &describe(caller, found.mount()))
}

pub fn fstatfs(caller: &mut Caller, fd: Fd, into: Pointer<[u64; 15]>) -> Result<()> {
    caller.write(into, &describe(caller, caller.file_or_path(fd)?.handle.mount()))
}

/// `struct statfs`
fn describe(caller: &Caller, mount: &Mount) -> [u64; 15] {
    const FLAGS_ARE_VALID: u32 = 0x20;
    const RELATIME: u32 = 0x1000;
    const NO_SYMFOLLOW: u32 = 0x2000;
    let own = mount.flags(caller.tx());
    let Statistics { magic, id, block_size, blocks, free_blocks, available_blocks, inodes, free_inodes } =
        mount.sb.statistics_for(caller.tx());
    let flags = [
        (true, FLAGS_ARE_VALID),
        (own.is_noatime(), linux::MS_NOATIME),
        (own.contains(MountFlags::NO_DIRATIME), linux::MS_NODIRATIME),
        (own.contains(MountFlags::RELATIME), RELATIME),
        (mount.is_read_only(caller.tx()), linux::MS_RDONLY),
        (own.contains(MountFlags::NO_SUID), linux::MS_NOSUID),
        (own.contains(MountFlags::NO_DEV), linux::MS_NODEV),
        (own.contains(MountFlags::NO_EXEC), linux::MS_NOEXEC),
        (own.contains(MountFlags::NO_SYMFOLLOW), NO_SYMFOLLOW),
    ];
    let flags = flags.into_iter().filter(|flag| flag.0).map(|flag| u64::from(flag.1)).sum();
    [
        magic,
        block_size,
        blocks,
        free_blocks,
        available_blocks,
        inodes,
        free_inodes,
        id,
        MAX_NAME_LEN,
        block_size,
        flags,
        0,
        0,
        0,
        0,
    ]
}
