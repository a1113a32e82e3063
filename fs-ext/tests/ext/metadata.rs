//! The traps of ext4's metadata.

use escrow_abi::Errno;
use escrow_fs_api::{FileSystem, Ino, Kind};

use crate::support::*;

/// Makes a file system over old contents, clearing as little as `mke2fs` can.
fn over_junk(options: &str) -> Image {
    let mut image = Image::blank(8 << 20);
    image.write(0, &random::bytes(&mut seeded(22), 8 << 20));
    let options = format!("-qF {options} -E nodiscard,lazy_itable_init=1,lazy_journal_init=1");
    assert_eq!(image.run("mke2fs", &options.split(' ').collect::<Vec<_>>()).0, 0);
    image
}

fn crowd(session: &mut Session, dir: Ino, count: usize) {
    (0..count).for_each(|n| _ = session.create(dir, format!("{n:0>60}é"), Kind::Fifo));
}

#[test]
fn uninitialised_groups_and_inode_tables_may_hold_anything() {
    for features in ["flex_bg", "^flex_bg,^metadata_csum,uninit_bg"] {
        let image = over_junk(&format!("{CRAMPED} -N 1024 -O {features}"));
        let groups = image.clone().run("dumpe2fs", &[]).1;
        assert!(groups.contains("INODE_UNINIT, BLOCK_UNINIT]"), "{groups}");
        let mut session = Session::new(&image);
        // Numbers that are only reserved leave gaps in the tables.
        let mut gaps = Vec::new();
        for n in 0..40 {
            gaps.extend((0..n).map(|_| session.fs.reserve_ino(ROOT, Kind::File).unwrap()));
            session.create_file(ROOT, n.to_string(), &random::bytes(&mut seeded(n), 100_000));
            session.commit();
        }
        gaps.into_iter().for_each(|ino| session.fs.release_ino(ino));
        assert!(recovered(&session.disk.image()).unwrap().0 == session.tree);
        crowd(&mut session, ROOT, 500);
        session.finish();
    }
}

#[test]
fn checksums_tie_inodes_and_their_blocks_to_a_number_and_a_generation() {
    let image = Source::new(&mut seeded(23)).pack(DEFAULT, "16M");
    let names = Session::new(&image);
    let mut moved = image.clone();
    moved.write(image.offset_of_inode("file1"), &image.read(image.offset_of_inode("file59"), 256));
    let reborn = |name: &str| {
        let mut image = image.clone();
        image.debugfs(&format!("sif {name} generation 77"));
        image
    };
    for (name, image) in [("file1", moved), ("dir200", reborn("dir200")), ("sparse", reborn("sparse"))] {
        let ext = mount(&image);
        assert_eq!(read_node(&ext, names.find(name)).err(), Some(Errno::EUCLEAN), "{name}");
        assert!(ext.is_read_only());
        assert_eq!(
            read_node(&ext, names.find("file4097")).as_ref(),
            Ok(&names.tree[&names.find("file4097")])
        );
    }
}

#[test]
fn moving_an_indexed_directory_changes_the_parent_in_its_root() {
    let mut session = Session::new(&Source::new(&mut seeded(24)).pack(DEFAULT, "16M"));
    let (dir, parent) = (session.detach(ROOT, "dir200"), session.find("dir2"));
    session.link(parent, "moved", dir);
    let mut image = session.finish();
    assert!(image.debugfs("htree dir2/moved").contains("Root node dump"));
    assert!(
        image
            .debugfs("ls -p dir2/moved")
            .lines()
            .any(|line| line.starts_with(&format!("/{parent}/")) && line.contains("/../"))
    );
}

#[test]
fn a_listing_has_each_name_once_through_splits_and_removals_with_every_hash() {
    for (hash, flags) in
        [("half_md4", 1), ("half_md4", 2), ("tea", 1), ("tea", 2), ("legacy", 1), ("legacy", 2)]
    {
        let mut image = mke2fs(&format!("{CRAMPED} -N 4096"), "16M");
        image.debugfs(&format!("ssv def_hash_version {hash}\nssv flags {flags}"));
        let mut session = Session::new(&image);
        let dir = session.create(ROOT, "dir", Kind::Directory);
        crowd(&mut session, dir, 3000);
        session.commit();
        session.tree[&dir].entries.clone().into_keys().step_by(3).for_each(|name| session.remove(dir, name));
        session.commit();
        let mut listed = Vec::new();
        session
            .fs
            .list(dir, &mut |name, _, _| {
                listed.push(name.to_vec());
                std::ops::ControlFlow::Continue(())
            })
            .unwrap();
        listed.sort();
        assert!(listed.iter().eq(session.tree[&dir].entries.keys()));
        assert!(session.finish().debugfs("htree dir").contains("Indirect levels: 1"));
    }
}

#[test]
fn an_index_that_outgrows_two_levels_gets_a_third() {
    let mut session = Session::new(&mke2fs("-t ext4 -b 1024", "200M"));
    let (dir, file) =
        (session.create(ROOT, "dir", Kind::Directory), session.create(ROOT, "file", Kind::File));
    (0..40_000).for_each(|n| session.link(dir, format!("{n:0>255}"), file));
    let image = session.finish();
    assert!(image.field("Filesystem features").contains("large_dir"));
}

#[test]
fn a_file_unlinked_while_open_is_freed_by_any_recovery() {
    let start = mke2fs(DEFAULT, "16M");
    let (mut session, mut rng) = (Session::new(&start), seeded(25));
    let files = ["a", "b", "c"].map(|name| session.create_file(ROOT, name, &random::bytes(&mut rng, 50_000)));
    session.commit();
    for name in ["b", "a", "c"] {
        session.detach(ROOT, name);
        session.commit();
    }
    session.forget(files[1]);
    session.commit();
    assert_eq!(read_node(&*session.fs, files[0]).as_ref(), Ok(&session.tree[&files[0]]));
    assert_eq!(session.fs.read_inode(files[1]), Err(Errno::ESTALE));
    let mut theirs = session.disk.image();
    assert_eq!(theirs.replay_with_e2fsck(), None);
    for image in [recovered(&session.disk.image()).unwrap().1, theirs] {
        assert_eq!(mount(&image).statistics(), mount(&start).statistics());
    }
}

#[test]
fn orphans_that_linux_left_in_its_orphan_file_or_half_truncated_are_cleaned_up() {
    let mut session = Session::new(&mke2fs(&format!("{UNCHECKED} -O orphan_file"), "8M"));
    let data = random::bytes(&mut seeded(26), 50_000);
    let [unlinked, cut] = ["unlinked", "cut"].map(|name| session.create_file(ROOT, name, &data));
    let mut image = session.finish();
    let (before, orphan_file) =
        (mount(&image).statistics(), format!("<{}>", image.field("Orphan file inode")));
    image.write(image.offset_of(&orphan_file, 1) + 40, &(unlinked as u32).to_le_bytes());
    image.debugfs(&format!(
        "sif unlinked links_count 0\nunlink unlinked\nsif cut size 10\nssv last_orphan {cut}\nfeature orphan_present"
    ));
    let (tree, image) = recovered(&image).unwrap();
    assert_eq!(tree[&cut].pages[&0][..11], [&data[..10], &[0]].concat());
    let after = mount(&image).statistics();
    assert_eq!(
        (after.free_blocks, after.free_inodes),
        (before.free_blocks + 49 + 48, before.free_inodes + 1)
    );
}

#[test]
fn unwritten_extents_read_as_zeros_around_what_is_written_to_them() {
    let mut image = over_junk(CRAMPED);
    image.debugfs("write /dev/null file\nfallocate file 0 199\nsif file size 100000");
    assert!(image.debugfs("ex file").contains("Uninit"));
    let mut session = Session::new(&image);
    let file = session.find("file");
    assert!(session.tree[&file].pages.is_empty());
    for (offset, way) in [(10_000, Way::InPlace), (50_000, Way::Fresh), (150_000, Way::Staged)] {
        session.write(file, offset, b"written", way);
        session.commit();
    }
    session.truncate(file, 300_000);
    session.finish();
}

#[test]
fn the_tail_of_a_last_block_reads_as_zeros_after_the_file_grows() {
    let mut session = Session::new(&mke2fs(DEFAULT, "16M"));
    let [cut, stale] = ["cut", "stale"].map(|name| session.create_file(ROOT, name, &[7; 1000]));
    session.commit();
    session.truncate(cut, 10);
    let mut image = session.finish();
    assert_eq!(image.read(image.offset_of("cut", 0) + 9, 2), [7, 0]);
    // What an append leaves when a crash keeps its data and loses its size.
    image.write(image.offset_of("stale", 0) + 1000, &[8; 500]);
    let mut session = Session::new(&image);
    assert_eq!(read_page(&*session.fs, stale, 0).unwrap()[999..1001], [7, 0]);
    [cut, stale].into_iter().for_each(|file| session.truncate(file, 9000));
    session.commit();
    assert!(recovered(&session.disk.image()).unwrap().0 == session.tree);
}

#[test]
fn extended_attributes_are_those_of_debugfs_and_a_shared_block_is_copied() {
    let mut session = Session::new(&mke2fs(&format!("{UNCHECKED} -I 128"), "8M"));
    let [first, second] = ["first", "second"].map(|name| session.create(ROOT, name, Kind::File));
    let mut image = session.finish();
    image.debugfs("ea_set first user.theirs value");
    let block = image.read(image.offset_of_inode("first") + 0x68, 4);
    let block = u64::from(u32::from_le_bytes(block.try_into().unwrap()));
    image.write(block * 1024 + 4, &[2]);
    image.debugfs(&format!("sif second file_acl {block}\nsif second blocks 2"));
    image.assert_clean();
    let mut session = Session::new(&image);
    assert_eq!(session.tree[&second].xattrs[&b"user.theirs"[..]], b"value");
    session.node(first).xattrs.insert(b"trusted.ours".into(), b"another".into());
    let listing = session.finish().debugfs("ea_list first");
    assert!(
        listing.contains(r#"user.theirs (5) = "value""#)
            && listing.contains(r#"trusted.ours (7) = "another""#)
    );
}

#[test]
fn e2fsck_accounts_for_the_attribute_blocks_of_what_was_inline() {
    let mut session = Session::new(&Source::new(&mut seeded(39)).pack("-t ext4 -O inline_data", "16M"));
    for ino in ["link100", "file61", "file120", "dir2"].map(|name| session.find(name)) {
        session.node(ino).xattrs.insert(b"trusted.large".into(), vec![1; 500]);
    }
    session.detach(ROOT, "file61");
    session.commit();
    let mut crashed = session.disk.image();
    assert_eq!(crashed.replay_with_e2fsck(), None);
    crashed.assert_clean();
    session.finish();
}

#[test]
fn an_extent_tree_grows_three_levels_deep_and_shrinks_again() {
    let (start, mut rng) = (mke2fs("-t ext4 -b 1024", "16M"), seeded(27));
    let mut session = Session::new(&start);
    let (file, mut pages) = (session.create(ROOT, "file", Kind::File), (0..1000).collect::<Vec<u64>>());
    rng.shuffle(&mut pages);
    for pages in pages.chunks(100) {
        pages.iter().for_each(|page| {
            session.write(file, 2 * page * PAGE, &random::bytes(&mut rng, 4096), Way::Fresh)
        });
        session.commit();
    }
    let mut image = session.finish();
    assert!(image.debugfs("ex file").contains(" 2/ 2 "));
    let mut session = Session::new(&image);
    session.truncate(file, 3 * PAGE);
    assert!(session.finish().debugfs("ex file").contains(" 0/ 0 "));
}
