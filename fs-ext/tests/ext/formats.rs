//! Random change sets match a model, and leave a disk that e2fsck finds clean, in every format.

use crate::support::*;

/// It starts from a tree that `mke2fs` has packed, so it also changes structures that Escrow never makes.
fn matches_the_model(options: &str) {
    let mut rng = seeded(options.bytes().map(u64::from).sum());
    let source = Source::new(&mut rng);
    let packed = source.pack(options, "64M");
    source.assert_is(&read_tree(&mount(&packed)).unwrap());
    for _ in 0..rounds(2) {
        let mut image = packed.clone();
        // With the second, commits spill and the cache forgets.
        for (total_pages, commits, most_steps) in [(1 << 20, 25, 24), (1 << 14, 8, 150)] {
            escrow_sync::set_total_pages(total_pages);
            let mut session = Session::new(&image);
            for _ in 0..commits {
                let steps = rng.usize(1..most_steps);
                session.change_randomly(&mut rng, steps, true);
                session.commit();
            }
            image = session.finish();
        }
    }
}

fn debugfs_reads_what_was_written(options: &str) {
    let mut rng = seeded(1);
    let mut session = Session::new(&Source::new(&mut rng).pack(options, "64M"));
    for (size, way) in [(0, Way::Fresh), (59, Way::InPlace), (120, Way::Staged), (300_000, Way::InPlace)] {
        let file = session.find(&format!("file{size}"));
        session.write(file, size / 2, &random::bytes(&mut rng, 70_000), way);
    }
    for (name, size) in [("file1", 5000), ("file60", 7), ("file61", 100), ("file4097", 1), ("sparse", 30_000)]
    {
        session.truncate(session.find(name), size);
    }
    for dir in ["dir2", "dir200"].map(|name| session.find(name)) {
        (0..300).for_each(|n| _ = session.create_file(dir, format!("new-ü{n}"), &random::bytes(&mut rng, n)));
    }
    let moved = session.detach(ROOT, "dir5");
    session.link(session.find("dir0"), "moved", moved);
    let tree = session.tree.clone();
    Source::unpack(&session.finish()).assert_is(&tree);
}

macro_rules! formats {
    ($($name:ident: $options:expr,)*) => {
        $(mod $name {
            #[test]
            fn matches_the_model() {
                super::matches_the_model($options);
            }

            #[test]
            fn debugfs_reads_what_was_written() {
                super::debugfs_reads_what_was_written($options);
            }
        })*
    };
}

formats! {
    ext4: crate::support::DEFAULT,
    cramped: crate::support::CRAMPED,
    ext3: "-t ext3 -b 4096",
    ext3_with_small_blocks: "-t ext3 -b 1024",
    ext2: "-t ext2 -b 2048",
    no_features: "-t ext2 -b 1024 -I 128 -O none",
    no_journal: "-t ext4 -b 4096 -O ^has_journal",
    blocks_of_2k: "-t ext4 -b 2048",
    small_inodes: "-t ext4 -b 4096 -I 128",
    large_inodes: "-t ext4 -b 1024 -I 1024",
    no_checksums: "-t ext4 -b 4096 -O ^metadata_csum,^64bit",
    checksums_without_64bit: "-t ext4 -b 1024 -O ^64bit,^flex_bg",
    checksums_without_extents: "-t ext4 -b 1024 -O ^64bit,^extent,^dir_index",
    uninit_bg: "-t ext4 -b 1024 -g 1024 -O ^metadata_csum,uninit_bg",
    checksum_seed_and_orphan_file: "-t ext4 -b 4096 -O metadata_csum_seed,orphan_file",
    meta_bg: "-t ext4 -b 1024 -g 512 -N 4096 -O meta_bg,^resize_inode,^flex_bg",
    sparse_super2: "-t ext4 -b 1024 -g 1024 -O sparse_super2",
    fast_commit: "-t ext4 -b 4096 -O fast_commit",
    inline_data: "-t ext4 -b 4096 -O inline_data",
    inline_data_in_large_inodes: "-t ext4 -b 1024 -I 512 -O inline_data",
    revision_0: "-t ext2 -b 1024 -r 0",
}
