//! The traps of JBD2. `debugfs` writes the logs that are not ours.

use escrow_fs_api::{FileSystem, Kind};

use crate::full::fill;
use crate::support::*;

const MAGIC: [u8; 4] = [0xc0, 0x3b, 0x39, 0x98];
const BLOCK: u64 = 1024;

/// A disk with a file of three blocks, and those blocks' numbers.
fn with_file(options: &str) -> (Image, [u64; 3]) {
    let mut session = Session::new(&mke2fs(options, "8M"));
    session.create_file(ROOT, "file", &random::bytes(&mut seeded(13), 3 * BLOCK as usize));
    let image = session.finish();
    let blocks = [0, 1, 2].map(|block| image.offset_of("file", block) / BLOCK);
    (image, blocks)
}

/// Has `debugfs` add a transaction for each of `writes`: the arguments of `journal_write`, and its data.
fn log(image: &mut Image, open: &str, writes: &[(String, &[u8])]) {
    for (arguments, bytes) in writes {
        let data = Scratch::new();
        std::fs::write(data.path(), bytes).unwrap();
        image.debugfs(&format!("jo {open}\njw {arguments} {}\njc", data.path().display()));
    }
}

/// The first three blocks of the file, which a read-only mount, a recovery and e2fsck must agree on.
#[track_caller]
fn replayed(image: &Image) -> Vec<u8> {
    let ((tree, _), mut theirs) = (recovered(image).unwrap(), image.clone());
    theirs.run("e2fsck", &["-fy"]);
    let read_only = escrow_fs_ext::Ext::mount(Disk::new(image), true).unwrap();
    assert!(tree == recovered(&theirs).unwrap().0 && tree == read_tree(&read_only).unwrap());
    tree[&tree[&ROOT].entries[&b"file"[..]]].pages[&0][..3 * BLOCK as usize].into()
}

#[test]
fn every_kind_of_tag_is_replayed_with_escapes_and_revokes() {
    let mut data = random::bytes(&mut seeded(14), 3 * BLOCK as usize);
    data[BLOCK as usize..][..4].copy_from_slice(&MAGIC);
    for (features, open, expected) in [
        ("^64bit,^metadata_csum", "", "journal_incompat_revoke"),
        ("64bit,^metadata_csum", "", "journal_64bit"),
        ("^64bit,^metadata_csum", "-c", "journal_checksum "),
        ("^64bit", "-c -v 2", "journal_checksum_v2"),
        ("64bit", "-c -v 2", "journal_64bit journal_checksum_v2"),
        ("^64bit", "-c -v 3", "journal_checksum_v3"),
        ("64bit", "-c -v 3", "journal_64bit journal_checksum_v3"),
    ] {
        let (mut image, [a, b, c]) = with_file(&format!("-t ext4 -b 1024 -O {features}"));
        let old = image.read(c * BLOCK, BLOCK as usize);
        image.run("tune2fs", &["-O", "^has_journal"]);
        image.run("tune2fs", &["-j"]);
        log(&mut image, open, &[(format!("-b {a},{b},{c}"), &data)]);
        assert!(replayed(&image) == data, "{features} {open}");
        log(&mut image, open, &[(format!("-r {c}"), &[])]);
        assert!(image.field("Journal features").contains(expected), "{}", image.field("Journal features"));
        if expected != "journal_checksum " {
            assert!(replayed(&image) == [&data[..2 * BLOCK as usize], &old].concat(), "{features} {open}");
        }
    }
}

#[test]
fn the_log_ends_at_a_transaction_with_no_commit_block() {
    let (mut image, [a, b, c]) = with_file(CRAMPED);
    let [first, second] = [15, 16].map(|seed| random::bytes(&mut seeded(seed), 3 * BLOCK as usize));
    log(&mut image, "-c", &[(format!("-b {a},{b},{c}"), &first), (format!("-b {a},{b},{c} -c"), &second)]);
    assert!(replayed(&image) == first);
}

/// A disk that has crashed after three commits, and the tree after each.
fn three_commits(options: &str) -> (Image, Vec<Tree>) {
    let mut session = Session::new(&mke2fs(options, "8M"));
    let commit = |n| {
        session.create_file(ROOT, format!("file{n}"), b"data");
        session.commit();
        session.tree.clone()
    };
    let trees = (0..3).map(commit).collect();
    (session.disk.image(), trees)
}

/// The offsets of the journal's first 1024 blocks.
fn journal_blocks(image: &Image) -> Vec<u64> {
    let commands: String = (0..1024).map(|block| format!("bmap <8> {block}\n")).collect();
    let output = image.clone().debugfs(&commands);
    output.lines().filter_map(|line| line.parse::<u64>().ok()).map(|number| number * BLOCK).collect()
}

/// The places of the commit blocks in the journal.
fn commit_blocks(image: &Image) -> Vec<usize> {
    let blocks = journal_blocks(image);
    (0..blocks.len()).filter(|&at| image.read(blocks[at], 8) == [MAGIC, [0, 0, 0, 2]].concat()).collect()
}

#[test]
fn a_bad_checksum_ends_the_log_at_its_tail_and_is_damage_in_its_middle() {
    let (image, trees) = three_commits("-t ext4 -b 1024");
    let [_, second, last] = commit_blocks(&image)[..] else { panic!("three commit blocks were written") };
    let blocks = journal_blocks(&image);
    for (what, at) in [("commit block", last), ("copy", last - 1), ("descriptor", second + 1)] {
        let mut image = image.clone();
        image.flip(blocks[at] + 900);
        assert!(recovered(&image).unwrap().0 == trees[1], "{what}");
    }
    let mut image = image;
    image.flip(blocks[second - 1]);
    assert!(refusal(&image).contains("wrong checksum in the middle of the journal"));
}

#[test]
fn an_old_transaction_just_after_the_head_is_not_replayed() {
    let (crashed, _) = three_commits(UNCHECKED);
    let mut session = Session::new(&recovered(&crashed).unwrap().1);
    session.create_file(ROOT, "file3", b"data");
    session.commit();
    let image = session.disk.image();
    assert_eq!(commit_blocks(&image), commit_blocks(&crashed), "the new one ends where an old one starts");
    assert!(recovered(&image).unwrap().0 == session.tree);
}

#[test]
fn a_transaction_may_wrap_around_the_end_of_the_ring() {
    let (mut image, trees) = three_commits(UNCHECKED);
    assert_eq!(image.field("Total journal blocks"), "1024");
    let blocks = journal_blocks(&image);
    let mut ring: Vec<_> = blocks[1..].iter().map(|&offset| image.read(offset, BLOCK as usize)).collect();
    ring.rotate_left(3);
    blocks[1..].iter().zip(ring).for_each(|(&offset, block)| image.write(offset, &block));
    image.write(blocks[0] + 0x1c, &(1024 - 3u32).to_be_bytes());
    assert!(recovered(&image).unwrap().0 == trees[2]);
}

#[test]
fn a_journal_in_many_pieces_is_written_and_replayed() {
    let (mut rng, mut session) = (seeded(17), Session::new(&mke2fs("-t ext4 -b 1024 -O ^has_journal", "8M")));
    (0..1200).for_each(|n| _ = session.create_file(ROOT, n.to_string(), &random::bytes(&mut rng, 4096)));
    fill(&mut session, &mut rng);
    (0..1200).step_by(2).for_each(|n| session.remove(ROOT, n.to_string()));
    let mut image = session.finish();
    let (status, output) = image.run("tune2fs", &["-j", "-J", "size=1"]);
    assert_eq!(status, 0, "{output}");
    let extents = image.clone().debugfs("ex <8>");
    assert!(extents.lines().count() > 200, "{extents}");
    let history = History::record(&image, 2, |session, commit| {
        (1..100)
            .step_by(2)
            .for_each(|n| session.node(session.find(&n.to_string())).attributes.uid = 1 + commit as u32);
    });
    history.assert_atomic(history.cuts(), &mut rng);
}

#[test]
fn the_superblock_and_descriptors_are_judged_only_after_replay() {
    let (mut image, trees) = three_commits(DEFAULT);
    for offset in [1024 + 0xc, 4096 + 0xc, image.offset_of_inode("/") + 2] {
        image.flip(offset);
    }
    assert!(recovered(&image).unwrap().0 == trees[2]);

    let (mut image, _) = with_file(UNCHECKED);
    let mut later = image.clone();
    later.debugfs("feature encrypt");
    log(&mut image, "", &[("-b 1".into(), &later.read(1024, 1024))]);
    assert!(refusal(&image).ends_with("encrypt"));
}

#[test]
fn a_log_that_names_a_block_past_the_end_or_of_the_journal_is_refused() {
    let (image, _) = with_file(UNCHECKED);
    for block in [8192, image.offset_of("<8>", 100) / BLOCK] {
        let mut image = image.clone();
        log(&mut image, "", &[("-b 100".into(), &[1; BLOCK as usize])]);
        image.write(image.offset_of("<8>", 1) + 12, &(block as u32).to_be_bytes());
        assert!(refusal(&image).contains("the journal names an impossible block"));
    }
}

#[test]
fn a_block_that_starts_with_the_magic_number_is_escaped() {
    let mut session = Session::new(&mke2fs(CRAMPED, "8M"));
    let data = [&MAGIC[..], &random::bytes(&mut seeded(18), 500)].concat();
    let file = session.create_file(ROOT, "file", &data);
    session.commit();
    session.truncate(file, 100);
    session.commit();
    let (image, logged) = (session.disk.image(), [&[0; 4], &data[4..100], &[0; 4]].concat());
    assert!(
        session
            .disk
            .events()
            .iter()
            .any(|event| matches!(event, Event::Write(_, bytes) if bytes.starts_with(&logged)))
    );
    assert_eq!(replayed(&image)[..101], [&data[..100], &[0]].concat());
}

#[test]
fn replay_does_not_overwrite_data_in_a_freed_block_of_metadata() {
    let (mut rng, mut session) = (seeded(19), Session::new(&mke2fs("-t ext4 -b 1024", "4M")));
    let dirs: Vec<_> = (0..100).map(|n| session.create(ROOT, n.to_string(), Kind::Directory)).collect();
    let start = session.finish();
    let (mut session, block) = (Session::new(&start), start.offset_of("0", 0));
    dirs.iter().for_each(|&dir| _ = session.create(dir, "logged", Kind::Fifo));
    session.commit();
    (0..100).for_each(|n| session.remove(ROOT, n.to_string()));
    session.commit();
    fill(&mut session, &mut rng);
    let (mut image, pages) = (session.disk.image(), &session.tree[&session.find("filler")].pages);
    let reused = image.read(block, BLOCK as usize);
    assert!(pages.values().flat_map(|page| page.chunks(BLOCK as usize)).any(|data| data == reused));
    assert!(image.clone().debugfs("logdump").contains("revoke table"), "the log has been emptied since");
    assert!(recovered(&image).unwrap().0 == session.tree);
    assert_eq!(image.replay_with_e2fsck(), None);
    assert_shows(&mount(&image), &session.tree);
}

#[test]
fn needs_recovery_is_durable_for_as_long_as_the_log_is_in_use() {
    let start = mke2fs(DEFAULT, "16M");
    let (journal, mut rng) = (start.offset_of("<8>", 0), seeded(20));
    let history = History::record(&start, 3, |session, _| session.change_randomly(&mut rng, 5, true));
    let is_flagged = |image: &Image| image.read(1024 + 0x60, 1)[0] & 4 != 0;
    let mut logs = 0;
    for cut in history.cuts().into_iter().cycle().take(400) {
        let image = start.after_cut(&history.events[..cut], &mut rng);
        let in_use = image.read(journal + 0x1c, 4) != [0; 4];
        assert!(is_flagged(&image) || !in_use, "cut {cut}");
        logs += usize::from(in_use);
    }
    assert!(logs > 0 && !is_flagged(&start.after_cut(&history.events, &mut rng)));
}

#[test]
fn a_commit_takes_two_flushes() {
    let mut session = Session::new(&mke2fs(DEFAULT, "16M"));
    session.create(ROOT, "first", Kind::File);
    session.commit();
    let before = session.disk.event_count();
    session.change_randomly(&mut seeded(21), 50, true);
    session.commit();
    assert_eq!(
        session.disk.events()[before..].iter().filter(|event| matches!(event, Event::Flush)).count(),
        2
    );
    assert!(!session.fs.is_read_only());
}
