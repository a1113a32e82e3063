//! Threads that map, move, protect and unmap at once each keep their own contents.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use escrow_guest_tests::{Child, Test, sys, tests};
use fastrand::Rng;
use libc::*;

use crate::memory::{PAGE, READ_WRITE, byte, map, move_to};

pub const TESTS: &[Test] = tests![threads_keep_their_own_contents, a_moved_shared_mapping_follows_its_file];

const STEPS: usize = 300;

/// Its first and last pages hold its mark.
struct Region {
    start: usize,
    len: usize,
    mark: u8,
}

impl Region {
    fn ends(&self) -> [usize; 2] {
        [self.start, self.start + self.len - PAGE]
    }

    fn is_intact(&self) -> bool {
        self.ends().iter().all(|&page| byte(page).load(SeqCst) == self.mark)
    }
}

fn threads_keep_their_own_contents() {
    let seed: u64 = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    thread::scope(|scope| {
        (0..4).for_each(|index| _ = scope.spawn(move || work(Rng::with_seed(4 * seed + index))))
    });
}

fn work(mut random: Rng) {
    let mut regions: Vec<Region> = Vec::new();
    for _ in 0..STEPS {
        let longest = random.choice([2, 40, 1500]).unwrap();
        let len = random.usize(1..=longest) * PAGE;
        let mut region = match random.usize(..8) {
            index if index < regions.len() => regions.swap_remove(index),
            _ => Region { start: map(len), len, mark: 0 },
        };
        assert!(region.is_intact());
        match random.u8(..20) {
            0..6 => {
                sys!(SYS_munmap, region.start, region.len);
                continue;
            }
            6..9 => {
                region.start = sys!(SYS_mremap, region.start, region.len, region.len + len, MREMAP_MAYMOVE);
                assert!(region.is_intact());
                region.len += len;
            }
            9..12 => {
                sys!(SYS_mprotect, region.start, PAGE, PROT_NONE);
                sys!(SYS_mprotect, region.start, region.len, READ_WRITE);
            }
            12 => match sys!(SYS_fork) as i32 {
                0 => _ = sys!(SYS_exit_group, i32::from(!regions.iter().all(Region::is_intact))),
                pid => Child { pid }.succeeds(),
            },
            13..15 => move_to(random.usize(..4)),
            _ => {}
        }
        region.mark = random.u8(1..);
        region.ends().iter().for_each(|&page| byte(page).store(region.mark, SeqCst));
        regions.push(region);
    }
}

fn a_moved_shared_mapping_follows_its_file() {
    let file = File::create_new("file").unwrap();
    let fill = |value: u8| {
        file.set_len(0).unwrap();
        file.write_all_at(&[value; 4 * PAGE], 0).unwrap();
    };
    fill(1);
    let (room, first) = (map(3 * PAGE), sys!(SYS_mmap, 0, PAGE, READ_WRITE, MAP_SHARED, &file, PAGE));
    assert_eq!(byte(first).load(SeqCst), 1);
    sys!(SYS_mremap, first, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, room);
    sys!(SYS_munmap, room + PAGE, 2 * PAGE);
    sys!(SYS_mremap, room, PAGE, 3 * PAGE, 0);
    for value in 2..5 {
        fill(value);
        assert_eq!([room, room + 2 * PAGE].map(|page| byte(page).load(SeqCst)), [value; 2]);
    }
}
