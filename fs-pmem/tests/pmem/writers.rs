//! Threads that append to one log together, and power cuts among them.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use escrow_fs_api::{FileSystem, Ino};
use escrow_fs_pmem::{Fence, Pmem};
use fastrand::Rng;

use crate::support::*;

const WRITERS: u64 = 3;
const WRITES: u8 = 50;
/// Each writer has its own range, far enough from the next to be in another segment.
const STRIDE: u64 = 65;
const PAGES_PER_WRITE: u64 = 2;

fn shared_file() -> (Image, Ino) {
    let mut session = Session::new(&formatted(2));
    let file = session.create_file(ROOT, "shared", &[]);
    session.truncate(file, WRITERS * STRIDE * PAGE);
    (session.finish(), file)
}

fn write(fs: &Pmem, file: Ino, writer: u64, version: u8) {
    let (first, pages) = (writer * STRIDE, vec![page_of(version); PAGES_PER_WRITE as usize]);
    fs.write_through(file, first..first + PAGES_PER_WRITE, &mut || Some(pages.clone())).unwrap();
}

/// `None` if the range is not all of one write.
fn version(fs: &Pmem, file: Ino, writer: u64) -> Option<u8> {
    let pages = [page_of(0xee), page_of(0xee)];
    fs.read_pages(file, writer * STRIDE, &pages).unwrap();
    let mut bytes = [[0; PAGE as usize]; PAGES_PER_WRITE as usize];
    pages.iter().zip(&mut bytes).for_each(|(page, bytes)| page.read(0, bytes));
    (bytes == [[bytes[0][0]; PAGE as usize]; PAGES_PER_WRITE as usize]).then_some(bytes[0][0])
}

/// Gives the number of states, and of those in which a write survives though one that began earlier does not.
fn cut_among_writers(omitted: Option<Fence>, rng: &mut Rng) -> Result<(usize, usize), String> {
    let (start, file) = shared_file();
    let (disk, pauses) = (Disk::recording(&start), Mutex::new(rng.fork()));
    // Lets the others overtake, even on one CPU.
    _ = disk.on_fence.set(Box::new(move || {
        let microseconds = pauses.lock().unwrap().u64(..200);
        thread::sleep(Duration::from_micros(microseconds.saturating_sub(100)));
    }));
    let mut fs = Pmem::mount(disk.clone(), OPTIONS).unwrap();
    omitted.inspect(|&fence| fs.omit_fence(fence));
    let mut session = Session::on(disk.clone(), fs);
    let fs = session.fs.clone();
    let timed = |work: &mut dyn FnMut()| (disk.now(), work(), disk.now());

    // For each thread and each of its versions, when it began and when it had returned.
    let spans: Vec<Vec<(usize, (), usize)>> = thread::scope(|scope| {
        let (fs, timed) = (&fs, &timed);
        let writer = |writer| {
            scope.spawn(move || {
                (1..=WRITES).map(|version| timed(&mut || write(fs, file, writer, version))).collect()
            })
        };
        let writers: Vec<_> = (0..WRITERS).map(writer).collect();
        // Meanwhile, transactions over the same log and the root's.
        let transaction = |version| {
            [file, ROOT].into_iter().for_each(|ino| session.node(ino).attributes.uid = version);
            let changes = session.changes().unwrap().0;
            thread::sleep(Duration::from_micros(500));
            timed(&mut || drop(fs.commit(&changes).unwrap()))
        };
        let transactions = (1..=u32::from(WRITES) / 5).map(transaction).collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).chain([transactions]).collect()
    });

    let (mut states, mut overtaken) = (0, 0);
    cuts(&start, &disk.events(), |cut| {
        for _ in 0..4 {
            let fs = mount(&cut.state(rng)).map_err(|error| error.to_string())?;
            let [owner, root_owner] =
                [file, ROOT].map(|ino| fs.read_inode(ino).unwrap().attributes.uid as u8);
            let found = (0..WRITERS).map(|writer| version(&fs, file, writer));
            let (mut latest_kept, mut earliest_lost) = (0, usize::MAX);
            for (found, spans) in found.chain([(owner == root_owner).then_some(owner)]).zip(&spans) {
                let found = usize::from(found.ok_or("a write is torn")?);
                let returned = spans.partition_point(|span| span.2 <= cut.at);
                if !(returned..=spans.partition_point(|span| span.0 <= cut.at)).contains(&found) {
                    return Err(format!("write {returned} had returned, and recovery finds write {found}"));
                }
                latest_kept = latest_kept.max(found.checked_sub(1).map_or(0, |kept| spans[kept].0));
                earliest_lost = earliest_lost.min(spans.get(found).map_or(usize::MAX, |lost| lost.0));
            }
            (states, overtaken) = (states + 1, overtaken + usize::from(earliest_lost < latest_kept));
        }
        Ok(())
    })?;
    Ok((states, overtaken))
}

#[test]
fn every_cut_among_concurrent_writers_keeps_each_write_that_returned() {
    let (mut rng, mut states, mut overtaken) = (seeded(4), 0, 0);
    while states < rounds(3000) {
        let tally = cut_among_writers(None, &mut rng).unwrap();
        (states, overtaken) = (states + tally.0, overtaken + tally.1);
    }
    println!("{states} states, {overtaken} with a write that overtook another");
    assert!(overtaken > 0, "the writers ran one after another");
}

#[test]
fn without_the_fence_before_or_after_a_mark_some_cut_does_not() {
    let mut rng = seeded(5);
    for fence in [Fence::Entries, Fence::Marks] {
        println!("without {fence:?}: {}", cut_among_writers(Some(fence), &mut rng).unwrap_err());
    }
}

/// The first writer stops with its entry written and not marked. The second must neither wait nor be hidden.
#[test]
fn recovery_skips_an_entry_with_no_mark_and_keeps_a_later_one() {
    let (start, file) = shared_file();
    let (disk, armed) = (Disk::new(&start), Arc::new(AtomicBool::new(false)));
    let ((stopped, has_stopped), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let (is_armed, resumed) = (armed.clone(), Mutex::new(resumed));
    _ = disk.on_fence.set(Box::new(move || {
        if is_armed.swap(false, SeqCst) {
            stopped.send(()).unwrap();
            _ = resumed.lock().unwrap().recv();
        }
    }));
    let fs = Pmem::mount(disk.clone(), OPTIONS).unwrap();
    // A range lock splits into segments once CPUs take turns with it.
    for turn in 0..10 {
        escrow_sync::set_cpu(turn);
        write(&fs, file, turn as u64 % 2, 1);
    }
    let versions = |fs: &Pmem| [0, 1].map(|writer| version(fs, file, writer).unwrap());
    armed.store(true, SeqCst);
    thread::scope(|scope| {
        let _resumes_when_dropped = resume;
        scope.spawn(|| write(&fs, file, 0, 2));
        has_stopped.recv().unwrap();
        write(&fs, file, 1, 2);
        assert_eq!(version(&fs, file, 1), Some(2));
        assert_eq!(versions(&mount(&disk.image()).unwrap()), [1, 2]);
    });
    assert_eq!(versions(&mount(&disk.image()).unwrap()), [2, 2]);
}

#[test]
fn a_reader_sees_whole_writes_while_their_pages_are_reused() {
    let (start, file) = shared_file();
    let (fs, done) = (mount(&start).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                assert!(version(&fs, file, 0).is_some_and(|version| version % 2 == 0));
            }
        });
        // Two write the same range, and their neighbour takes the pages that they free.
        let writer = |(range, version): (u64, u8)| {
            let fs = &fs;
            scope.spawn(move || (0..rounds(3000)).for_each(|_| write(fs, file, range, version)))
        };
        let outcomes = [(0, 2), (0, 4), (1, 1)].map(writer).map(|writer| writer.join());
        done.store(true, SeqCst);
        assert!(outcomes.iter().all(Result::is_ok));
    });
}
