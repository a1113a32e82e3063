//! Calls on a thread's capabilities. They are part of its credentials, and roll back with those.

use escrow_abi::{Capabilities, Errno};
use linux_raw_sys::{general as linux, prctl as option};

use super::pid::thread_named;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::credentials::change;
use crate::process::{Caller, CapabilitySets, Pid, SecureBits};

/// The version, and the thread.
type Header = [u32; 2];
/// Thirty-two capabilities of each of the effective, permitted and inheritable sets.
type Words = [u32; 3];

/// Gives how many words each set has, and the thread. A version that is unknown is replaced by the best.
fn read_header(caller: &Caller, header: Pointer<Header>) -> Result<(usize, Pid)> {
    match caller.read(header)? {
        [linux::_LINUX_CAPABILITY_VERSION_1, id] => Ok((1, id)),
        [linux::_LINUX_CAPABILITY_VERSION_2 | linux::_LINUX_CAPABILITY_VERSION_3, id] => Ok((2, id)),
        [_, id] => caller.write(header, &[linux::_LINUX_CAPABILITY_VERSION_3, id]).and(Err(Errno::EINVAL)),
    }
}

pub fn capget(caller: &mut Caller, header: Pointer<Header>, into: Pointer<Words>) -> Result<()> {
    let (words, id) = match read_header(caller, header) {
        Ok(_) | Err(Errno::EINVAL) if into.is_null() => return Ok(()),
        Ok((_, id)) if id > i32::MAX as Pid => return Err(Errno::EINVAL),
        outcome => outcome?,
    };
    let held = thread_named(caller, id)?.1.credentials(caller.tx()).capabilities;
    let sets = [held.effective, held.permitted, held.inheritable];
    (0..words)
        .try_for_each(|word| caller.write(into.at(word), &sets.map(|set| (set.bits() >> (32 * word)) as u32)))
}

pub fn capset(caller: &mut Caller, header: Pointer<Header>, new: Pointer<Words>) -> Result<()> {
    let (words, id) = read_header(caller, header)?;
    if ![0, caller.own_tid()].contains(&id) {
        return Err(Errno::EPERM);
    }
    let words = caller.read_array(new, words)?;
    let bits = |set: usize| words.iter().rfold(0, |high, word| high << 32 | u64::from(word[set]));
    change(caller, |own| own.capabilities.set([0, 1, 2].map(bits).map(Capabilities::from_bits_truncate)))
}

/// The commands of `prctl` that concern capabilities. Any other is `EINVAL`.
pub(super) fn control(caller: &mut Caller, command: u32, arguments: [u64; 4]) -> Result<u32> {
    let mut sets = caller.credentials.capabilities;
    let named = || Capabilities::numbered(arguments[0]).ok_or(Errno::EINVAL);
    match (command, arguments[0]) {
        (option::PR_CAPBSET_READ, _) => return Ok(sets.bounding.contains(named()?).into()),
        (option::PR_GET_SECUREBITS, _) => return Ok(sets.secure_bits.bits()),
        (option::PR_GET_KEEPCAPS, _) => return Ok(sets.secure_bits.contains(SecureBits::KEEP_CAPS).into()),
        (option::PR_CAPBSET_DROP, _) => {
            caller.credentials.require_in_own(Capabilities::SETPCAP)?;
            sets.bounding -= named()?;
        }
        (option::PR_SET_SECUREBITS, bits) => {
            caller.credentials.require_in_own(Capabilities::SETPCAP)?;
            sets.set_secure_bits(bits.try_into().ok().and_then(SecureBits::from_bits).ok_or(Errno::EPERM)?)?;
        }
        (option::PR_SET_KEEPCAPS, 0) => sets.set_secure_bits(sets.secure_bits - SecureBits::KEEP_CAPS)?,
        (option::PR_SET_KEEPCAPS, 1) => sets.set_secure_bits(sets.secure_bits | SecureBits::KEEP_CAPS)?,
        (option::PR_CAP_AMBIENT, _) => {
            if let Some(answer) = control_ambient(&mut sets, arguments)? {
                return Ok(answer.into());
            }
        }
        _ => return Err(Errno::EINVAL),
    }
    change(caller, |own| {
        own.capabilities = sets;
        Ok(0)
    })
}

/// Makes a change, or answers a question.
fn control_ambient(sets: &mut CapabilitySets, arguments: [u64; 4]) -> Result<Option<bool>> {
    let [action, number, 0, 0] = arguments else { return Err(Errno::EINVAL) };
    let named = Capabilities::numbered(number).ok_or(Errno::EINVAL)?;
    let may_raise = (sets.permitted & sets.inheritable).contains(named)
        && !sets.secure_bits.contains(SecureBits::NO_CAP_AMBIENT_RAISE);
    match action.try_into() {
        Ok(option::PR_CAP_AMBIENT_IS_SET) => return Ok(Some(sets.ambient.contains(named))),
        Ok(option::PR_CAP_AMBIENT_RAISE) if may_raise => sets.ambient |= named,
        Ok(option::PR_CAP_AMBIENT_RAISE) => return Err(Errno::EPERM),
        Ok(option::PR_CAP_AMBIENT_LOWER) => sets.ambient -= named,
        Ok(option::PR_CAP_AMBIENT_CLEAR_ALL) if number == 0 => sets.ambient = Capabilities::empty(),
        _ => return Err(Errno::EINVAL),
    }
    Ok(None)
}
