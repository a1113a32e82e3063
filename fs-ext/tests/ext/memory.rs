//! Commits and mounts on a small machine, with no memory to spare. `ESCROW_ROUNDS=25` gives 500,000 files.

use std::ops::ControlFlow;
use std::sync::Arc;

use allocation_counter::measure;
use escrow_abi::Errno;
use escrow_fs_api::*;
use escrow_fs_ext::{Ext, MountError};
use escrow_sync::memory::with_reserve;
use escrow_sync::{Page, set_spare_pages};

use crate::support::bulk::*;
use crate::support::*;

/// Runs `work` with nothing but the reserve, and gives the most bytes that it held.
fn on_reserve(work: impl FnOnce()) -> usize {
    set_spare_pages(0);
    let memory = measure(|| with_reserve(work));
    set_spare_pages(usize::MAX);
    memory.bytes_max as usize
}

struct Trial {
    disk: Arc<ThinDisk>,
    ext: Ext,
    files: usize,
    /// How many inodes share a block of a table.
    stride: usize,
}

impl Trial {
    fn new(options: &str, files: usize, stride: usize) -> Self {
        use_small_machine();
        let disk =
            ThinDisk::new(&mke2fs(&format!("{options} -N {}", 2 * files), &format!("{}K", 40 * files)));
        Self { ext: Ext::mount(disk.clone(), false).unwrap(), disk, files, stride }
    }

    /// The cache starts empty, so it counts too.
    fn commit(&self, shape: &str, changes: &ChangeSet) {
        let counts = counts_of(changes);
        self.ext.reserve(counts).unwrap();
        self.ext.drop_cache();
        let used = on_reserve(|| drop(self.ext.commit(changes).unwrap()));
        let (buffer, index) = (self.ext.working_memory(), self.ext.memory_to_commit(counts));
        println!("{shape}: {used} bytes, of {buffer} + {index}");
        assert!(used <= buffer + index && buffer <= 1 << 20, "{shape}");
        self.ext.release(counts);
    }

    fn attributes(&self, ino: Ino) -> Attributes {
        self.ext.read_inode(ino).unwrap().attributes
    }

    fn create(&self, changes: &mut ChangeSet, dir: Ino, name: &str, kind: Kind) -> Ino {
        let (ino, is_dir) = (self.ext.reserve_ino(dir, kind).unwrap(), kind == Kind::Directory);
        let attributes = Attributes { kind, links: 1 + u32::from(is_dir), size: 0, ..self.attributes(ROOT) };
        changes.inodes.push(InodeChange {
            created: true,
            parent: is_dir.then_some(dir),
            ..change_of(ino, attributes)
        });
        changes.names.push(name_change(dir, name, false, Some((ino, kind))));
        ino
    }

    fn count_subdirectories(&self, changes: &mut ChangeSet, dir: Ino, more: i32) {
        let attributes = self.attributes(dir);
        changes.inodes.push(change_of(
            dir,
            Attributes { links: attributes.links.strict_add_signed(more), ..attributes },
        ));
    }

    fn names_in(&self, dir: Ino) -> usize {
        let mut count = 0;
        let mut visit = |_: &[u8], _, _| {
            count += 1;
            ControlFlow::Continue(())
        };
        self.ext.list(dir, &mut visit).unwrap();
        count
    }

    fn one_huge_directory(&self) {
        let mut changes = ChangeSet::default();
        let dir = self.create(&mut changes, ROOT, "huge", Kind::Directory);
        self.count_subdirectories(&mut changes, ROOT, 1);
        let files: Vec<_> =
            (0..self.files).map(|n| self.create(&mut changes, dir, &n.to_string(), Kind::File)).collect();
        self.commit("new files in one directory", &changes);

        let scattered = || files.iter().copied().enumerate().step_by(self.stride).rev();
        let update = |edit: &dyn Fn(&mut InodeChange)| {
            let mut inodes: Vec<_> =
                scattered().map(|(_, ino)| change_of(ino, self.attributes(ino))).collect();
            inodes.iter_mut().for_each(edit);
            ChangeSet { inodes, ..ChangeSet::default() }
        };
        self.commit("scattered chmods", &update(&|change| change.attributes.mode = 0o123));
        assert!(scattered().all(|(_, ino)| self.attributes(ino).mode == 0o123));

        let xattrs: Arc<[Xattr]> =
            [Xattr { name: b"user.large".into(), value: vec![7; self.ext.limits().max_xattr_bytes - 32] }]
                .into();
        self.commit("large attributes", &update(&|change| change.xattrs = Some(xattrs.clone())));
        assert!(scattered().all(|(_, ino)| self.ext.read_xattrs(ino).unwrap() == *xattrs));

        let mut changes = ChangeSet::default();
        for (n, ino) in scattered() {
            changes.names.push(name_change(dir, &n.to_string(), true, None));
            changes.names.push(name_change(dir, &format!("{n:0100}"), false, Some((ino, Kind::File))));
        }
        self.commit("renames", &changes);
        assert_eq!(self.names_in(dir), files.len());

        let mut changes = update(&|change| change.attributes.links = 0);
        changes.names.extend(scattered().map(|(n, _)| name_change(dir, &format!("{n:0100}"), true, None)));
        self.commit("scattered orphans", &changes);
        self.commit("scattered deletes", &freeing(scattered().map(|(_, ino)| ino)));
        assert_eq!(self.names_in(dir), files.len() - scattered().len());

        let rest = files.iter().enumerate().filter(|(n, _)| n % self.stride != 0).map(|(_, &ino)| ino);
        let mut changes = freeing(rest.chain([dir]));
        changes.names.push(name_change(ROOT, "huge", true, None));
        self.count_subdirectories(&mut changes, ROOT, -1);
        self.commit("freeing the directory", &changes);
    }

    fn many_directories(&self) {
        let mut changes = ChangeSet::default();
        let tops = self.files / 400;
        for top in 0..tops {
            let top = self.create(&mut changes, ROOT, &top.to_string(), Kind::Directory);
            changes.inodes.last_mut().unwrap().attributes.links += 200;
            for n in 0..200 {
                let dir = self.create(&mut changes, top, &n.to_string(), Kind::Directory);
                self.create(&mut changes, dir, "file", Kind::File);
            }
        }
        self.count_subdirectories(&mut changes, ROOT, tops as i32);
        self.commit("new directories", &changes);

        let mut more = ChangeSet::default();
        for name in changes.names.iter().filter(|name| *name.name == *b"file") {
            self.create(&mut more, name.dir, "another", Kind::File);
        }
        self.commit("new files in many directories", &more);
        assert!(more.names.iter().all(|name| self.names_in(name.dir) == 2));
    }

    /// No two of its pages are neighbours, in the file or on the disk.
    fn sparse_file(&self, extents: u64) {
        let mut changes = ChangeSet::default();
        let file = self.create(&mut changes, ROOT, "sparse", Kind::File);
        changes.inodes[0].attributes.size = 2 * extents * PAGE;
        let (pages, mut gaps) = ([(); 2].map(|()| Page::unfilled().unwrap()), Vec::new());
        for index in 0..extents {
            pages.iter().for_each(|page| stamp(page, index + 1));
            let staged = self.ext.stage(file, &pages).unwrap();
            changes.inodes[0].pages.push(PageChange { index: 2 * index, data: PageData::Staged(staged[0]) });
            gaps.push(staged[1]);
        }
        self.commit("a sparse file", &changes);
        gaps.into_iter().for_each(|staged| self.ext.unstage(staged));

        let holes = (0..extents).step_by(50).map(|index| (file, 2 * index..2 * index + 1)).collect();
        let inodes = vec![change_of(file, self.attributes(file))];
        self.commit("holes all over it", &ChangeSet { inodes, holes, ..ChangeSet::default() });
        for index in (0..extents).step_by(25) {
            self.ext.read_pages(file, 2 * index, &pages[..1]).unwrap();
            assert_eq!(number_of(&pages[0]), if index % 50 == 0 { 0 } else { index + 1 });
        }

        let mut changes = freeing([file]);
        changes.names.push(name_change(ROOT, "sparse", true, None));
        self.commit("freeing it", &changes);
    }

    fn finish(self) {
        self.ext.unmount().unwrap();
        self.disk.rest.image().assert_clean();
    }
}

fn name_change(dir: Ino, name: &str, existed: bool, target: Option<(Ino, Kind)>) -> NameChange {
    NameChange { dir, name: name.as_bytes().into(), existed, target }
}

fn freeing(inodes: impl IntoIterator<Item = Ino>) -> ChangeSet {
    ChangeSet { freed: inodes.into_iter().collect(), ..ChangeSet::default() }
}

fn every_shape(options: &str, files: usize, stride: usize) {
    let trial = Trial::new(options, rounds(files), stride);
    trial.one_huge_directory();
    trial.many_directories();
    if trial.ext.statistics().block_size == PAGE {
        trial.sparse_file(2 * trial.files as u64);
    }
    trial.finish();
}

#[test]
fn commits_of_every_shape_stay_within_their_memory_on_ext4() {
    every_shape(&format!("{DEFAULT} -J size=4"), 20_000, 16);
}

#[test]
fn commits_of_every_shape_stay_within_their_memory_on_ext3_with_small_blocks() {
    every_shape("-t ext3 -b 1024 -I 1024 -J size=1", 4000, 1);
}

#[test]
fn commits_of_every_shape_stay_within_their_memory_with_no_journal() {
    every_shape("-t ext2 -b 4096 -I 1024", 4000, 4);
}

#[test]
fn a_read_that_is_short_of_memory_does_no_lasting_harm() {
    let image = Source::new(&mut seeded(40)).pack(DEFAULT, "16M");
    let (expected, ext) = (read_tree(&mount(&image)).unwrap(), mount(&image));
    ext.drop_cache();
    set_spare_pages(0);
    assert_eq!(ext.lookup(ROOT, b"dir5"), Err(Errno::ENOMEM));
    assert_eq!(ext.reserve_ino(ROOT, Kind::File), Err(Errno::ENOMEM));
    assert_eq!(Ext::mount(Disk::new(&image), false).err(), Some(MountError::Device(Errno::ENOMEM)));
    set_spare_pages(usize::MAX);
    assert!(!ext.is_read_only() && read_tree(&ext).unwrap() == expected);
}

#[test]
fn a_small_machine_replays_a_large_log_and_caches_only_its_share() {
    const FILES: u64 = 4000;
    let disk = Disk::new(&mke2fs(&format!("{DEFAULT} -I 4096 -N 4100 -J size=32"), "80M"));
    let ext = Ext::mount(disk.clone(), false).unwrap();
    ext.commit(&many_files(&ext, FILES).unwrap().0).unwrap();
    let crashed = Disk::new(&disk.image());
    assert_ne!(crashed.image().field("Journal start"), "0");

    // 16 MiB, so that the inodes take four times the cache's share.
    escrow_sync::set_total_pages(4096);
    let mut ext = None;
    let used = on_reserve(|| ext = Some(Ext::mount(crashed.clone(), false).unwrap()));
    assert!(used < (512 << 10) + 24 * FILES as usize, "{used}");
    let ext = ext.unwrap();
    assert_eq!(read_tree(&ext).unwrap().len() as u64, FILES + 2);
    assert_eq!(ext.cached_bytes(), escrow_sync::memory::total() as u64 / 4);
}
