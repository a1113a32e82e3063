//! What the files hold. The guest and the host both know it.

/// Twice the guest's memory.
pub const FILE_BYTES: usize = 128 << 20;

/// No two words of any versions are alike, but version 0 is a hole.
pub fn word(version: u64, index: usize) -> u64 {
    if version == 0 { 0 } else { (version << 40 | index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) }
}

/// Reads `file` to its end.
#[track_caller]
pub fn assert_holds(mut file: impl std::io::Read, version: u64) {
    let mut chunk = vec![0; 1 << 18];
    for start in (0..FILE_BYTES).step_by(chunk.len()) {
        file.read_exact(&mut chunk).unwrap();
        let mut words = (start / 8..).zip(chunk.as_chunks().0);
        let wrong = words.find(|&(index, &bytes)| u64::from_le_bytes(bytes) != word(version, index));
        assert_eq!(wrong, None, "not version {version}");
    }
    assert_eq!(file.read(&mut chunk).unwrap(), 0);
}
