//! The patterns of *RadixVM: Scalable address spaces for multithreaded applications*, in threads of one
//! process.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::sys;
use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, PROT_READ, PROT_WRITE, SYS_mmap, SYS_munmap};

use crate::workers::{Worker, spin_until};

const PAGE: usize = 4096;
/// Far from all that either kernel maps by itself.
const BASE: usize = 0x2000_0000_0000;
const AREA: usize = 1 << 30;
/// The pages that may be on their way from one worker to the next.
const PIPELINE_DEPTH: u64 = 8;
const GLOBAL_PART: usize = 64 << 10;

pub fn local(worker: &Worker) {
    map_write_unmap(worker, Some(BASE + worker.index * AREA));
}

/// The same, but the kernel chooses the address, as it does for `malloc`.
pub fn anywhere(worker: &Worker) {
    map_write_unmap(worker, None);
}

/// An operation maps and writes a page for the next worker, and writes and unmaps one from the last.
pub fn pipeline(worker: &Worker) {
    let previous = (worker.index + worker.count - 1) % worker.count;
    let [[sent, unmapped], [received, done]] =
        [worker.index, previous].map(|index| worker.board.counters[index].each_ref().map(|line| &line.0));
    let page = |owner: usize, number: u64| BASE + owner * AREA + (number % PIPELINE_DEPTH) as usize * PAGE;
    worker.repeat(|| {
        let number = sent.load(SeqCst);
        spin_until(|| number - unmapped.load(SeqCst) < PIPELINE_DEPTH);
        write(map(Some(page(worker.index, number)), PAGE));
        sent.store(number + 1, SeqCst);
        worker.pass_turn();
        spin_until(|| received.load(SeqCst) > number);
        write(page(previous, number));
        worker.pass_turn();
        sys!(SYS_munmap, page(previous, number), PAGE);
        done.store(number + 1, SeqCst);
    });
}

/// In a round each worker maps its part, writes every page of all parts, and unmaps its part. An operation
/// is one page written.
pub fn global(worker: &Worker) {
    let part = BASE + worker.index * GLOBAL_PART;
    let mut pages: Vec<usize> = (BASE..BASE + worker.count * GLOBAL_PART).step_by(PAGE).collect();
    let (mut random, mut next) = (fastrand::Rng::with_seed(worker.index as u64), 0);
    worker.repeat(|| {
        if next == 0 {
            random.shuffle(&mut pages);
            map(Some(part), GLOBAL_PART);
            worker.meet();
        }
        write(pages[next]);
        next = (next + 1) % pages.len();
        if next == 0 {
            worker.meet();
            sys!(SYS_munmap, part, GLOBAL_PART);
        }
    });
}

fn map_write_unmap(worker: &Worker, address: Option<usize>) {
    worker.repeat(|| {
        let page = map(address, PAGE);
        worker.pass_turn();
        write(page);
        worker.pass_turn();
        sys!(SYS_munmap, page, PAGE);
    });
}

fn map(address: Option<usize>, bytes: usize) -> usize {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | address.map_or(0, |_| MAP_FIXED);
    sys!(SYS_mmap, address.unwrap_or(0), bytes, PROT_READ | PROT_WRITE, flags, -1, 0)
}

fn write(page: usize) {
    // SAFETY: the page is mapped, and holds nothing but this byte.
    unsafe { AtomicU8::from_ptr(std::ptr::with_exposed_provenance_mut(page)) }.store(1, SeqCst);
}
