//! `set_mempolicy` and `get_mempolicy`.

use escrow_abi::Errno;
use escrow_hal::{memory, numa};

use super::require_only;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::mm::{FaultKind, MemPolicy, PAGE};
use crate::process::Caller;

const DEFAULT: u32 = 0;
const PREFERRED: u32 = 1;
const BIND: u32 = 2;
const INTERLEAVE: u32 = 3;
const LOCAL: u32 = 4;
const PREFERRED_MANY: u32 = 5;
/// The set of nodes never changes, so this makes no difference.
const STATIC_NODES: u32 = 1 << 15;

const OF_NODE: u32 = 1;
const AT_ADDRESS: u32 = 2;
const ALLOWED: u32 = 4;

fn all_nodes() -> u64 {
    (1 << numa::count()) - 1
}

/// As on Linux, a mask has one bit fewer than the call says.
fn words_in_mask(bits: u64) -> Result<usize> {
    Some(bits.saturating_sub(1))
        .filter(|&bits| bits <= 8 * PAGE)
        .map(|bits| bits.div_ceil(64) as usize)
        .ok_or(Errno::EINVAL)
}

pub fn set_mempolicy(caller: &mut Caller, mode: u32, mask: Pointer<u64>, bits: u64) -> Result<()> {
    let mut words = caller.read_array(mask, if mask.is_null() { 0 } else { words_in_mask(bits)? })?;
    words.last_mut().into_iter().for_each(|last| *last &= u64::MAX >> (1u64.wrapping_sub(bits) % 64));
    let (is_empty, nodes) =
        (words.iter().all(|&word| word == 0), words.first().map_or(0, |low| low & all_nodes()));
    let (mode, nodes) = match mode & !STATIC_NODES {
        DEFAULT if is_empty => (DEFAULT, 0),
        LOCAL | PREFERRED if is_empty && mode & STATIC_NODES == 0 => (LOCAL, 0),
        PREFERRED if nodes != 0 => (mode, 1 << nodes.trailing_zeros()),
        BIND | INTERLEAVE | PREFERRED_MANY if nodes != 0 => (mode, nodes),
        _ => return Err(Errno::EINVAL),
    };
    let interleaves = mode & !STATIC_NODES == INTERLEAVE;
    caller.registered.mempolicy = MemPolicy { mode: mode as u16, nodes: nodes as u16, interleaves };
    Ok(())
}

pub fn get_mempolicy(
    caller: &mut Caller,
    mode: Pointer<u32>,
    mask: Pointer<u64>,
    bits: u64,
    address: u64,
    flags: u32,
) -> Result<()> {
    const NODE_AT_ADDRESS: u32 = OF_NODE | AT_ADDRESS;
    require_only(flags, NODE_AT_ADDRESS | ALLOWED)?;
    let own = caller.registered.mempolicy;
    let (answer, nodes) = match flags {
        _ if !mask.is_null() && bits < numa::count() as u64 => return Err(Errno::EINVAL),
        ALLOWED => (DEFAULT, all_nodes()),
        0 if address == 0 => (own.mode.into(), own.nodes.into()),
        // No mapping has a policy of its own.
        AT_ADDRESS => caller.space.is_in_vma(address).then_some((DEFAULT, 0)).ok_or(Errno::EFAULT)?,
        NODE_AT_ADDRESS => {
            caller.fault(address, FaultKind::Read).map_err(|_| Errno::EFAULT)?;
            (memory::node_of(&caller.space.page_at(address & !(PAGE - 1)).ok_or(Errno::EFAULT)?) as u32, 0)
        }
        _ => return Err(Errno::EINVAL),
    };
    caller.write_unless_null(mode, &answer)?;
    let words = if mask.is_null() { 0 } else { words_in_mask(bits)? };
    (0..words).try_for_each(|index| caller.write(mask.at(index), &if index == 0 { nodes } else { 0 }))
}
