//! Calls on the machine as a whole.

use alloc::string::String;

use escrow_abi::{Capabilities, Errno, MS_PHANTOM_TARGET};
use escrow_hal::{memory, time};
use escrow_vfs::MountOptions;
use linux_raw_sys::general as linux;

use super::paths::HERE;
use super::require_only;
use super::signature::Text;
use crate::file::{Buffer, Segment};
use crate::fs::{devfs, types};
use crate::mm::PAGE;
use crate::mm::user::Pointer;
use crate::process::{Caller, table};
use crate::time::clock::NANOS_PER_SECOND;
use crate::{Result, sched};

pub fn sysinfo(caller: &mut Caller, into: Pointer<[u64; 14]>) -> Result<()> {
    let (up, threads) =
        (time::now().div_ceil(NANOS_PER_SECOND), table::thread_count().min(u16::MAX.into()) as u64);
    let [total, free] = [memory::total_pages(), memory::free_pages()].map(|pages| pages as u64 * PAGE);
    let ([minute, five, fifteen], unit) = (sched::load::averages(), 1);
    caller.write(into, &[up, minute, five, fifteen, total, free, 0, 0, 0, 0, threads, 0, 0, unit])
}

/// The generator is seeded before any program runs, so it never has to wait.
pub fn getrandom(caller: &mut Caller, address: u64, len: u64, flags: u32) -> Result<usize> {
    require_only(
        flags,
        linux::GRND_NONBLOCK
            | if flags & linux::GRND_RANDOM != 0 { linux::GRND_RANDOM } else { linux::GRND_INSECURE },
    )?;
    let segments = [Segment { address, len }];
    let mut buffer = Buffer::of_program(caller, &segments)?;
    let outcome = devfs::read_random(caller, &mut buffer);
    buffer.count(outcome)
}

pub fn reboot(caller: &mut Caller, first_magic: u32, second_magic: u32, command: u32) -> Result<()> {
    const MAGIC: (u32, [u32; 4]) = (0xfee1_dead, [0x2812_1969, 0x0512_1996, 0x1604_1998, 0x2011_2000]);
    const RESTART_HALT_OR_POWER_OFF: [u32; 3] = [0x0123_4567, 0xcdef_0123, 0x4321_fedc];
    caller.credentials.require(Capabilities::SYS_BOOT)?;
    if first_magic == MAGIC.0
        && MAGIC.1.contains(&second_magic)
        && RESTART_HALT_OR_POWER_OFF.contains(&command)
    {
        crate::process::reboot::power_off();
    }
    Err(Errno::EINVAL)
}

pub fn umount2(caller: &mut Caller, target: Text, flags: u32) -> Result<()> {
    const NO_FOLLOW: u32 = 8;
    caller.credentials.require(Capabilities::SYS_ADMIN)?;
    require_only(flags, NO_FOLLOW)?;
    types::unmount(caller, caller.target(HERE, target, 0)?.path(), flags == 0)
}

pub fn mount(
    caller: &mut Caller,
    source: Text,
    target: Text,
    kind: Text,
    flags: u64,
    data: Text,
) -> Result<()> {
    /// Access times are never updated by reading, which is one of the ways to honour each of these.
    const OF_NO_EFFECT: u32 =
        linux::MS_NOATIME | linux::MS_NODIRATIME | linux::MS_RELATIME | linux::MS_SILENT;
    caller.credentials.require(Capabilities::SYS_ADMIN)?;
    let text = |text: Text| match text.0 {
        0 => Ok(String::new()),
        address => String::from_utf8(caller.read_string(address, linux::PATH_MAX as usize)?)
            .map_err(|_| Errno::EINVAL),
    };
    let plain = u32::try_from(flags & !MS_PHANTOM_TARGET).map_err(|_| Errno::EINVAL)?;
    let plain =
        if plain & linux::MS_MGC_MSK == linux::MS_MGC_VAL { plain & !linux::MS_MGC_MSK } else { plain };
    require_only(
        plain,
        linux::MS_RDONLY | linux::MS_NOSUID | linux::MS_NODEV | linux::MS_NOEXEC | OF_NO_EFFECT,
    )?;
    let options = MountOptions {
        source_name: if source.0 == 0 { "none".into() } else { text(source)? },
        type_name: text(kind)?,
        read_only: plain & linux::MS_RDONLY != 0,
        no_set_id: plain & linux::MS_NOSUID != 0,
        no_devices: plain & linux::MS_NODEV != 0,
        no_execute: plain & linux::MS_NOEXEC != 0,
    };
    let (target, phantom) = (caller.target(HERE, target, 0)?, flags & MS_PHANTOM_TARGET != 0);
    types::mount(caller, types::Request { target: target.path(), phantom, options, data: &text(data)? })
}
