//! What a power cut can leave.
//!
//! A store to a cache line is durable once a thread has flushed that line after the store, and the same
//! thread has then fenced. Of every other store, each aligned 8 bytes may or may not survive.

use std::collections::{BTreeMap, HashMap};
use std::thread::ThreadId;

use escrow_fs_api::CACHE_LINE;
use fastrand::Rng;

use super::{Event, Image};

const LINE: u64 = CACHE_LINE as u64;

/// The part of a store that is in one line.
struct Piece<'a> {
    event: usize,
    offset: u64,
    bytes: &'a [u8],
}

/// The device at one moment.
pub struct Cut<'a> {
    /// The number of events before it.
    pub at: usize,
    durable: Image,
    /// By line, oldest first.
    in_doubt: BTreeMap<u64, Vec<Piece<'a>>>,
}

impl Cut<'_> {
    /// One of the states that a cut now could leave.
    pub fn state(&self, rng: &mut Rng) -> Image {
        let chance = |rng: &mut Rng| rng.choice([0.0, 0.1, 0.5, 0.9, 0.99, 1.0]).unwrap();
        // Whole stores, whole lines or single words are lost, each to its own degree.
        let mut chances = [chance(rng), chance(rng), chance(rng)];
        if let Some(only) = rng.choice([Some(0), Some(1), Some(2), None]).unwrap() {
            (0..3).filter(|&level| level != only).for_each(|level| chances[level] = 1.0);
        }
        let ([fs, line, word], salt, mut image) = (chances, rng.u64(..), self.durable.clone());
        for pieces in self.in_doubt.values() {
            for &Piece { event, offset, bytes } in pieces {
                if Rng::with_seed(salt ^ event as u64).f64() >= fs || rng.f64() >= line {
                    continue;
                }
                assert!(offset % 8 == 0, "the model splits only aligned stores");
                let words = image.bytes_mut(offset, bytes.len()).chunks_mut(8).zip(bytes.chunks(8));
                words.filter(|_| rng.f64() < word).for_each(|(old, new)| old.copy_from_slice(new));
            }
        }
        image
    }

    /// Makes durable what was stored to `line` before event `flushed`.
    fn write_back(&mut self, line: u64, flushed: usize) {
        let Some(pieces) = self.in_doubt.get_mut(&line) else { return };
        for Piece { offset, bytes, .. } in pieces.extract_if(.., |piece| piece.event < flushed) {
            self.durable.bytes_mut(offset, bytes.len()).copy_from_slice(bytes);
        }
        if pieces.is_empty() {
            self.in_doubt.remove(&line);
        }
    }
}

/// Visits the moment before each fence, and the end. Any state of another moment is a state of one of these.
pub fn cuts<E>(
    start: &Image,
    events: &[Event],
    mut visit: impl FnMut(&Cut) -> Result<(), E>,
) -> Result<(), E> {
    let mut cut = Cut { at: 0, durable: start.clone(), in_doubt: BTreeMap::new() };
    let mut flushes: HashMap<ThreadId, Vec<(u64, usize)>> = HashMap::new();
    for (at, event) in events.iter().enumerate() {
        cut.at = at;
        match event {
            Event::FileSystem(start, bytes) => {
                let (mut offset, mut rest) = (*start, &bytes[..]);
                while let Some(bytes @ [_, ..]) =
                    rest.split_off(..rest.len().min((LINE - offset % LINE) as usize))
                {
                    cut.in_doubt.entry(offset / LINE).or_default().push(Piece { event: at, offset, bytes });
                    offset += bytes.len() as u64;
                }
            }
            Event::Flush(thread, bytes) => {
                let lines = bytes.start / LINE..bytes.end.div_ceil(LINE);
                flushes.entry(*thread).or_default().extend(lines.map(|line| (line, at)));
            }
            Event::Fence(thread) => {
                visit(&cut)?;
                let flushed = flushes.remove(thread).unwrap_or_default();
                flushed.into_iter().for_each(|(line, event)| cut.write_back(line, event));
            }
        }
    }
    cut.at = events.len();
    visit(&cut)
}
