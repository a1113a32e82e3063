//! Unwritten extents. The random tests mix them with all else.

use escrow_fs_api::{FileSystem, Kind};

use crate::support::*;

/// A disk whose free blocks all hold old data.
fn used_disk(options: &str) -> Image {
    let mut session = Session::new(&mke2fs(options, "8M"));
    let free = session.fs.statistics();
    session.create_file(ROOT, "old", &vec![0xaa; (free.free_blocks * free.block_size * 3 / 4) as usize]);
    session.commit();
    session.remove(ROOT, "old");
    session.finish()
}

#[test]
fn debugfs_sees_them_become_written_where_they_are() {
    let mut session = Session::new(&used_disk("-t ext4 -b 4096"));
    let file = session.create(ROOT, "file", Kind::File);
    session.preallocate(file, 0..30);
    session.commit();
    let first = session.fs.extent_at(file, 0).unwrap().disk_offset.unwrap() / PAGE;
    session.write(file, 10 * PAGE, &[1; 9], Way::Fresh);
    session.write(file, 11 * PAGE, &[2; 9], Way::InPlace);
    session.commit();
    assert_shows(&*session.fs, &session.tree);
    let shown = session.finish().ask("debugfs", &["-R", "stat file"]).1;
    let run = |from: u64, to: u64, mark| format!("({from}-{to}{mark}):{}-{}", first + from, first + to);
    let extents = [run(0, 9, "[u]"), run(10, 11, ""), run(12, 29, "[u]")].join(", ");
    assert!(shown.contains(&extents) && shown.contains("Blockcount: 240"), "{shown}");
}

#[test]
fn no_power_cut_shows_old_data_or_half_a_commit() {
    for options in ["-t ext4 -b 4096", "-t ext4 -b 1024"] {
        let mut rng = seeded(1);
        let history = History::record(&used_disk(options), 4, |session, commit| {
            if commit == 0 {
                let file = session.create(ROOT, "file", Kind::File);
                session.truncate(file, 20 * PAGE);
                return session.preallocate(file, 0..40);
            }
            for _ in 0..6 {
                let (offset, len) = (rng.u64(..12 * PAGE * commit as u64), rng.usize(1..6000));
                session.write(session.find("file"), offset, &random::bytes(&mut rng, len), Way::Fresh);
            }
        });
        history.assert_atomic(history.cuts(), &mut rng);
    }
}

#[test]
fn preallocating_writes_only_metadata() {
    let mut session = Session::new(&mke2fs("-t ext4 -b 4096", "3G"));
    let (file, free) = (session.create(ROOT, "file", Kind::File), session.fs.statistics().free_blocks);
    session.preallocate(file, 0..1 << 19);
    session.commit();
    assert!(free - session.fs.statistics().free_blocks >= 1 << 19 && session.disk.event_count() < 100);
    session.finish();
}
