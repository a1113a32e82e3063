//! CPUs, time, memory and tasks.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use escrow_hal::memory::{free_pages, total_pages};
use escrow_hal::task::Task;
use escrow_hal::{Initrd, cpu, time};
use escrow_sync::{PAGE_SIZE, Page, SpinLock};

use crate::scheduler::{in_parallel, spawn, yield_now};
use crate::{Outcome, Tests, pattern};

pub const TESTS: Tests = tests![
    moves_and_fills_match_a_byte_loop,
    comparisons_order_by_the_first_difference,
    idle_lasts_until_the_timer_or_an_earlier_kick,
    wall_clock_is_in_this_century_and_seeds_differ,
    heap_blocks_are_aligned_and_disjoint,
    pages_run_out_before_the_heap_which_survives_fragmentation,
    unstarted_task_drops_its_body,
    clock_never_goes_back_across_tasks,
    blocks_stay_intact_when_freed_on_other_cpus,
];

pub const SMP_TESTS: Tests = tests![task_keeps_its_stack_when_it_migrates];

pub fn initrd_is_intact_and_freed_on_drop(initrd: Initrd) -> Outcome {
    check!(initrd.len() >= 2 * PAGE_SIZE);
    check!(initrd.iter().enumerate().all(|(index, &byte)| byte == pattern(index)));
    let (before, pages) = (free_pages(), initrd.len() / PAGE_SIZE);
    drop(initrd);
    check!(free_pages() >= before + pages);
    Ok(())
}

fn moves_and_fills_match_a_byte_loop() -> Outcome {
    let original: [u8; 400] = core::array::from_fn(pattern);
    for len in 0..300 {
        for (from, to) in [(40, 0), (40, 39), (40, 33), (40, 41), (40, 49), (40, 40), (3, 99)] {
            let mut bytes = original;
            bytes.copy_within(black_box(from..from + len), black_box(to));
            let expected = |at| pattern(if (to..to + len).contains(&at) { at - to + from } else { at });
            check!((0..400).all(|at| bytes[at] == expected(at)));
        }
        let mut bytes = original;
        bytes[black_box(5..5 + len)].fill(0xfe);
        check!((0..400).all(|at| bytes[at] == if (5..5 + len).contains(&at) { 0xfe } else { pattern(at) }));
    }
    Ok(())
}

fn comparisons_order_by_the_first_difference() -> Outcome {
    for first in 0..29 {
        let (low, mut high) = ([7_u8; 30], [7_u8; 30]);
        (high[first], high[first + 1]) = (0x90, 0);
        let (low, high) = black_box((&low[..], &high[..]));
        check!(low.cmp(high).is_lt() && high.cmp(low).is_gt() && low != high);
        check!(low[..first] == high[..first]);
    }
    Ok(())
}

fn idle_lasts_until_the_timer_or_an_earlier_kick() -> Outcome {
    // Either half hangs if its interrupt is lost.
    cpu::kick(cpu::id());
    cpu::idle();
    let deadline = time::now() + 20_000_000;
    cpu::set_timer(deadline);
    let mut wakes = 0;
    while time::now() < deadline {
        cpu::idle();
        wakes += 1;
    }
    check!(wakes < 50);
    Ok(())
}

fn wall_clock_is_in_this_century_and_seeds_differ() -> Outcome {
    let seconds = time::boot_wall_clock() / 1_000_000_000;
    log::info!("booted at {seconds} seconds since the epoch");
    check!((946_684_800..4_102_444_800).contains(&seconds));
    let seed = cpu::random_seed();
    check!(seed != cpu::random_seed());
    Ok(())
}

fn heap_blocks_are_aligned_and_disjoint() -> Outcome {
    #[repr(align(256))]
    struct Aligned([u8; 600]);
    let aligned: Vec<_> = (0..20).map(|_| black_box(Box::new(Aligned([0; 600])))).collect();
    check!(aligned.iter().all(|block| black_box(block.0.as_ptr()).addr().is_multiple_of(256)));
    let sizes = (1..2200).step_by(7).chain([4096, 4097, 20_000, 65_536, 65_537]);
    let blocks: Vec<_> = sizes.map(|size| black_box(vec![pattern(size); size])).collect();
    check!(blocks.iter().all(|block| block.iter().all(|&byte| byte == pattern(block.len()))));
    Ok(())
}

fn pages_run_out_before_the_heap_which_survives_fragmentation() -> Outcome {
    let mut pages = Vec::with_capacity(total_pages());
    let before = free_pages();
    pages.extend(core::iter::from_fn(|| Page::unfilled().ok()));
    check!(free_pages().abs_diff(total_pages() / 32) < 8);
    check!(Vec::<u8>::new().try_reserve_exact(free_pages() / 2 * PAGE_SIZE).is_ok());
    check!(Vec::<u8>::new().try_reserve_exact(total_pages() / 16 * PAGE_SIZE).is_err());

    pages.retain(|page| (page.as_ptr().addr() / PAGE_SIZE).is_multiple_of(2));
    let fragmented = free_pages();
    let block = black_box(vec![1_u8; 4 << 20]);
    check!(free_pages() <= fragmented - block.len() / PAGE_SIZE);
    drop(block);
    pages.clear();
    // The page tables for the large blocks stay.
    check!(free_pages() + 8 + total_pages() / 8192 >= before);
    Ok(())
}

fn unstarted_task_drops_its_body() -> Outcome {
    let token = Arc::new(());
    let held = token.clone();
    let task = Task::new(Box::new(move || drop(held)));
    check!(Arc::strong_count(&token) == 2);
    drop(task);
    check!(Arc::strong_count(&token) == 1);
    Ok(())
}

fn clock_never_goes_back_across_tasks() -> Outcome {
    static LATEST: AtomicU64 = AtomicU64::new(0);
    in_parallel(4, |_| {
        for _ in 0..5000 {
            let seen = LATEST.load(SeqCst);
            let now = time::now();
            check!(now >= seen);
            LATEST.fetch_max(now, SeqCst);
        }
        Ok(())
    })
}

/// It maps enough for kernel addresses to be reused several times, where a stale TLB entry would show.
fn blocks_stay_intact_when_freed_on_other_cpus() -> Outcome {
    static PASSED_ON: SpinLock<Vec<Vec<usize>>> = SpinLock::new(Vec::new());
    in_parallel(4, |task| {
        for round in 0..300 {
            let stamp = task << 16 | round;
            let mut blocks: Vec<_> = (1..100).map(|len| vec![stamp; len % 7 + 1]).collect();
            let mut large = Vec::with_capacity(32 << 10);
            large.resize(1024, stamp);
            blocks.push(large);
            let theirs = core::mem::replace(&mut *PASSED_ON.lock(), blocks);
            check!(theirs.iter().flatten().all(|&word| word == theirs[0][0]));
            yield_now();
        }
        Ok(())
    })
}

fn task_keeps_its_stack_when_it_migrates() -> Outcome {
    let home = cpu::id();
    let ballast = black_box([home; 1000]);
    let mut has_moved = false;
    while !has_moved {
        // Another task holds a CPU until this one runs again. When that is this CPU, this task must move.
        let resumed = Arc::new(AtomicBool::new(false));
        let awaited = resumed.clone();
        let join = spawn(move || {
            while !awaited.load(SeqCst) {
                cpu::relax();
            }
        });
        yield_now();
        has_moved = cpu::id() != home;
        resumed.store(true, SeqCst);
        join();
    }
    check!(black_box(&ballast).iter().all(|&word| word == home));
    Ok(())
}
