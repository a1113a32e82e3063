//! A mapping that is filled and checked by the page.

use std::fs::File;
use std::ops::Range;

use escrow_guest_tests::sys;
use libc::{
    MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE, SYS_mincore, SYS_mmap,
};

use crate::pattern::{FILE_BYTES, word};

pub const PAGE: usize = 4096;
pub const PAGES: usize = FILE_BYTES / PAGE;
pub const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
const WORDS: usize = PAGE / 8;

pub fn sparse_file(path: &str, bytes: usize) -> File {
    let file = File::options().read(true).write(true).create_new(true).open(path).unwrap();
    file.set_len(bytes as u64).unwrap();
    file
}

/// Has reclaim go round every address space, by reading more than fits twice over.
pub fn cause_reclaim(file: &File) {
    let mapping = Mapping::of(file, PROT_READ, MAP_SHARED);
    (0..PAGES).for_each(|page| _ = mapping.first_word(page));
}

/// It is never unmapped but on purpose.
#[derive(Clone, Copy)]
pub struct Mapping(pub usize);

impl Mapping {
    pub fn of(file: &File, protection: i32, sharing: i32) -> Self {
        Self(sys!(SYS_mmap, 0, file.metadata().unwrap().len(), protection, sharing, file, 0))
    }

    pub fn anonymous(pages: usize) -> Self {
        Self(sys!(SYS_mmap, 0, pages * PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0))
    }

    fn at(self, index: usize) -> *mut u64 {
        (self.0 + index * 8) as *mut u64
    }

    pub fn first_word(self, page: usize) -> u64 {
        // SAFETY: a test keeps within its mapping.
        unsafe { self.at(page * WORDS).read_volatile() }
    }

    pub fn set_first_word(self, page: usize, value: u64) {
        // SAFETY: as above.
        unsafe { self.at(page * WORDS).write_volatile(value) }
    }

    pub fn fill(self, pages: impl IntoIterator<Item = usize>, version: u64) {
        for index in pages.into_iter().flat_map(|page| page * WORDS..(page + 1) * WORDS) {
            // SAFETY: as above.
            unsafe { self.at(index).write_volatile(word(version, index)) }
        }
    }

    #[track_caller]
    pub fn check(self, pages: Range<usize>, version_of: impl Fn(usize) -> u64) {
        for (page, version) in pages.map(|page| (page, version_of(page))) {
            // SAFETY: as above.
            let is_right = |index| unsafe { self.at(index).read_volatile() } == word(version, index);
            assert!((page * WORDS..(page + 1) * WORDS).all(is_right), "page {page} is not version {version}");
        }
    }

    /// How many of its first `pages` are in memory.
    pub fn resident(self, pages: usize) -> usize {
        let mut answers = vec![0u8; pages];
        sys!(SYS_mincore, self.0, pages * PAGE, answers.as_mut_ptr());
        answers.iter().filter(|&&answer| answer & 1 != 0).count()
    }
}
