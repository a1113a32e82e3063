//! Damaged disks: no panic, no hang and no runaway memory, and damage that is found ends all writing.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use allocation_counter::measure;
use escrow_abi::Errno;
use escrow_fs_api::*;
use escrow_fs_ext::{Ext, resolve_in_doubt};
use escrow_sync::Page;
use fastrand::Rng;

use crate::support::bulk::{change_of, many_files};
use crate::support::*;

const MAX_MEMORY: u64 = 32 << 20;
const MAX_REQUESTS: u64 = 50_000;

struct Probe<'a> {
    ext: &'a Ext,
    found_damage: bool,
}

impl Probe<'_> {
    fn check<T>(&mut self, outcome: Result<T>) -> Option<T> {
        if let Err(Errno::EUCLEAN) = outcome {
            assert!(self.ext.is_read_only());
            self.found_damage = true;
        }
        outcome.ok()
    }

    /// Reads all that can be reached, and returns each name with its directory and inode.
    fn walk(&mut self) -> Vec<(Ino, Vec<u8>, Ino)> {
        let (ext, pages) = (self.ext, [(); 8].map(|()| Page::unfilled().unwrap()));
        let (mut seen, mut pending, mut names) = (BTreeSet::new(), vec![ROOT], Vec::new());
        while let Some(ino) = pending.pop() {
            let Some(inode) = seen.insert(ino).then(|| self.check(ext.read_inode(ino))).flatten() else {
                continue;
            };
            self.check(ext.read_xattrs(ino));
            self.check(ext.read_link(ino));
            for page in [0, 8, 70, inode.attributes.size / PAGE] {
                self.check(ext.read_pages(ino, page, &pages));
                self.check(ext.is_allocated(ino, page));
            }
            let first = names.len();
            self.check(ext.list(ino, &mut |name, child, _| {
                names.push((ino, name.to_vec(), child));
                ControlFlow::Continue(())
            }));
            for (_, name, child) in names[first..].iter().step_by(1 + (names.len() - first) / 32) {
                self.check(ext.lookup(ino, name));
                pending.push(*child);
            }
        }
        names.retain(|(.., ino)| seen.contains(ino));
        names
    }

    /// What a VFS that believes the disk could ask of it.
    fn change(&mut self, (dir, name, ino): &(Ino, Vec<u8>, Ino), rng: &mut Rng) -> Result<()> {
        let (mut changes, _) = many_files(self.ext, rng.u64(..2) * 20)?;
        let mut change = change_of(*ino, self.ext.read_inode(*ino)?.attributes);
        let (kind, size) = (change.attributes.kind, change.attributes.size);
        for name in &mut changes.names {
            name.dir = if kind == Kind::Directory { *ino } else { *dir };
            name.name = random::name(rng).into();
        }
        match (rng.u8(..4), kind) {
            (0, _) if changes.is_empty() => {
                changes.names.push(NameChange {
                    dir: *dir,
                    name: name[..].into(),
                    existed: true,
                    target: None,
                });
                changes.freed.push(*ino);
                return self.ext.commit(&changes).map(drop);
            }
            (1, _) => {
                change.xattrs =
                    Some([Xattr { name: b"user.a".into(), value: vec![1; rng.usize(..300)] }].into())
            }
            (_, Kind::Directory) => change.parent = Some(ROOT),
            (2, Kind::File) => {
                change.truncated_to = Some(rng.u64(..=size));
                change.attributes.size = rng.u64(..=size) + rng.u64(..2) * size;
            }
            (_, Kind::File) => {
                let (index, page) = (rng.u64(..=size / PAGE + 1), Page::zeroed().unwrap());
                let data = if rng.bool() { PageData::Fresh(page) } else { PageData::InPlace(page) };
                change.attributes.size = size.max((index + 1) * PAGE);
                change.pages.push(PageChange { index, data });
            }
            _ => {}
        }
        changes.inodes.push(change);
        self.ext.commit(&changes).map(drop)
    }
}

/// Returns whether damage was found.
fn exercise(disk: &Arc<Disk>, rng: &mut Rng) -> bool {
    _ = resolve_in_doubt(&[disk.clone() as Arc<dyn BlockDevice>]);
    let Ok(ext) = Ext::mount(disk.clone(), rng.u8(..8) == 0) else { return true };
    let mut probe = Probe { ext: &ext, found_damage: false };
    // A walk that finds damage would keep it from ever reaching a commit.
    let walk = |ext: Ext| Probe { ext: &ext, found_damage: false }.walk();
    let mut names = Ext::mount(disk.clone(), true).map(walk).unwrap_or_default();
    rng.shuffle(&mut names);
    // Each inode is changed once, so that none is used after it is freed.
    let mut changed = BTreeSet::new();
    names.retain(|&(dir, _, ino)| changed.len() < 12 && !changed.contains(&dir) && changed.insert(ino));
    for name in &names {
        let outcome = probe.change(name, rng);
        probe.check(outcome);
    }
    probe.walk();
    if probe.found_damage {
        assert_eq!(ext.reserve(ChangeCounts::default()), Err(Errno::EROFS));
    }
    probe.check(ext.unmount());
    probe.found_damage
}

/// The places of the sectors that are read, and that hold more than zeros.
fn targets(image: &Image) -> Vec<u64> {
    let disk = Disk::new(image);
    let ext = Ext::mount(disk.clone(), true).unwrap();
    let tree = read_tree(&ext).unwrap();
    let data: BTreeSet<_> =
        tree.values().flat_map(|node| node.pages.values()).flat_map(|page| page.chunks(512)).collect();
    exercise(&disk, &mut Rng::with_seed(0));
    let blocks: BTreeSet<_> = disk.reads.lock().unwrap().iter().copied().collect();
    let sectors = blocks.into_iter().flat_map(|offset| [offset, offset + 512]);
    let holds_metadata = |sector: Vec<u8>| sector != [0; 512] && !data.contains(&sector[..]);
    sectors.filter(|&offset| holds_metadata(image.read(offset, 512))).collect()
}

fn damage(image: &mut Image, targets: &[u64], rng: &mut Rng) {
    // The first few are the superblock and the descriptors.
    let sector = targets[if rng.u8(..8) == 0 { rng.usize(..4) } else { rng.usize(..targets.len()) }];
    for _ in 0..1 << rng.u8(..3) {
        let at = sector + 4 * if rng.bool() { rng.u64(..16) } else { rng.u64(..128) };
        let old = u32::from_le_bytes(image.read(at, 4).try_into().unwrap());
        let new = match rng.u8(..8) {
            0 => rng.choice([0, 1, 0x8000, 0xffff, 0xffff_0000, 1 << 31, u32::MAX]).unwrap(),
            1 => old.wrapping_add_signed(rng.i32(-4..=4) << (8 * rng.u32(..4))),
            2 => (rng.choice(targets).unwrap() / 1024) as u32,
            3 => old & 0xffff_0000 | rng.u32(..1100),
            4 => rng.u32(..),
            5 => return image.write(sector, &image.read(*rng.choice(targets).unwrap(), 512)),
            _ => old ^ 1 << rng.u32(..32),
        };
        image.write(at, &new.to_le_bytes());
    }
}

fn fuzz(options: &str, crashed: bool) {
    let mut rng = seeded(options.len() as u64 + u64::from(crashed));
    let mut session = Session::new(&Source::new(&mut rng).pack(&format!("{options} -b 1024 -N 1024"), "8M"));
    session.remove(ROOT, "lost+found");
    let (dir, file) = (session.find("dir200"), session.find("file1"));
    session.tree[&dir].entries.clone().into_keys().skip(20).for_each(|name| session.remove(dir, name));
    (0..400).for_each(|n| session.link(dir, format!("{n:0>250}"), file));
    for _ in 0..4 {
        session.change_randomly(&mut rng, 10, true);
        session.commit();
    }
    if !crashed {
        session.fs.unmount().unwrap();
    }
    let sound = session.disk.image();
    let (targets, mut found) = (targets(&sound), 0);
    assert!(!exercise(&Disk::new(&sound), &mut rng), "damage is reported on a sound disk");
    for round in 0..rounds(300) {
        let mut image = sound.clone();
        (0..1 << rng.u8(..4)).for_each(|_| damage(&mut image, &targets, &mut rng));
        let disk = Disk::new(&image);
        let memory =
            catch_unwind(AssertUnwindSafe(|| measure(|| found += usize::from(exercise(&disk, &mut rng)))));
        let (memory, requests) =
            (memory.unwrap_or_else(|_| panic!("round {round}")).bytes_max, disk.requests.load(SeqCst));
        assert!(
            memory < MAX_MEMORY && requests < MAX_REQUESTS,
            "round {round}: {memory} bytes, {requests} requests"
        );
    }
    println!("damage found in {found} of {} rounds", rounds(300));
    assert!(found > rounds(300) / 10);
}

#[test]
fn ext4_with_checksums() {
    fuzz("-t ext4", false);
}

#[test]
fn ext4_with_no_checksums() {
    fuzz("-t ext4 -O ^metadata_csum,uninit_bg,meta_bg,^resize_inode", false);
}

#[test]
fn inline_data() {
    fuzz("-t ext4 -O ^metadata_csum,^64bit,inline_data,orphan_file", false);
}

#[test]
fn ext2() {
    fuzz("-t ext2 -I 128", false);
}

#[test]
fn a_journal_with_checksums() {
    fuzz("-t ext4", true);
}

#[test]
fn a_journal_with_no_checksums() {
    fuzz("-t ext3", true);
}
