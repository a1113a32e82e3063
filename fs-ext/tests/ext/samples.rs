//! Three images from the test suite of e2fsprogs, in the folder that `ESCROW_EXT4_IMAGES` names.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use escrow_fs_api::Kind;

use crate::support::*;

fn sample(name: &str, unpacker: &str) -> Option<Image> {
    let folder = std::env::var_os("ESCROW_EXT4_IMAGES");
    let Some(packed) = folder.map(|folder| Path::new(&folder).join(name)) else {
        // Past the capture of output, so that a run that passes shows it too.
        _ = writeln!(std::io::stderr(), "skipped: ESCROW_EXT4_IMAGES names no folder with {name}");
        return None;
    };
    let file = Scratch::new();
    let status =
        Command::new(unpacker).arg("-dc").arg(&packed).stdout(file.file.try_clone().unwrap()).status();
    assert!(status.unwrap().success(), "cannot unpack {packed:?}");
    Some(Image::load(file.path()))
}

#[test]
fn a_journal_with_version_3_checksums_replays_as_e2fsck_replays_it() {
    let Some(image) = sample("j_recover_csum3_64bit.img.bz2", "bzip2") else { return };
    let ((_, mut ours), mut theirs) = (recovered(&image).unwrap(), image.clone());
    assert_eq!(theirs.replay_with_e2fsck(), None);
    // The two superblocks hold times and counts of their last writer.
    let (mut unreplayed, journal) = (image.clone(), image.offset_of("<8>", 0));
    for image in [&mut ours, &mut theirs, &mut unreplayed] {
        [1024, journal].into_iter().for_each(|offset| image.write(offset, &[0; 1024]));
    }
    assert!(ours == theirs && ours != unreplayed);
}

#[test]
fn pending_fast_commits_are_refused_by_name_until_e2fsck_has_replayed_them() {
    let Some(mut image) = sample("j_recover_fast_commit.img.gz", "gzip") else { return };
    let refusal = refusal(&image);
    assert!(refusal.contains("fast_commit") && refusal.contains("e2fsck"), "{refusal}");
    image.run("e2fsck", &["-fy"]);
    let mut session = Session::new(&image);
    assert!(session.tree.len() > 2);
    session.create_file(ROOT, "new", b"data");
    session.finish();
}

#[test]
fn a_large_indexed_directory_with_no_journal_is_read_and_changed() {
    let Some(image) = sample("f_h_normal.img.gz", "gzip") else { return };
    let mut session = Session::new(&image);
    // e2fsck counts 47,730, with the nine reserved inodes that have no name.
    assert_eq!(session.tree.len(), 47_730 - 9);
    let (&dir, largest) = session.tree.iter().max_by_key(|(_, node)| node.entries.len()).unwrap();
    for (n, name) in largest.entries.clone().into_keys().step_by(5).enumerate() {
        session.remove(dir, name);
        session.create(dir, format!("another name, and a longer one, {n}"), Kind::File);
        // The disk is small, and a reservation is for the worst case.
        if n % 1000 == 0 {
            session.commit();
        }
    }
    session.finish();
}
