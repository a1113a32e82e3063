//! `prctl`, `arch_prctl` and `personality`.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::task;
use escrow_hal::user::USER_END;
use linux_raw_sys::prctl as option;

use crate::mm::LOWEST_ADDRESS;
use crate::mm::uaccess::Pointer;
use crate::process::signal::Signal;
use crate::process::{Attributes, Caller, Comm, Personality, credentials};
use crate::{Result, system};

const ARCH_SET_GS: u32 = 0x1001;
const ARCH_SET_FS: u32 = 0x1002;
const ARCH_GET_FS: u32 = 0x1003;
const ARCH_GET_GS: u32 = 0x1004;
const ARCH_GET_CPUID: u32 = 0x1011;
const ARCH_SET_CPUID: u32 = 0x1012;
const PERSONALITY_QUERY: u32 = u32::MAX;

pub fn arch_prctl(caller: &mut Caller, command: u32, address: u64) -> Result<u32> {
    match command {
        ARCH_SET_FS | ARCH_SET_GS if address >= USER_END => return Err(Errno::EPERM),
        ARCH_SET_FS => task::set_fs_base(address),
        ARCH_SET_GS => task::set_gs_base(address),
        ARCH_GET_FS => caller.write(Pointer::new(address), &task::fs_base())?,
        ARCH_GET_GS => caller.write(Pointer::new(address), &task::gs_base())?,
        // The instruction is always allowed, as on a CPU that cannot make it fault.
        ARCH_GET_CPUID => return Ok(1),
        ARCH_SET_CPUID => return Err(Errno::ENODEV),
        _ => return Err(Errno::EINVAL),
    }
    Ok(0)
}

pub fn prctl(
    caller: &mut Caller,
    command: u32,
    argument: u64,
    third: u64,
    fourth: u64,
    fifth: u64,
) -> Result<u32> {
    let attributes = || caller.process.attributes.read(system::domain(), caller.actor());
    let is_all = [third, fourth, fifth] == [0; 3];
    match (command, argument) {
        (option::PR_GET_DUMPABLE, _) => return Ok(attributes()?.is_dumpable.into()),
        (option::PR_SET_DUMPABLE, 0 | 1) => set_attribute(caller, |own| own.is_dumpable = argument == 1)?,
        (option::PR_GET_PDEATHSIG, _) => caller
            .write(Pointer::new(argument), &attributes()?.parent_death_signal.map_or(0, Signal::number))?,
        (option::PR_SET_PDEATHSIG, ..=0xff) => {
            let signal = Signal::unless_zero(argument as u32)?;
            set_attribute(caller, |own| own.parent_death_signal = signal)?
        }
        (option::PR_GET_CHILD_SUBREAPER, _) => {
            caller.write(Pointer::new(argument), &u32::from(attributes()?.is_subreaper))?
        }
        (option::PR_SET_CHILD_SUBREAPER, _) => set_attribute(caller, |own| own.is_subreaper = argument != 0)?,
        (option::PR_GET_NO_NEW_PRIVS, 0) if is_all => return Ok(caller.credentials.no_new_privileges.into()),
        (option::PR_SET_NO_NEW_PRIVS, 1) if is_all => credentials::change(caller, |own| {
            own.no_new_privileges = true;
            Ok(())
        })?,
        (option::PR_GET_SECCOMP, _) => return Ok(caller.thread.seccomp().number()),
        (option::PR_SET_SECCOMP, _) => return super::seccomp::set_seccomp_mode(caller, argument, third),
        (option::PR_GET_THP_DISABLE, 0) if is_all => return Ok(attributes()?.refuses_huge_pages.into()),
        (option::PR_SET_THP_DISABLE, _) if is_all => {
            set_attribute(caller, |own| own.refuses_huge_pages = argument != 0)?
        }
        (option::PR_GET_TIMERSLACK, _) => return Ok(attributes()?.timer_slack.min(u32::MAX.into()) as u32),
        (option::PR_SET_TIMERSLACK, 0) => {
            set_attribute(caller, |own| own.timer_slack = own.default_timer_slack)?
        }
        (option::PR_SET_TIMERSLACK, _) => set_attribute(caller, |own| own.timer_slack = argument)?,
        // Time is sampled, and programs may always read the time-stamp counter.
        (option::PR_GET_TIMING, _) | (option::PR_SET_TIMING, 0) | (option::PR_SET_TSC, 1) => {}
        (option::PR_GET_TSC, _) => caller.write(Pointer::new(argument), &option::PR_TSC_ENABLE)?,
        (option::PR_GET_TID_ADDRESS, _) => {
            caller.write(Pointer::new(argument), &caller.registered.clear_child_tid)?
        }
        (option::PR_SET_MM, _) if [fourth, fifth] == [0; 2] => set_bound(caller, argument, third)?,
        (option::PR_GET_NAME, _) => {
            caller.write(Pointer::new(argument), &caller.thread.comm.glance(caller.tx()).0)?
        }
        (option::PR_SET_NAME, _) => set_name(caller, argument)?,
        _ => return super::capabilities::control(caller, command, [argument, third, fourth, fifth]),
    }
    Ok(0)
}

fn set_attribute(caller: &Caller, change: impl Fn(&mut Attributes)) -> Result<()> {
    caller.process.attributes.update(system::domain(), caller.actor(), |own| {
        change(own);
        Ok(())
    })
}

/// A name that is too long is cut short.
fn set_name(caller: &Caller, address: u64) -> Result<()> {
    let mut name = Vec::new();
    match caller.append_string(address, size_of::<Comm>() - 1, &mut name) {
        Ok(()) | Err(Errno::ENAMETOOLONG) => {
            caller.thread.comm.update(system::domain(), caller.actor(), |comm| {
                *comm = Comm::new(&name);
                Ok(())
            })
        }
        failure => failure,
    }
}

/// Moves one end of what `/proc` shows as the arguments or the environment.
fn set_bound(caller: &Caller, which: u64, address: u64) -> Result<()> {
    caller.credentials.require(Capabilities::SYS_RESOURCE)?;
    let mut layout = caller.space.exec_layout();
    *match which.try_into() {
        _ if !(LOWEST_ADDRESS..USER_END).contains(&address) => return Err(Errno::EINVAL),
        Ok(option::PR_SET_MM_ARG_START) => &mut layout.arguments.start,
        Ok(option::PR_SET_MM_ARG_END) => &mut layout.arguments.end,
        Ok(option::PR_SET_MM_ENV_START) => &mut layout.environment.start,
        Ok(option::PR_SET_MM_ENV_END) => &mut layout.environment.end,
        _ => return Err(Errno::EINVAL),
    } = address;
    let (arguments, environment) = (layout.arguments, layout.environment);
    if arguments.start > arguments.end || environment.start > environment.end {
        return Err(Errno::EINVAL);
    }
    caller
        .space
        .update_exec_layout(|layout| (layout.arguments, layout.environment) = (arguments, environment));
    Ok(())
}

/// Gives the old one.
pub fn personality(caller: &mut Caller, wanted: u32) -> Result<u32> {
    let old = caller.personality().bits();
    if wanted != PERSONALITY_QUERY && wanted != old {
        let wanted = Personality::new(wanted)?;
        set_attribute(caller, |own| own.personality = wanted)?;
    }
    Ok(old)
}
