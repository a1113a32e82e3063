//! A plain read, write or copy is a transaction of one call, whatever its size.
//!
//! A few bytes, spread evenly from the first to the last, are the *marks*. Whoever writes gives them all one
//! value, so whoever finds two values has seen part of a call or of a commit.

use std::fs::{self, File};
use std::io::{IoSlice, IoSliceMut, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use escrow_guest_tests::{Child, Test, eventually, fork, shared, sys, tests};
use libc::{SYS_copy_file_range, SYS_sendfile};
use libtx::{Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    a_large_read_sees_all_of_a_commit_or_none,
    a_large_readv_sees_all_of_a_commit_or_none,
    a_large_copy_file_range_sees_all_of_a_commit_or_none,
    a_large_sendfile_sees_all_of_a_commit_or_none,
    a_transaction_sees_all_of_a_large_write_or_none,
    a_transaction_sees_all_of_a_large_writev_or_none,
    a_transaction_sees_all_of_a_large_copy_file_range_or_none,
    a_transaction_sees_all_of_a_large_sendfile_or_none,
    with_no_competitor_a_large_call_is_never_short,
];

const MIB: usize = 1 << 20;
const MARKS: usize = 5;
/// No size is a multiple of a page.
const SINGLE: &[usize] = &[8 * MIB + 1];
const VECTORED: &[usize] = &[16 * MIB - 1];
const COPIES: &[usize] = &[MIB / 2 + 1, 6 * MIB + 1];

#[derive(Clone, Copy, Debug)]
enum Call {
    Read,
    Readv,
    Write,
    Writev,
    CopyFileRange,
    Sendfile,
}

/// The two ends of a call. A read has `memory` in place of `target`, and a write in place of `source`.
struct Ends {
    call: Call,
    source: File,
    target: File,
    memory: Vec<u8>,
}

fn marks(len: usize) -> [usize; MARKS] {
    std::array::from_fn(|mark| (len - 1) * mark / (MARKS - 1))
}

fn read_marks(file: &File, len: usize) -> [u8; MARKS] {
    marks(len).map(|at| {
        let mut byte = [0];
        file.read_exact_at(&mut byte, at as u64).unwrap();
        byte[0]
    })
}

fn write_marks(file: &File, len: usize, value: u8) {
    marks(len).iter().for_each(|&at| file.write_all_at(&[value], at as u64).unwrap());
}

fn marks_within(count: usize, len: usize) -> usize {
    marks(len).iter().filter(|&&at| at < count).count()
}

fn make_files(len: usize) {
    ["source", "target"].iter().for_each(|name| fs::write(name, vec![0; len]).unwrap());
}

/// The tests also run on small file systems.
fn remove_files() {
    ["source", "target"].iter().for_each(|name| fs::remove_file(name).unwrap());
}

impl Ends {
    fn new(call: Call, len: usize) -> Self {
        Self { call, source: open("source"), target: open("target"), memory: vec![0; len] }
    }

    /// Makes the call once, and returns its count.
    fn transfer(&mut self) -> usize {
        let Self { call, source, target, memory } = self;
        let (len, part) = (memory.len(), memory.len() / 3 + 1);
        source.rewind().and_then(|()| target.rewind()).unwrap();
        let count = match call {
            Call::Read => source.read(memory),
            Call::Readv => {
                source.read_vectored(&mut memory.chunks_mut(part).map(IoSliceMut::new).collect::<Vec<_>>())
            }
            Call::Write => target.write(memory),
            Call::Writev => target.write_vectored(&memory.chunks(part).map(IoSlice::new).collect::<Vec<_>>()),
            Call::CopyFileRange => Ok(sys!(SYS_copy_file_range, &*source, 0, &*target, 0, len, 0)),
            Call::Sendfile => Ok(sys!(SYS_sendfile, &*target, &*source, 0, len)),
        };
        let count = count.unwrap();
        assert_ne!(count, 0, "{call:?} made no progress");
        count
    }

    fn mark_what_is_sent(&mut self, value: u8) {
        let len = self.memory.len();
        match self.call {
            Call::Write | Call::Writev => marks(len).iter().for_each(|&at| self.memory[at] = value),
            _ => write_marks(&self.source, len, value),
        }
    }

    fn marks_received(&self) -> [u8; MARKS] {
        match self.call {
            Call::Read | Call::Readv => marks(self.memory.len()).map(|at| self.memory[at]),
            _ => read_marks(&self.target, self.memory.len()),
        }
    }
}

/// A process that commits one short transaction after another.
struct Competitor {
    process: Child,
    commits: &'static AtomicU32,
    must_stop: &'static AtomicBool,
}

impl Competitor {
    /// `body` is given the number of its commit. What it returns goes to `committed` afterwards.
    fn start<T>(body: impl Fn(u32) -> T, committed: impl Fn(T)) -> Self {
        let (commits, must_stop) = (shared(AtomicU32::new(0)), shared(AtomicBool::new(false)));
        let process = fork(|| {
            while !must_stop.load(SeqCst) {
                raw::xbegin(Flags::NONDURABLE).unwrap();
                let value = body(commits.load(SeqCst) + 1);
                raw::xend().unwrap();
                committed(value);
                commits.fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_micros(100));
            }
        });
        Self { process, commits, must_stop }
    }

    /// Runs numbered rounds, more of them if each is short, with a commit between any two.
    fn race(self, len: usize, mut round: impl FnMut(u8)) {
        for number in 1..=(32 * MIB / len).max(8) {
            let commits = self.commits.load(SeqCst);
            eventually("the competitor commits", || self.commits.load(SeqCst) > commits);
            round(number.try_into().unwrap());
        }
        self.must_stop.store(true, SeqCst);
        self.process.succeeds();
    }
}

fn assert_reads_whole_commits(call: Call, sizes: &[usize]) {
    for &len in sizes {
        make_files(len);
        let source = open("source");
        let competitor = Competitor::start(|commit| write_marks(&source, len, commit as u8), drop);
        let (mut ends, mut values) = (Ends::new(call, len), Vec::new());
        competitor.race(len, |_| {
            let count = ends.transfer();
            let found = &ends.marks_received()[..marks_within(count, len)];
            assert!(found.iter().all(|&mark| mark == found[0]), "{count} of {len} bytes are torn: {found:?}");
            values.push(found[0]);
        });
        assert!(values.iter().any(|&value| value != values[0]), "no commit was seen");
        remove_files();
    }
}

fn assert_is_seen_whole(call: Call, sizes: &[usize]) {
    for &len in sizes {
        make_files(len);
        // For each round, bit N says that a transaction found its value in just the first N marks.
        let (target, seen) = (open("target"), shared([const { AtomicU32::new(0) }; 256]));
        let note = |found: [u8; MARKS]| {
            let newest = *found.iter().max().unwrap();
            let leading = found.iter().take_while(|&&mark| mark == newest).count();
            seen[usize::from(newest)].fetch_or(1 << leading, SeqCst);
        };
        let competitor = Competitor::start(|_| read_marks(&target, len), note);
        let (mut ends, mut counts) = (Ends::new(call, len), Vec::new());
        competitor.race(len, |round| {
            ends.mark_what_is_sent(round);
            counts.push(ends.transfer());
        });
        for (seen, count) in seen[1..].iter().zip(counts) {
            let parts = seen.load(SeqCst) & !(1 << marks_within(count, len));
            assert!(parts == 0, "{count} of {len} bytes were seen up to mark {}", parts.trailing_zeros());
        }
        assert!(seen[1..].iter().any(|seen| seen.load(SeqCst) != 0), "no call was seen");
        remove_files();
    }
}

fn a_large_read_sees_all_of_a_commit_or_none() {
    assert_reads_whole_commits(Call::Read, SINGLE);
}

fn a_large_readv_sees_all_of_a_commit_or_none() {
    assert_reads_whole_commits(Call::Readv, VECTORED);
}

fn a_large_copy_file_range_sees_all_of_a_commit_or_none() {
    assert_reads_whole_commits(Call::CopyFileRange, COPIES);
}

fn a_large_sendfile_sees_all_of_a_commit_or_none() {
    assert_reads_whole_commits(Call::Sendfile, COPIES);
}

fn a_transaction_sees_all_of_a_large_write_or_none() {
    assert_is_seen_whole(Call::Write, SINGLE);
}

fn a_transaction_sees_all_of_a_large_writev_or_none() {
    assert_is_seen_whole(Call::Writev, VECTORED);
}

fn a_transaction_sees_all_of_a_large_copy_file_range_or_none() {
    assert_is_seen_whole(Call::CopyFileRange, COPIES);
}

fn a_transaction_sees_all_of_a_large_sendfile_or_none() {
    assert_is_seen_whole(Call::Sendfile, COPIES);
}

fn with_no_competitor_a_large_call_is_never_short() {
    use Call::*;
    let calls = [Read, Readv, Write, Writev, CopyFileRange, Sendfile];
    for (call, sizes) in calls.into_iter().zip([SINGLE, VECTORED, SINGLE, VECTORED, COPIES, COPIES]) {
        for &len in sizes {
            // Its period is a prime, so that a page in the wrong place shows.
            let mut content = (1..=251).collect::<Vec<u8>>().repeat(len / 251 + 1);
            content.truncate(len);
            fs::write("source", &content).and_then(|()| fs::write("target", "")).unwrap();
            let mut ends = Ends::new(call, len);
            if let Write | Writev = call {
                ends.memory.clone_from(&content);
            }
            assert_eq!(ends.transfer(), len, "{call:?}");
            let received = if let Read | Readv = call { ends.memory } else { fs::read("target").unwrap() };
            assert!(received == content, "{call:?} of {len} bytes changed them");
            remove_files();
        }
    }
}
