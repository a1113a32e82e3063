//! What an instruction's code means.

use crate::{Instruction, SCRATCH_WORDS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Load(Register, Source),
    /// To a scratch word.
    Store(Register),
    Alu(Alu, Operand),
    Jump,
    Branch(Test, Operand),
    Return,
    ReturnA,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    A,
    X,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Constant,
    Absolute(Width),
    Indexed(Width),
    Scratch,
    Length,
    /// That of an IPv4 header, from its first byte.
    HeaderLength,
    Register(Register),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Byte = 1,
    Half = 2,
    Word = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Constant,
    X,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alu {
    Add,
    Sub,
    Mul,
    Div,
    Or,
    And,
    Lsh,
    Rsh,
    Neg,
    Mod,
    Xor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Equal,
    Greater,
    AtLeast,
    AnyBit,
}

impl Op {
    /// `None` for an unknown code, or a constant that does not suit it.
    pub(crate) fn decode(Instruction { code, k, .. }: Instruction) -> Option<Self> {
        use Alu::*;
        use Register::{A, X};
        let (row, operand) =
            (usize::from(code >> 4), if code & 8 == 0 { Operand::Constant } else { Operand::X });
        let width = || [Width::Word, Width::Half, Width::Byte][usize::from(code >> 3 & 3)];
        let register = if code & 1 == 0 { A } else { X };
        let op = match code {
            0x00 | 0x01 => Self::Load(register, Source::Constant),
            0x20 | 0x28 | 0x30 => Self::Load(A, Source::Absolute(width())),
            0x40 | 0x48 | 0x50 => Self::Load(A, Source::Indexed(width())),
            0x60 | 0x61 => Self::Load(register, Source::Scratch),
            0x80 | 0x81 => Self::Load(register, Source::Length),
            0xb1 => Self::Load(X, Source::HeaderLength),
            0x07 => Self::Load(X, Source::Register(A)),
            0x87 => Self::Load(A, Source::Register(X)),
            0x02 | 0x03 => Self::Store(register),
            0x05 => Self::Jump,
            0x06 => Self::Return,
            0x16 => Self::ReturnA,
            _ if code & 7 == 4 => {
                Self::Alu(*[Add, Sub, Mul, Div, Or, And, Lsh, Rsh, Neg, Mod, Xor].get(row)?, operand)
            }
            _ if code & 7 == 5 => {
                let tests = [Test::Equal, Test::Greater, Test::AtLeast, Test::AnyBit];
                Self::Branch(*tests.get(row.checked_sub(1)?)?, operand)
            }
            _ => return None,
        };
        let is_valid = match op {
            Self::Load(_, Source::Scratch) | Self::Store(_) => (k as usize) < SCRATCH_WORDS,
            Self::Alu(Div | Mod, Operand::Constant) => k != 0,
            Self::Alu(Lsh | Rsh, Operand::Constant) => k < u32::BITS,
            Self::Alu(Neg, Operand::X) => false,
            _ => true,
        };
        is_valid.then_some(op)
    }
}

impl Alu {
    /// `None` for a division by zero.
    #[inline]
    pub(crate) fn apply(self, a: u32, operand: u32) -> Option<u32> {
        Some(match self {
            Self::Add => a.wrapping_add(operand),
            Self::Sub => a.wrapping_sub(operand),
            Self::Mul => a.wrapping_mul(operand),
            Self::Div => a.checked_div(operand)?,
            Self::Mod => a.checked_rem(operand)?,
            Self::Or => a | operand,
            Self::And => a & operand,
            Self::Xor => a ^ operand,
            Self::Lsh => a.wrapping_shl(operand),
            Self::Rsh => a.wrapping_shr(operand),
            Self::Neg => a.wrapping_neg(),
        })
    }
}

impl Test {
    #[inline]
    pub(crate) fn holds(self, a: u32, operand: u32) -> bool {
        match self {
            Self::Equal => a == operand,
            Self::Greater => a > operand,
            Self::AtLeast => a >= operand,
            Self::AnyBit => a & operand != 0,
        }
    }
}
