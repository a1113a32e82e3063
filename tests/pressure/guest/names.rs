//! The shapes of work that make, move and remove names.

use std::ffi::CString;
use std::fs::{self, DirEntry, File};
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use escrow_guest_tests::try_sys;
use libc::{O_DIRECTORY, SYS_mkdirat, SYS_openat};

use crate::listing::{expect, name};
use crate::{FileCounts, Shape};

fn assert_file(entry: &DirEntry, size: usize, links: usize) {
    let found = entry.metadata().unwrap();
    let found = (found.is_file(), found.len(), found.nlink());
    assert_eq!(found, (true, size as u64, links as u64), "{:?}", entry.path());
}

/// A file that is all one hole, whose size says which it is.
fn make_marked(path: String, mark: usize) {
    File::create_new(path).unwrap().set_len(mark as u64).unwrap();
}

/// All in one folder.
pub struct EmptyFiles {
    pub name_len: usize,
}

impl Shape for EmptyFiles {
    fn step(&mut self, step: usize) -> io::Result<()> {
        File::create_new(name(step, self.name_len)).map(drop)
    }

    fn check(&self, steps: usize) -> FileCounts {
        expect(".", 0..steps, self.name_len, |_, entry| assert_file(entry, 0, 1));
        FileCounts { files: steps, ..FileCounts::default() }
    }
}

/// Chains of folders, each far longer than a path may be.
#[derive(Default)]
pub struct DeepTrees {
    /// The last folder that was opened, with the step that makes its child.
    parent: Option<(usize, OwnedFd)>,
}

impl DeepTrees {
    const DEPTH: usize = 2000;

    fn name(step: usize) -> CString {
        CString::new(name(if step.is_multiple_of(Self::DEPTH) { step / Self::DEPTH } else { step }, 0))
            .unwrap()
    }
}

impl Shape for DeepTrees {
    fn step(&mut self, step: usize) -> io::Result<()> {
        let failure = |errno: escrow_abi::Errno| io::Error::from_raw_os_error(errno.0.into());
        match &self.parent {
            _ if step.is_multiple_of(Self::DEPTH) => self.parent = Some((step, File::open(".")?.into())),
            Some((opened_for, above)) if *opened_for != step => {
                let fd = try_sys!(SYS_openat, above, &*Self::name(step - 1), O_DIRECTORY).map_err(failure)?;
                // SAFETY: the descriptor is new.
                self.parent = Some((step, unsafe { OwnedFd::from_raw_fd(fd as i32) }));
            }
            _ => {}
        }
        let (_, parent) = self.parent.as_ref().unwrap();
        try_sys!(SYS_mkdirat, parent, &*Self::name(step), 0o755).map(drop).map_err(failure)
    }

    fn release(&mut self) {
        self.parent = None;
    }

    fn check(&self, steps: usize) -> FileCounts {
        let (top, chains) = (std::env::current_dir().unwrap(), steps.div_ceil(Self::DEPTH));
        expect(".", 0..chains, 0, |_, _| {});
        for chain in 0..chains {
            let end = steps.min((chain + 1) * Self::DEPTH);
            for step in chain * Self::DEPTH..end {
                std::env::set_current_dir(Self::name(step).to_str().unwrap()).unwrap();
                expect(".", step + 1..end.min(step + 2), 0, |_, _| {});
            }
            std::env::set_current_dir(&top).unwrap();
        }
        FileCounts { folders: steps, ..FileCounts::default() }
    }
}

pub struct HardLinks;

impl HardLinks {
    /// So that none gets more than the 65,000 links that ext4 allows.
    const FILES: usize = 256;
}

impl Shape for HardLinks {
    fn prepare(&mut self, _count: usize) {
        (0..Self::FILES).for_each(|file| make_marked(name(file, 0), file));
    }

    fn step(&mut self, step: usize) -> io::Result<()> {
        fs::hard_link(name(step % Self::FILES, 0), name(Self::FILES + step, 0))
    }

    fn check(&self, steps: usize) -> FileCounts {
        let names = Self::FILES + steps;
        expect(".", 0..names, 0, |number, entry| {
            let file = number % Self::FILES;
            assert_file(entry, file, (names - file).div_ceil(Self::FILES));
        });
        FileCounts { files: Self::FILES, folders: 0, links: steps }
    }
}

/// From the folder `0` to the folder `1`.
#[derive(Default)]
pub struct Renames {
    files: usize,
}

impl Shape for Renames {
    fn prepare(&mut self, count: usize) {
        self.files = count;
        ["0", "1"].iter().for_each(|folder| fs::create_dir(folder).unwrap());
        (0..count).for_each(|file| make_marked(format!("0/{file}"), file));
    }

    fn step(&mut self, step: usize) -> io::Result<()> {
        fs::rename(format!("0/{step}"), format!("1/{step}"))
    }

    fn check(&self, steps: usize) -> FileCounts {
        expect(".", 0..2, 0, |_, _| {});
        expect("0", steps..self.files, 0, |file, entry| assert_file(entry, file, 1));
        expect("1", 0..steps, 0, |file, entry| assert_file(entry, file, 1));
        FileCounts { files: self.files, folders: 2, links: 0 }
    }
}

#[derive(Default)]
pub struct Deletes {
    files: usize,
}

impl Deletes {
    /// These must outlive even the whole of the work.
    const SPARED: usize = 100;
}

impl Shape for Deletes {
    fn prepare(&mut self, count: usize) {
        self.files = count + Self::SPARED;
        (0..self.files).for_each(|file| drop(File::create_new(name(file, 0)).unwrap()));
    }

    fn step(&mut self, step: usize) -> io::Result<()> {
        fs::remove_file(name(step, 0))
    }

    fn check(&self, steps: usize) -> FileCounts {
        expect(".", steps..self.files, 0, |_, entry| assert_file(entry, 0, 1));
        FileCounts { files: self.files - steps, ..FileCounts::default() }
    }
}
