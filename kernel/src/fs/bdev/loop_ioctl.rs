//! The requests of loop devices, and `/dev/loop-control`.

use alloc::boxed::Box;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{Device, SECTOR_SIZE};
use escrow_txn::Actor;
use escrow_vfs::{Handle, Path};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{BlockFile, permit_change};
use crate::block::loop_device::{self, LoopStatus};
use crate::file::{Fd, FileOps, Io, OpenFile, OpenFlags};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::{Result, system};

pub const CONTROL: Device = Device { major: 10, minor: 237 };

const SET_FD: u32 = 0x4c00;
const CLR_FD: u32 = 0x4c01;
const SET_STATUS: u32 = 0x4c02;
const GET_STATUS: u32 = 0x4c03;
const SET_STATUS64: u32 = 0x4c04;
const GET_STATUS64: u32 = 0x4c05;
const CHANGE_FD: u32 = 0x4c06;
const SET_CAPACITY: u32 = 0x4c07;
const SET_DIRECT_IO: u32 = 0x4c08;
const SET_BLOCK_SIZE: u32 = 0x4c09;
const CONFIGURE: u32 = 0x4c0a;
const CTL_ADD: u32 = 0x4c80;
const CTL_REMOVE: u32 = 0x4c81;
const CTL_GET_FREE: u32 = 0x4c82;

const READ_ONLY: u32 = 1;
const AUTOCLEAR: u32 = 4;
const PARTSCAN: u32 = 8;
/// A wish, which the status shows to be unmet, as on Linux with a file that cannot do it.
const DIRECT_IO: u32 = 16;

/// `struct loop_info64`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Info64 {
    device: u64,
    ino: u64,
    special: u64,
    offset: u64,
    size_limit: u64,
    number: u32,
    encryption: [u32; 2],
    flags: u32,
    name: [u8; 64],
    unused: [u64; 14],
}

/// `struct loop_info`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Info {
    number: u64,
    device: u64,
    ino: u64,
    special: u64,
    offset: i32,
    encryption: [u32; 2],
    flags: u32,
    name: [u8; 64],
    unused: [u64; 7],
}

/// `struct loop_config`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Config {
    fd: Fd,
    block_size: u32,
    info: Info64,
    unused: [u64; 8],
}

pub(super) fn is_request(request: u32) -> bool {
    (SET_FD..=CONFIGURE).contains(&request)
}

/// Partition scanning cannot be turned off, nor can a device's being read-only change.
fn apply(info: &Info64, status: &mut LoopStatus) -> Result<()> {
    (status.offset, status.size_limit, status.name) = (info.offset, info.size_limit, info.name);
    status.name[info.name.len() - 1] = 0;
    status.autoclear = info.flags & AUTOCLEAR != 0;
    status.partscan |= info.flags & PARTSCAN != 0;
    if info.encryption[0] == 0 { Ok(()) } else { Err(Errno::EINVAL) }
}

fn backing_file(file: &OpenFile) -> Result<Handle> {
    if file.is_regular() && file.reads() { Ok(Handle::clone(&file.handle)) } else { Err(Errno::EINVAL) }
}

fn size_of_file(file: &Handle) -> Result<u64> {
    system::vfs().as_device(file).stat(Path::of(file), false).map(|stat| stat.attributes.size)
}

impl BlockFile {
    pub(super) fn control_loop(
        &self,
        caller: &Caller,
        actor: Actor<'_>,
        request: u32,
        argument: u64,
    ) -> Result<()> {
        let device = self.device();
        match request {
            GET_STATUS64 => return caller.write(Pointer::new(argument), &self.loop_info()?),
            GET_STATUS => {
                let Info64 { device, ino, special, offset, number, encryption, flags, name, .. } =
                    self.loop_info()?;
                let (number, offset) = (number.into(), offset.try_into().map_err(|_| Errno::EOVERFLOW)?);
                let info =
                    Info { number, device, ino, special, offset, encryption, flags, name, unused: [0; 7] };
                return caller.write(Pointer::new(argument), &info);
            }
            SET_FD | CONFIGURE | CLR_FD | CHANGE_FD => {}
            _ if self.flags.writes() => {}
            _ => caller.credentials.require(Capabilities::SYS_ADMIN)?,
        }
        permit_change(caller, actor)?;
        match request {
            SET_FD => self.configure(caller, &Config { fd: argument as Fd, ..Config::new_zeroed() }),
            CONFIGURE => self.configure(caller, &caller.read(Pointer::new(argument))?),
            CLR_FD => device.detach(),
            SET_STATUS64 => {
                let info = caller.read(Pointer::new(argument))?;
                device.change_loop(|status| apply(&info, status))
            }
            SET_STATUS => {
                let Info { offset, encryption, flags, name, .. } = caller.read(Pointer::new(argument))?;
                let info = Info64 { offset: offset as u64, encryption, flags, name, ..Info64::new_zeroed() };
                device.change_loop(|status| apply(&info, status))
            }
            CHANGE_FD => {
                let new = caller.file(argument as Fd)?;
                device.change_loop(|status| {
                    let old = core::mem::replace(&mut status.file, backing_file(&new)?);
                    let is_alike = status.read_only && size_of_file(&old)? == size_of_file(&status.file)?;
                    if is_alike { Ok(()) } else { Err(Errno::EINVAL) }
                })
            }
            SET_CAPACITY => device.change_loop(|_| Ok(())),
            SET_DIRECT_IO => device.change_loop(|_| if argument == 0 { Ok(()) } else { Err(Errno::EINVAL) }),
            SET_BLOCK_SIZE => device.change_loop(|status| {
                status.block_size = argument.try_into().map_err(|_| Errno::EINVAL)?;
                Ok(())
            }),
            _ => Err(Errno::EINVAL),
        }
    }

    fn configure(&self, caller: &Caller, Config { fd, block_size, info, .. }: &Config) -> Result<()> {
        let file = caller.file(*fd)?;
        if info.flags & !(READ_ONLY | AUTOCLEAR | PARTSCAN | DIRECT_IO) != 0 {
            return Err(Errno::EINVAL);
        }
        let may_write =
            file.writes() && self.flags.writes() && !file.flags(caller).contains(OpenFlags::APPEND);
        let mut status = LoopStatus {
            file: backing_file(&file)?,
            offset: 0,
            size_limit: 0,
            block_size: if *block_size == 0 { SECTOR_SIZE as u32 } else { *block_size },
            read_only: info.flags & READ_ONLY != 0 || !may_write,
            autoclear: false,
            partscan: false,
            name: [0; 64],
        };
        apply(info, &mut status).and_then(|()| self.device().attach(status))
    }

    fn loop_info(&self) -> Result<Info64> {
        let status = self.device().loop_status().ok_or(Errno::ENXIO)?;
        let flags =
            [(status.read_only, READ_ONLY), (status.autoclear, AUTOCLEAR), (status.partscan, PARTSCAN)];
        Ok(Info64 {
            device: status.file.sb.device.encode().into(),
            ino: status.file.ino,
            offset: status.offset,
            size_limit: status.size_limit,
            number: self.device().number.minor,
            flags: flags.into_iter().filter(|flag| flag.0).map(|flag| flag.1).sum(),
            name: status.name,
            ..Info64::new_zeroed()
        })
    }
}

struct LoopControl;

pub fn open_control(_: &Caller, _: OpenFlags) -> Result<Box<dyn FileOps>> {
    Ok(Box::new(LoopControl))
}

impl FileOps for LoopControl {
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        let index = u32::try_from(argument as i32).ok();
        let add = |index| permit_change(caller, actor).and_then(|()| loop_device::add(index));
        let device = match request {
            CTL_ADD => add(index)?,
            CTL_GET_FREE => loop_device::find_free().map_or_else(|| add(None), Ok)?,
            CTL_REMOVE => {
                permit_change(caller, actor)?;
                return loop_device::remove(index.ok_or(Errno::EINVAL)?).map(|()| 0);
            }
            _ => return Err(Errno::ENOSYS),
        };
        Ok(device.number.minor.into())
    }
}
