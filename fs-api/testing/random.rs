//! Seeded random changes to a session.

use escrow_fs_api::{Device, FileSystem, Ino, Kind, Timestamp};
use fastrand::Rng;

use super::ROOT;
use super::session::{PAGE, Session, Way};

/// `ESCROW_SEED` replaces the usual seed.
pub fn seeded(usual: u64) -> Rng {
    let seed =
        std::env::var("ESCROW_SEED").map_or(usual, |seed| seed.parse().expect("ESCROW_SEED is a number"));
    println!("seed {seed}");
    Rng::with_seed(seed)
}

/// `ESCROW_ROUNDS` multiplies the usual number of rounds.
pub fn rounds(usual: usize) -> usize {
    usual
        * std::env::var("ESCROW_ROUNDS")
            .map_or(1, |factor| factor.parse().expect("ESCROW_ROUNDS is a number"))
}

pub fn bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

pub fn name(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.u8(..4) == 0 { rng.usize(6..=255) } else { rng.usize(6..20) };
    (0..len).map(|_| rng.u8(b'0'..)).collect()
}

fn spread(rng: &mut Rng, bits: u32) -> u64 {
    let bits = rng.u32(..=bits);
    rng.u64(..1 << bits)
}

/// An ACL that gives one user the right to read.
pub fn acl(uid: u32) -> Vec<u8> {
    let entries = [(1u32, 6, !0), (2, 4, uid), (4, 4, !0), (0x10, 4, !0), (0x20, 0, !0)];
    [2].into_iter()
        .chain(entries.into_iter().flat_map(|(tag, rights, id)| [tag | rights << 16, id]))
        .flat_map(u32::to_le_bytes)
        .collect()
}

impl Session {
    fn pick(&self, rng: &mut Rng, kind: Kind) -> Option<Ino> {
        let inodes = self.tree.iter().filter(|(_, node)| node.attributes.kind == kind).map(|(&ino, _)| ino);
        rng.choice(inodes.collect::<Vec<_>>())
    }

    fn contains(&self, outer: Ino, inner: Ino) -> bool {
        outer == inner || self.tree[&outer].entries.values().any(|&child| self.contains(child, inner))
    }

    /// With `in_place`, some writes are not atomic.
    pub fn change_randomly(&mut self, rng: &mut Rng, steps: usize, in_place: bool) {
        for _ in 0..steps {
            let (dir, file) = (self.pick(rng, Kind::Directory).unwrap(), self.pick(rng, Kind::File));
            let entry = rng.choice(&self.tree[&dir].entries).map(|(name, &ino)| (name.clone(), ino));
            let entry = entry.filter(|(name, _)| name != b"lost+found");
            match (rng.u8(..20), file, entry) {
                (0..=5, Some(file), _) => self.write_randomly(rng, file, in_place),
                (6 | 7, Some(file), _) => {
                    let size = self.tree[&file].attributes.size.min(1 << 20);
                    self.truncate(file, if rng.bool() { rng.u64(..=size) } else { size + spread(rng, 14) });
                }
                (8, Some(file), _) => self.link(dir, name(rng), file),
                (9 | 10, _, Some((name, _))) => self.remove(dir, name),
                (11, _, Some((old, ino))) if self.tree[&ino].attributes.kind == Kind::File => {
                    _ = self.detach(dir, old)
                }
                (12, Some(file), _) if self.tree[&file].attributes.links == 0 => self.forget(file),
                (12, Some(file), Some((old, _))) => {
                    self.node(file).attributes.links += 1;
                    self.remove(dir, &old);
                    self.node(file).attributes.links -= 1;
                    self.link(dir, old, file);
                }
                (13, _, Some((old, ino))) => {
                    let to =
                        self.pick(rng, Kind::Directory).filter(|&to| !self.contains(ino, to)).unwrap_or(ROOT);
                    self.detach(dir, old);
                    self.link(to, name(rng), ino);
                }
                (14, _, entry) => self.describe_randomly(rng, entry.map_or(dir, |(_, ino)| ino)),
                (15, ..) => (0..spread(rng, 7)).for_each(|_| _ = self.create(dir, name(rng), Kind::Fifo)),
                _ => self.create_randomly(rng, dir, in_place),
            }
        }
    }

    fn write_randomly(&mut self, rng: &mut Rng, file: Ino, in_place: bool) {
        let way = *rng.choice(&[Way::Fresh, Way::Staged, Way::InPlace][..2 + usize::from(in_place)]).unwrap();
        let size = self.tree[&file].attributes.size.min(1 << 20);
        let (offset, len) = (rng.u64(..=size), spread(rng, 16) as usize);
        if self.fs.can_preallocate() && rng.u8(..4) == 0 {
            let first = rng.u64(..=size / PAGE + 2);
            self.preallocate(file, first..first + 1 + spread(rng, 5));
        }
        match rng.u8(..16) {
            0 => self.write(file, spread(rng, 33), &bytes(rng, len), way),
            1 | 2 => (0..spread(rng, 7))
                .for_each(|step| self.write(file, offset + 2 * step * PAGE, &bytes(rng, 9), way)),
            3..8 => self.write(file, size, &bytes(rng, len), way),
            _ => self.write(file, offset, &bytes(rng, len), way),
        }
    }

    fn create_randomly(&mut self, rng: &mut Rng, dir: Ino, in_place: bool) {
        use Kind::*;
        let kind = rng
            .choice([File, File, File, Directory, Directory, Symlink, CharDevice, BlockDevice, Socket])
            .unwrap();
        let ino = self.create(dir, name(rng), kind);
        match kind {
            File => self.write_randomly(rng, ino, in_place),
            Symlink => {
                self.node(ino).target =
                    (0..rng.choice([1, 59, 60, 61, 1023]).unwrap()).map(|_| rng.u8(1..)).collect()
            }
            CharDevice | BlockDevice => {
                self.node(ino).attributes.device =
                    Device { major: spread(rng, 12) as u32, minor: spread(rng, 20) as u32 };
            }
            _ => {}
        }
        if rng.bool() {
            self.describe_randomly(rng, ino);
        }
    }

    fn describe_randomly(&mut self, rng: &mut Rng, ino: Ino) {
        let (limits, node) = (self.fs.limits(), self.node(ino));
        let attributes = &mut node.attributes;
        (attributes.mode, attributes.uid, attributes.gid) = (rng.u16(..0o10000), rng.u32(..), rng.u32(..));
        for time in [&mut attributes.accessed, &mut attributes.modified, &mut attributes.changed] {
            // e2fsck takes the last 68 years for a mistake of old kernels.
            let seconds = rng.i64(limits.seconds.0..=limits.seconds.1.min(1 << 33));
            *time = Timestamp {
                seconds,
                nanoseconds: if limits.nanoseconds { rng.u32(..1_000_000_000) } else { 0 },
            };
        }
        node.xattrs.clear();
        for _ in 0..rng.u8(..4) {
            let (prefix, len) =
                (rng.choice(["user.", "trusted.", "security."]).unwrap(), spread(rng, 8) as usize);
            node.xattrs.insert([prefix.as_bytes(), &name(rng)[..6]].concat(), bytes(rng, len));
        }
        if rng.u8(..4) == 0 {
            node.xattrs.insert(b"system.posix_acl_access".into(), acl(rng.u32(..)));
        }
    }
}
