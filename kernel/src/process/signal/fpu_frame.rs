//! The floating-point part of a signal frame: an XSAVE area, with Linux's description of it in the bytes that
//! are left to software, and a mark after its end.

use escrow_abi::Errno;
use escrow_hal::task::FpuState;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const MAGIC: u32 = 0x4650_5853;
const END_MAGIC: u32 = 0x4650_5845;
const XSTATE_LEN: usize = size_of::<FpuState>();
pub const LEN: usize = XSTATE_LEN + size_of_val(&END_MAGIC);
pub const ALIGNMENT: u64 = 64;

/// The start of `struct _fpx_sw_bytes`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Description {
    magic: u32,
    extended_len: u32,
    features: u64,
    xstate_len: u64,
}

pub fn push(caller: &Caller, address: u64) -> Result<()> {
    let mut bytes = [0; LEN];
    bytes[..XSTATE_LEN].copy_from_slice(FpuState::save().as_bytes());
    if let Some(features) = FpuState::features() {
        let description =
            Description { magic: MAGIC, extended_len: LEN as u32, features, xstate_len: XSTATE_LEN as u64 };
        bytes[FpuState::SOFTWARE_BYTES..][..size_of::<Description>()].copy_from_slice(description.as_bytes());
        bytes[XSTATE_LEN..].copy_from_slice(END_MAGIC.as_bytes());
    }
    caller.write_bytes(address, &bytes)
}

/// Where the description or the mark is not right, only the legacy part counts.
pub fn pop(caller: &Caller, address: u64) -> Result<FpuState> {
    let mut bytes = [0; XSTATE_LEN];
    caller.read_bytes(address, &mut bytes[..FpuState::LEGACY_LEN])?;
    let (Description { magic, extended_len, features, xstate_len }, _) =
        Description::read_from_prefix(&bytes[FpuState::SOFTWARE_BYTES..]).map_err(|_| Errno::EFAULT)?;
    let len = xstate_len as u32 as usize;
    let is_extended = FpuState::features().is_some()
        && magic == MAGIC
        && (FpuState::MIN_EXTENDED_LEN..=XSTATE_LEN.min(extended_len as usize)).contains(&len)
        && caller.read::<u32>(Pointer::new(address + len as u64))? == END_MAGIC;
    let (len, wanted, alignment) =
        if is_extended { (len, features, ALIGNMENT) } else { (FpuState::LEGACY_LEN, !0, 16) };
    caller.read_bytes(address + FpuState::LEGACY_LEN as u64, &mut bytes[FpuState::LEGACY_LEN..len])?;
    FpuState::from_bytes(&bytes[..len], wanted)
        .filter(|_| address.is_multiple_of(alignment))
        .ok_or(Errno::EFAULT)
}
