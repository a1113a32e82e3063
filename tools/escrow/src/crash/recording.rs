//! The writes and flushes of one run, and the states that a power cut could have left.
//!
//! The fault model: a write is durable once a later flush of its own disk has happened. Of the other
//! writes, any subset of sectors may have reached the disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use escrow_fs_api::SECTOR_SIZE;
use fastrand::Rng;

/// A JBD2 block's magic number, and the type of a commit block.
const COMMIT_BLOCK: [u8; 8] = [0xc0, 0x3b, 0x39, 0x98, 0, 0, 0, 2];
/// How often a write that a cut does not lose is torn.
const TEAR_CHANCE: f64 = 0.1;

/// Bytes for a disk, and where the recording keeps them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Write {
    pub disk: usize,
    pub offset: u64,
    len: usize,
    kept_at: u64,
}

#[derive(Clone, Copy)]
enum Request {
    Write { write: Write, has_commit_block: bool },
    Flush { disk: usize },
}

/// A moment of the run, and the luck of the writes that were not yet durable.
#[derive(Clone, Copy)]
pub struct Cut {
    /// The number of requests made before it.
    position: usize,
    /// The chance that a write that is not durable reaches the disk.
    survival: f64,
    seed: u64,
    /// A request that is lost, whatever its luck.
    doomed: Option<usize>,
}

pub struct Recording {
    requests: Vec<Request>,
    data: File,
    data_len: u64,
}

impl Recording {
    pub fn new() -> io::Result<Self> {
        Ok(Self { requests: Vec::new(), data: tempfile::tempfile()?, data_len: 0 })
    }

    pub fn write(&mut self, disk: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.data.write_all_at(bytes, self.data_len)?;
        let write = Write { disk, offset, len: bytes.len(), kept_at: self.data_len };
        let has_commit_block = bytes.chunks(SECTOR_SIZE).any(|sector| sector.starts_with(&COMMIT_BLOCK));
        self.requests.push(Request::Write { write, has_commit_block });
        self.data_len += bytes.len() as u64;
        Ok(())
    }

    pub fn flush(&mut self, disk: usize) {
        self.requests.push(Request::Flush { disk });
    }

    pub fn bytes(&self, write: &Write) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; write.len];
        self.data.read_exact_at(&mut bytes, write.kept_at).map(|()| bytes)
    }

    pub fn writes(&self) -> impl Iterator<Item = Write> {
        self.requests.iter().filter_map(|request| match request {
            Request::Write { write, .. } => Some(*write),
            Request::Flush { .. } => None,
        })
    }

    pub fn flushes(&self) -> usize {
        self.requests.len() - self.writes().count()
    }

    /// Up to half of the cuts fall exactly on flush boundaries, so with enough cuts every one is tried.
    /// Up to a quarter lose just one write before a flush, which finds a write that relies on another.
    pub fn plan(&self, count: usize, rng: &mut Rng) -> Vec<Cut> {
        let boundaries = self.boundaries();
        let exact = rng.choose_multiple(boundaries.iter().copied(), count / 2);
        let mut cuts: Vec<_> = exact
            .into_iter()
            .map(|position| Cut { position, survival: 0.0, seed: 0, doomed: None })
            .collect();
        let single_losses =
            boundaries.windows(2).filter(|interval| interval[1] - interval[0] > 2).flat_map(|interval| {
                let position = interval[1] - 1;
                (interval[0]..position - 1).map(move |lost| Cut {
                    position,
                    survival: 1.0,
                    seed: 0,
                    doomed: Some(lost),
                })
            });
        let mut single_losses: Vec<_> = single_losses.collect();
        rng.shuffle(&mut single_losses);
        // A commit block relies on every write before it, so those come first.
        single_losses.sort_by_key(|cut| {
            !matches!(self.requests[cut.position - 1], Request::Write { has_commit_block: true, .. })
        });
        cuts.extend(single_losses.into_iter().take(count / 4));
        cuts.resize_with(count, || random_cut(&boundaries, rng));
        cuts
    }

    pub fn random_cut(&self, rng: &mut Rng) -> Cut {
        random_cut(&self.boundaries(), rng)
    }

    /// The start, the position after each flush, and the end.
    fn boundaries(&self) -> Vec<usize> {
        let is_boundary = |&at: &usize| {
            at == 0 || at == self.requests.len() || matches!(self.requests[at - 1], Request::Flush { .. })
        };
        (0..=self.requests.len()).filter(is_boundary).collect()
    }

    /// What reached the disks, in the order in which to apply it.
    pub fn survivors(&self, cut: Cut) -> Vec<Write> {
        let mut rng = Rng::with_seed(cut.seed);
        let (mut flushed, mut survivors) = (Vec::new(), Vec::new());
        for (index, request) in self.requests[..cut.position].iter().enumerate().rev() {
            match *request {
                Request::Flush { disk } if !flushed.contains(&disk) => flushed.push(disk),
                Request::Flush { .. } => {}
                Request::Write { write, .. } if flushed.contains(&write.disk) => survivors.push(write),
                Request::Write { .. } if cut.doomed == Some(index) || rng.f64() >= cut.survival => {}
                Request::Write { write, .. } if cut.doomed.is_some() || rng.f64() >= TEAR_CHANCE => {
                    survivors.push(write)
                }
                Request::Write { write, .. } => survivors.extend(write.sectors().filter(|_| rng.bool())),
            }
        }
        survivors.reverse();
        survivors
    }
}

/// Each interval between flushes is as likely as any other, however few writes it has: the short ones
/// hold the commit blocks.
fn random_cut(boundaries: &[usize], rng: &mut Rng) -> Cut {
    let interval = rng.choice(boundaries.windows(2)).unwrap_or(&[0, 0]);
    // Just before the flush, the most writes are in doubt.
    let last = interval[1].saturating_sub(1);
    let position = if rng.bool() { last } else { rng.usize(interval[0]..=last) };
    Cut { position, survival: rng.f64().sqrt(), seed: rng.u64(..), doomed: None }
}

impl Write {
    fn sectors(self) -> impl Iterator<Item = Self> {
        (0..self.len).step_by(SECTOR_SIZE).map(move |at| Self {
            offset: self.offset + at as u64,
            len: SECTOR_SIZE.min(self.len - at),
            kept_at: self.kept_at + at as u64,
            ..self
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const SEED: u64 = 1;

    /// Each state is the set of sectors that reached a disk, as (disk, sector).
    fn states(recording: &Recording, cuts: usize) -> BTreeSet<Vec<(usize, u64)>> {
        println!("seed {SEED}");
        let state = |cut| {
            let sectors = recording.survivors(cut).into_iter().flat_map(Write::sectors);
            BTreeSet::from_iter(sectors.map(|write| (write.disk, write.offset / 512))).into_iter().collect()
        };
        recording.plan(cuts, &mut Rng::with_seed(SEED)).into_iter().map(state).collect()
    }

    /// Two sectors of data, a flush, a commit block, a flush.
    fn one_commit() -> Recording {
        let mut recording = Recording::new().unwrap();
        recording.write(0, 0, &[7; 1024]).unwrap();
        recording.flush(0);
        recording.write(0, 1024, &[&COMMIT_BLOCK[..], &[0; 504]].concat()).unwrap();
        recording.flush(0);
        recording
    }

    #[test]
    fn cuts_lose_and_tear_writes_but_respect_flushes() {
        let expected = [&[][..], &[(0, 0)], &[(0, 1)], &[(0, 0), (0, 1)], &[(0, 0), (0, 1), (0, 2)]];
        assert_eq!(states(&one_commit(), 2000), expected.map(Vec::from).into());
    }

    #[test]
    fn without_its_flush_a_commit_block_can_overtake_the_data() {
        let mut recording = one_commit();
        recording.requests.remove(1);
        assert!(states(&recording, 4).contains(&vec![(0, 2)]));
    }

    #[test]
    fn a_flush_covers_only_its_own_disk() {
        let mut recording = Recording::new().unwrap();
        recording.write(0, 0, &[7; 512]).unwrap();
        recording.flush(1);
        recording.write(1, 0, &[7; 512]).unwrap();
        recording.flush(1);
        assert!(states(&recording, 100).contains(&vec![(1, 0)]));
    }

    #[test]
    fn every_flush_boundary_is_cut_when_there_are_enough_cuts() {
        let cuts = one_commit().plan(6, &mut Rng::with_seed(SEED));
        let exact = cuts.iter().filter(|cut| cut.survival == 0.0).map(|cut| cut.position);
        assert_eq!(BTreeSet::from_iter(exact), [0, 2, 4].into());
    }
}
