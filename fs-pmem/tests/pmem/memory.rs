//! Large commits take no more memory than is reserved for them, and leave the right tree.

use allocation_counter::measure;
use escrow_fs_api::{FileSystem, Kind};

use crate::support::*;

fn commit(session: &mut Session, shape: &str) {
    let (changes, fs) = (session.changes().unwrap().0, session.fs.clone());
    let used = measure(|| drop(fs.commit(&changes).unwrap())).bytes_max as usize;
    let (buffer, index) = (fs.working_memory(), fs.memory_to_commit(counts_of(&changes)));
    println!("{shape}: {used} bytes, of {buffer} + {index}");
    assert!(used <= buffer + index, "{shape}");
    session.mark_committed();
}

fn session(mebibytes: usize) -> Session {
    let disk = Disk::new(&formatted(mebibytes as u64));
    let options = escrow_fs_pmem::Options { memory: 1 << 24, ..OPTIONS };
    Session::on(disk.clone(), escrow_fs_pmem::Pmem::mount(disk, options).unwrap())
}

#[test]
fn many_inodes_and_names_stay_within_their_memory() {
    let mut session = session(48);
    let dir = session.create(ROOT, "dir", Kind::Directory);
    let kinds = [Kind::File, Kind::Directory];
    let inodes: Vec<_> = (0..3000).map(|n| session.create(dir, n.to_string(), kinds[n % 2])).collect();
    commit(&mut session, "new inodes");
    for pair in inodes.chunks(2) {
        session.link(pair[1], "link", pair[0]);
        session.write(pair[0], 0, b"data", Way::Fresh);
    }
    commit(&mut session, "a first name or page in each");
    for round in 0..3 {
        for n in 0..inodes.len() {
            let name = |round| if round == 0 { n.to_string() } else { format!("{n}-{round}") };
            let ino = session.detach(dir, name(round));
            session.link(dir, name(round + 1), ino);
        }
        commit(&mut session, "renames");
    }
    assert_shows(&*session.fs, &session.tree);
    session.remove(ROOT, "dir");
    commit(&mut session, "freeing all");
    session.finish();
}

#[test]
fn a_file_of_many_extents_is_written_replaced_and_cut_within_its_memory() {
    const EXTENTS: u64 = 2000;
    let (mut session, mut rng) = (session(48), seeded(50));
    let files = ["replaced", "cut", "freed"].map(|name| session.create(ROOT, name, Kind::File));
    for index in 0..EXTENTS {
        files
            .iter()
            .for_each(|&file| session.write(file, 2 * index * PAGE, &index.to_le_bytes(), Way::Fresh));
    }
    commit(&mut session, "sparse files");
    session.truncate(files[1], 3 * PAGE + 5);
    session.remove(ROOT, "freed");
    commit(&mut session, "cutting and freeing");
    session.write(files[0], 0, &random::bytes(&mut rng, (EXTENTS * PAGE) as usize), Way::Fresh);
    commit(&mut session, "one extent over many");
    session.finish();
}
