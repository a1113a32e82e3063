//! Integers in byte slices: ext is little-endian, its journal big-endian.
//!
//! An offset outside the slice panics, so one that comes from the disk is checked first.

macro_rules! fields {
    ($($get:ident $set:ident $int:ident $from:ident $to:ident;)*) => {
        #[allow(dead_code, reason = "every width gets both a getter and a setter")]
        pub trait Fields {
            $(fn $get(&self, at: usize) -> $int;
            fn $set(&mut self, at: usize, value: $int);)*
        }

        impl Fields for [u8] {
            $(#[inline]
            fn $get(&self, at: usize) -> $int {
                $int::$from(array(self, at))
            }

            #[inline]
            fn $set(&mut self, at: usize, value: $int) {
                self[at..at + size_of::<$int>()].copy_from_slice(&value.$to());
            })*
        }
    };
}

fields! {
    le16 set_le16 u16 from_le_bytes to_le_bytes;
    le32 set_le32 u32 from_le_bytes to_le_bytes;
    le64 set_le64 u64 from_le_bytes to_le_bytes;
    be16 set_be16 u16 from_be_bytes to_be_bytes;
    be32 set_be32 u32 from_be_bytes to_be_bytes;
    be64 set_be64 u64 from_be_bytes to_be_bytes;
}

#[inline]
pub fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[at..at + N]);
    array
}
