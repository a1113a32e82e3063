//! No image causes a panic. Checksums find accidents, and behind them the parser trusts nothing.

use std::collections::BTreeMap;

use crc::{CRC_32_ISCSI, Crc};
use escrow_abi::Errno;
use escrow_fs_api::{Kind, resolve_in_doubt};
use escrow_fs_pmem::{MountError, Pmem, recovery_participant};
use fastrand::Rng;

use crate::support::*;

/// Every kind of entry, with logs of several pages. File data is all `DATA`.
fn specimen() -> Image {
    let mut session = Session::new(&formatted(1));
    let (dir, file) =
        (session.create(ROOT, "dir", Kind::Directory), session.create_file(ROOT, "file", &[DATA; 20_000]));
    (0..20).for_each(|index| session.link(dir, format!("{index:0>width$}", width = 12 * index + 1), file));
    for len in [9, 999] {
        let link = session.create(ROOT, len.to_string(), Kind::Symlink);
        session.node(link).target = vec![b'x'; len];
    }
    session.create(dir, "device", Kind::CharDevice);
    session.node(file).xattrs.insert(b"user.a".into(), b"b".into());
    session.commit();
    session.truncate(file, 15_000);
    session.write(file, PAGE, &[DATA; 9], Way::Fresh);
    session.write(file, 1 << 40, &[DATA; 9], Way::Fresh);
    session.remove(dir, "0");
    session.finish()
}

const DATA: u8 = 0x77;

/// The lines that have been written, and hold no file data.
fn metadata_lines(image: &Image) -> Vec<u64> {
    let is_metadata = |&line: &u64| {
        let is_data = [DATA, 0xdb].contains(&image.bytes(line - line % PAGE, 1)[0]);
        !is_data && image.bytes(line, 64).iter().any(|byte| ![0, 0xdb].contains(byte))
    };
    (0..image.0.len() as u64 * PAGE).step_by(64).filter(is_metadata).collect()
}

fn checksum(offset: u64, bytes: &[u8]) -> [u8; 4] {
    static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
    CRC.checksum(&[&offset.to_le_bytes(), bytes].concat()).to_le_bytes()
}

/// Makes the checksums around a changed line right again. It follows `docs/pmem.md`, and not the code.
fn mend(image: &mut Image, line: u64) {
    let put = |image: &mut Image, offset, sum: [u8; 4]| image.bytes_mut(offset, 4).copy_from_slice(&sum);
    let mend_word = |image: &mut Image, offset| {
        let value = image.bytes(offset, 4);
        put(image, offset + 4, if value == [0; 4] { [0; 4] } else { checksum(offset, value) });
    };
    match line {
        0 => return put(image, 36, checksum(0, image.bytes(0, 36))),
        PAGE..8192 => return (line..line + 64).step_by(8).for_each(|offset| mend_word(image, offset)),
        _ => mend_word(image, line),
    }
    let (page, step) = (line - line % PAGE, 64);
    let first = (page + 64..line + 1).step_by(step).filter(|&line| image.bytes(line, 8) != [0; 8]).last();
    if let Some(first) = first.filter(|_| page != 0) {
        let lines = (first..page + PAGE).step_by(step).take(5);
        let body: Vec<u8> = lines.flat_map(|line| image.bytes(line + 8, 56).to_vec()).collect();
        let len = usize::from(u16::from_le_bytes([body[6], body[7]]));
        body.get(4..8 + len).inspect(|covered| put(image, first + 8, checksum(first, covered)));
    }
}

fn mutate(image: &mut Image, line: u64, rng: &mut Rng) {
    let len = rng.choice([1, 1, 1, 2, 4, 8, 64]).unwrap();
    let bytes = image.bytes_mut(line + rng.u64(..=64 - len), len as usize);
    match rng.u8(..6) {
        0 => bytes.fill(0),
        1 => bytes.fill(0xff),
        2 => bytes[0] = rng.u8(..20),
        3 => bytes[0] = bytes[0].wrapping_add(1),
        4 => bytes[0] ^= 1 << rng.u8(..8),
        _ => rng.fill(bytes),
    }
}

#[test]
fn damage_to_metadata_is_refused_or_changes_nothing() {
    let (mut rng, sound) = (seeded(10), specimen());
    let (lines, tree, mut refused) = (metadata_lines(&sound), fingerprint(&mount(&sound).unwrap()), 0);
    for _ in 0..rounds(5000) {
        let (mut image, line) = (sound.clone(), *rng.choice(&lines).unwrap());
        mutate(&mut image, line, &mut rng);
        match mount(&image) {
            Ok(fs) => assert_eq!(fingerprint(&fs), tree, "damage at {line} goes unseen"),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > rounds(1000));
}

/// What mounts must be sound enough to read, to empty, and to mount again.
fn exercise(disk: std::sync::Arc<Disk>, fs: Pmem) {
    fingerprint(&fs);
    let mut session = Session::on(disk.clone(), fs);
    session.create_file(ROOT, "new name", b"more");
    match session.try_commit() {
        Err(Errno::ENOSPC) => session.roll_back(),
        outcome => outcome.unwrap(),
    }
    session.tree[&ROOT].entries.clone().into_keys().for_each(|name| session.remove(ROOT, name));
    session.finish();
}

#[test]
fn damage_with_right_checksums_causes_no_panic() {
    let (mut rng, mut sound) = (seeded(11), specimen());
    // As after a crash, with no clean-unmount word.
    sound.bytes_mut(128, 8).fill(0);
    let (lines, mut outcomes) = (metadata_lines(&sound), BTreeMap::new());
    for round in 0..rounds(20_000) {
        let mut image = sound.clone();
        for _ in 0..rng.u8(1..=2) {
            let line = *rng.choice(&lines).unwrap();
            mutate(&mut image, line, &mut rng);
            mend(&mut image, line);
        }
        let disk = Disk::new(&image);
        _ = resolve_in_doubt(recovery_participant(disk.clone()));
        let outcome = match Pmem::mount(disk.clone(), OPTIONS) {
            Ok(fs) => {
                if round % 32 == 0 {
                    exercise(disk, fs)
                } else {
                    _ = fingerprint(&fs)
                }
                "mounts"
            }
            Err(MountError::Damaged { what, .. }) => what,
            Err(_) => "is not this file system",
        };
        *outcomes.entry(outcome).or_insert(0) += 1;
    }
    println!("{outcomes:#?}");
    assert!(outcomes.len() > 15, "the damage does not get past the checksums");
}
