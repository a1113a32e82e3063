//! Classic BPF, for seccomp and socket filters.
//!
//! A [`Program`] has been checked: it jumps only forward, ends in a return, and reads no scratch word that it
//! has not written. So it always ends, after at most one step for each instruction.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod op;

use alloc::boxed::Box;
use alloc::vec;

pub use op::{Alu, Op, Operand, Register, Source, Test, Width};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// `BPF_MAXINSNS`
pub const MAX_INSTRUCTIONS: usize = 4096;
const SCRATCH_WORDS: usize = 16;

/// `struct sock_filter`
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Instruction {
    pub code: u16,
    pub jt: u8,
    pub jf: u8,
    pub k: u32,
}

/// What a program examines.
pub trait Input {
    fn length(&self) -> u32;

    /// `None` ends the program, which then gives 0. Linux's ancillary data is at negative offsets.
    fn load(&self, offset: i32, width: Width) -> Option<u32>;
}

/// A packet, in network byte order.
impl Input for [u8] {
    fn length(&self) -> u32 {
        self.len() as u32
    }

    fn load(&self, offset: i32, width: Width) -> Option<u32> {
        let bytes = self.get(usize::try_from(offset).ok()?..)?.get(..width as usize)?;
        Some(bytes.iter().fold(0, |value, &byte| value << 8 | u32::from(byte)))
    }
}

#[derive(Clone, Debug)]
pub struct Program(Box<[(Op, Instruction)]>);

impl Program {
    /// `None` if Linux would refuse it, or if `allows` refuses one of its operations with that one's constant.
    pub fn new(instructions: &[Instruction], allows: impl Fn(Op, u32) -> bool) -> Option<Self> {
        if instructions.len() > MAX_INSTRUCTIONS {
            return None;
        }
        let decode = |&raw: &Instruction| Some((Op::decode(raw).filter(|&op| allows(op, raw.k))?, raw));
        let program = Self(instructions.iter().map(decode).collect::<Option<_>>()?);
        program.check_paths().map(|()| program)
    }

    /// Every path stays inside, and writes a scratch word before it reads it.
    fn check_paths(&self) -> Option<()> {
        // For each instruction, the words that every known path to it has written.
        let mut written = vec![u16::MAX; self.0.len()];
        *written.first_mut()? = 0;
        for (at, &(op, Instruction { jt, jf, k, .. })) in self.0.iter().enumerate() {
            let mut words = written[at];
            let skips = match op {
                Op::Return | Op::ReturnA => continue,
                Op::Load(_, Source::Scratch) if words & 1 << k == 0 => return None,
                Op::Store(_) => {
                    words |= 1 << k;
                    [0; 2]
                }
                Op::Jump => [k; 2],
                Op::Branch(..) => [jt.into(), jf.into()],
                _ => [0; 2],
            };
            for skip in skips {
                *written[at + 1..].get_mut(skip as usize)? &= words;
            }
        }
        Some(())
    }

    /// As they were given.
    pub fn instructions(&self) -> impl ExactSizeIterator<Item = Instruction> {
        self.0.iter().map(|&(_, raw)| raw)
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub fn run(&self, input: &(impl Input + ?Sized)) -> u32 {
        self.try_run(input).unwrap_or(0)
    }

    fn try_run(&self, input: &(impl Input + ?Sized)) -> Option<u32> {
        let (mut registers, mut scratch, mut next) = ([0_u32; 2], [0; SCRATCH_WORDS], 0);
        loop {
            let (op, Instruction { jt, jf, k, .. }) = self.0[next];
            let [a, x] = registers;
            let value = |operand| if operand == Operand::X { x } else { k };
            next += 1;
            match op {
                Op::Load(register, source) => {
                    registers[register as usize] = match source {
                        Source::Constant => k,
                        Source::Absolute(width) => input.load(k as i32, width)?,
                        Source::Indexed(width) => input.load(x.wrapping_add(k) as i32, width)?,
                        Source::Scratch => scratch[k as usize],
                        Source::Length => input.length(),
                        Source::HeaderLength => 4 * (input.load(k as i32, Width::Byte)? & 0xf),
                        Source::Register(other) => registers[other as usize],
                    }
                }
                Op::Store(register) => scratch[k as usize] = registers[register as usize],
                Op::Alu(alu, operand) => registers[Register::A as usize] = alu.apply(a, value(operand))?,
                Op::Jump => next += k as usize,
                Op::Branch(test, operand) => {
                    next += usize::from(if test.holds(a, value(operand)) { jt } else { jf })
                }
                Op::Return => return Some(k),
                Op::ReturnA => return Some(a),
            }
        }
    }
}
