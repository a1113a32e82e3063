//! The hashes that order an indexed directory: the legacy one, half MD4 and TEA.
//!
//! Each reads a name's bytes as signed or unsigned, as the machine that made the file system did.

use crate::error::{Fault, Result};
use crate::format::geometry::Geometry;

const MD4_START: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
/// Linux keeps this value for the end of a directory.
const END_MARK: u32 = 0xffff_fffe;

#[derive(Clone, Copy)]
enum Function {
    Legacy,
    HalfMd4,
    Tea,
}

#[derive(Clone, Copy)]
pub struct Hasher {
    function: Function,
    unsigned: bool,
    seed: [u32; 4],
}

impl Hasher {
    pub fn new(geometry: &Geometry, version: u8) -> Result<Self> {
        let functions = [Function::Legacy, Function::HalfMd4, Function::Tea];
        let function = *functions.get(usize::from(version)).ok_or(Fault::Damage("unknown directory hash"))?;
        let seed = if geometry.hash_seed == [0; 4] { MD4_START } else { geometry.hash_seed };
        Ok(Self { function, unsigned: geometry.hash_unsigned, seed })
    }

    /// Always even: an index uses the low bit to mark a collision.
    pub fn hash(self, name: &[u8]) -> u32 {
        let mut state = self.seed;
        let hash = match self.function {
            Function::Legacy => self.legacy(name),
            Function::HalfMd4 => {
                (0..name.len()).step_by(32).for_each(|at| half_md4(&mut state, self.words(&name[at..])));
                state[1]
            }
            Function::Tea => {
                (0..name.len()).step_by(16).for_each(|at| tea(&mut state, self.words(&name[at..])));
                state[0]
            }
        };
        (hash & !1).min(END_MARK - 2)
    }

    fn widen(self, byte: u8) -> u32 {
        if self.unsigned { byte.into() } else { byte as i8 as u32 }
    }

    fn legacy(self, name: &[u8]) -> u32 {
        let (last, _) = name.iter().fold((0x12a3_fe2d_u32, 0x37ab_e8f9_u32), |(last, before), &byte| {
            let next = before.wrapping_add(last ^ self.widen(byte).wrapping_mul(7_152_373));
            (if next >> 31 == 1 { next - 0x7fff_ffff } else { next }, last)
        });
        last << 1
    }

    /// The start of `rest` as words, padded with its length.
    fn words<const N: usize>(self, rest: &[u8]) -> [u32; N] {
        let mut words = [(rest.len() as u32).wrapping_mul(0x0101_0101); N];
        for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
            *word = bytes.iter().fold(*word, |word, &byte| (word << 8).wrapping_add(self.widen(byte)));
        }
        words
    }
}

fn half_md4(state: &mut [u32; 4], input: [u32; 8]) {
    #[inline(always)]
    fn round(
        state: [u32; 4],
        mix: impl Fn(u32, u32, u32) -> u32,
        constant: u32,
        words: [u32; 8],
        shifts: [u32; 4],
    ) -> [u32; 4] {
        (0..8).fold(state, |[a, b, c, d], step| {
            let sum = a.wrapping_add(mix(b, c, d)).wrapping_add(words[step]).wrapping_add(constant);
            [d, sum.rotate_left(shifts[step % 4]), b, c]
        })
    }
    let pick = |order: [usize; 8]| order.map(|index| input[index]);
    let (choose, majority, parity) = (
        |x: u32, y, z| x & y | !x & z,
        |x: u32, y: u32, z: u32| x & y | x & z | y & z,
        |x: u32, y, z| x ^ y ^ z,
    );
    let mut mixed = round(*state, choose, 0, input, [3, 7, 11, 19]);
    mixed = round(mixed, majority, 0x5a82_7999, pick([1, 3, 5, 7, 0, 2, 4, 6]), [3, 5, 9, 13]);
    mixed = round(mixed, parity, 0x6ed9_eba1, pick([3, 7, 2, 6, 1, 5, 0, 4]), [3, 9, 11, 15]);
    state.iter_mut().zip(mixed).for_each(|(word, mixed)| *word = word.wrapping_add(mixed));
}

fn tea(state: &mut [u32; 4], [a, b, c, d]: [u32; 4]) {
    let (mut left, mut right) = (state[0], state[1]);
    for round in 1..=16u32 {
        let sum = round.wrapping_mul(0x9e37_79b9);
        let mix = |half: u32, high, low| {
            (half << 4).wrapping_add(high) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(low)
        };
        left = left.wrapping_add(mix(right, a, b));
        right = right.wrapping_add(mix(left, c, d));
    }
    state[0] = state[0].wrapping_add(left);
    state[1] = state[1].wrapping_add(right);
}
