//! Random change sets match a model, and leave a disk that e2fsck finds clean, in every format.

use crate::support::*;

fn matches_the_model(options: &str) {
    let (mut rng, mut image) = (seeded(options.bytes().map(u64::from).sum()), mke2fs(options, "64M"));
    for _ in 0..2 {
        let mut session = Session::new(&image);
        for _ in 0..25 {
            let steps = rng.usize(1..24);
            session.change_randomly(&mut rng, steps, true);
            session.commit();
        }
        image = session.finish();
    }
}

macro_rules! formats {
    ($($name:ident: $options:expr,)*) => {
        $(mod $name {
            #[test]
            fn matches_the_model() {
                super::matches_the_model($options);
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
}
