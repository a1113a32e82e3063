//! The CRCs of ext and JBD2. Each continues from a raw state, with no final inversion.

use crc::{Algorithm, CRC_16_MODBUS, CRC_32_ISCSI, CRC_32_MPEG_2, Crc, Table};

static CRC32C: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&Algorithm { xorout: 0, ..CRC_32_ISCSI });
static CRC32_BE: Crc<u32> = Crc::<u32>::new(&CRC_32_MPEG_2);
static CRC16: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

pub fn crc32c(state: u32, parts: &[&[u8]]) -> u32 {
    let mut digest = CRC32C.digest_with_initial(state.reverse_bits());
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

/// The checksum of a block that holds its own, at `field`, counted as zeros.
pub fn crc32c_around(state: u32, bytes: &[u8], field: usize) -> u32 {
    crc32c(state, &[&bytes[..field], &[0; 4], &bytes[field + 4..]])
}

/// Sets the four bytes at `spare` so that the CRC-32C of `bytes`, from `state`, comes to `wanted`.
pub fn force_crc32c(state: u32, bytes: &mut [u8], spare: usize, wanted: u32) {
    const POLYNOMIAL: u32 = CRC_32_ISCSI.poly.reverse_bits();
    bytes[spare..spare + 4].fill(0);
    // A CRC is linear, so the error at the end, run backwards, is the correction to make.
    let mut error = crc32c(state, &[bytes]) ^ wanted;
    for _ in 0..(bytes.len() - spare) * 8 {
        error = if error >> 31 == 1 { (error ^ POLYNOMIAL) << 1 | 1 } else { error << 1 };
    }
    bytes[spare..spare + 4].copy_from_slice(&error.to_le_bytes());
}

/// For the journal's first kind of checksum.
pub fn crc32_be(state: u32, bytes: &[u8]) -> u32 {
    let mut digest = CRC32_BE.digest_with_initial(state);
    digest.update(bytes);
    digest.finalize()
}

/// For group descriptors with `uninit_bg`.
pub fn crc16(parts: &[&[u8]]) -> u16 {
    let mut digest = CRC16.digest();
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}
