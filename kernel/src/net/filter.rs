//! `SO_ATTACH_FILTER`: a program in classic BPF that says how much of each message a socket takes.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_bpf::{Input, Instruction, MAX_INSTRUCTIONS, Op, Program, Source, Width};

use super::sockopt::decode;
use crate::Result;
use crate::mm::quota::Charge;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// `SKF_AD_OFF`, and the offsets from it of the [`Ancillary`] data.
const ANCILLARY: i32 = -0x1000;
const ANCILLARY_FIELDS: [i32; 4] = [0, 4, 8, 28];

/// A frame's protocol, its `PACKET_` type, and the index and the hardware type of its interface.
pub type Ancillary = [u32; 4];

pub struct Filter {
    program: Program,
    _charge: Charge,
}

struct Examined<'a>(&'a [u8], Ancillary);

fn ancillary_field(offset: i32) -> Option<usize> {
    ANCILLARY_FIELDS.iter().position(|field| ANCILLARY + field == offset)
}

impl Input for Examined<'_> {
    fn length(&self) -> u32 {
        self.0.length()
    }

    fn load(&self, offset: i32, width: Width) -> Option<u32> {
        self.0.load(offset, width).or_else(|| Some(self.1[ancillary_field(offset)?]))
    }
}

impl Filter {
    /// `value` is a `struct sock_fprog`.
    pub fn read(caller: &Caller, value: &[u8]) -> Result<Arc<Self>> {
        let [count, address] = decode::<[u64; 2]>(value)?;
        let count = usize::from(count as u16);
        if count > MAX_INSTRUCTIONS || address == 0 || value.len() != size_of::<[u64; 2]>() {
            return Err(Errno::EINVAL);
        }
        let instructions: Vec<Instruction> = caller.read_array(Pointer::new(address), count)?;
        let allows = |op, k: u32| {
            !matches!(op, Op::Load(_, Source::Absolute(_)))
                || k as i32 >= 0
                || ancillary_field(k as i32).is_some()
        };
        let program = Program::new(&instructions, allows).ok_or(Errno::EINVAL)?;
        Ok(Arc::new(Self { _charge: caller.charge(program.bytes(), Errno::ENOMEM)?, program }))
    }

    /// What it keeps of `bytes`, if anything.
    pub fn apply<'a>(&self, bytes: &'a [u8], ancillary: Ancillary) -> Option<&'a [u8]> {
        let len = self.program.run(&Examined(bytes, ancillary)) as usize;
        (len != 0).then(|| &bytes[..len.min(bytes.len())])
    }
}
