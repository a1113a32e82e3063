//! The shapes of work that store bytes: in small files, in attributes, among holes and through a mapping.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{sys, try_sys};
use libc::*;

use crate::listing::{expect, name};
use crate::{FileCounts, Shape};

const PAGE: usize = 4096;
const ATTRIBUTE: &CStr = c"user.filling";

/// It is never zero, and no two numbers have the same.
fn mark(number: usize) -> [u8; 8] {
    (!number).to_ne_bytes()
}

fn create(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).open(path)
}

#[derive(Clone, Copy)]
pub enum Filling {
    Data,
    Attribute,
}

/// One step makes a file, and the next fills it.
pub struct FilledFiles {
    filling: Filling,
    bytes: usize,
    newest: Option<File>,
}

impl FilledFiles {
    pub fn new(filling: Filling, bytes: usize) -> Self {
        Self { filling, bytes, newest: None }
    }

    fn content(&self, file: usize) -> Vec<u8> {
        let mut content = mark(file).repeat(self.bytes.div_ceil(8));
        content.truncate(self.bytes);
        content
    }
}

impl Shape for FilledFiles {
    fn steps_for_each(&self) -> usize {
        2
    }

    fn step(&mut self, step: usize) -> io::Result<()> {
        if step.is_multiple_of(2) {
            self.newest = Some(create(&name(step / 2, 0))?);
            return Ok(());
        }
        let (mut file, content) = (self.newest.as_ref().unwrap(), self.content(step / 2));
        match self.filling {
            Filling::Data => file.write(&content).map(|len| assert_eq!(len, content.len(), "a short write")),
            Filling::Attribute => try_sys!(SYS_fsetxattr, file, ATTRIBUTE, &content[..], content.len(), 0)
                .map(drop)
                .map_err(|errno| io::Error::from_raw_os_error(errno.0.into())),
        }
    }

    fn release(&mut self) {
        self.newest = None;
    }

    fn check(&self, steps: usize) -> FileCounts {
        let files = steps.div_ceil(2);
        expect(".", 0..files, 0, |number, entry| {
            let (file, mut found) = (File::open(entry.path()).unwrap(), vec![0; self.bytes + 1]);
            let (buffer, room) = (found.as_mut_ptr(), found.len());
            let len = match self.filling {
                Filling::Data => sys!(SYS_read, &file, buffer, room),
                Filling::Attribute => match try_sys!(SYS_fgetxattr, &file, ATTRIBUTE, buffer, room) {
                    Err(Errno::ENODATA) => 0,
                    outcome => outcome.unwrap(),
                },
            };
            let expected = if number < steps / 2 { self.content(number) } else { Vec::new() };
            assert!(found[..len] == expected, "file {number} has {len} bytes, which are not its own");
        });
        FileCounts { files, ..FileCounts::default() }
    }
}

/// A few bytes in each MiB of one file, so that each write is an extent.
#[derive(Default)]
pub struct SparseWrites {
    file: Option<File>,
}

impl SparseWrites {
    /// At the start of a page, just after a hole.
    fn offset(step: usize) -> u64 {
        (step as u64 + 1) << 20
    }
}

impl Shape for SparseWrites {
    fn prepare(&mut self, _count: usize) {
        self.file = Some(create("0").unwrap());
    }

    fn step(&mut self, step: usize) -> io::Result<()> {
        let written = self.file.as_ref().unwrap().write_at(&mark(step), Self::offset(step));
        written.map(|len| assert_eq!(len, 8, "a short write"))
    }

    fn release(&mut self) {
        self.file = None;
    }

    fn check(&self, steps: usize) -> FileCounts {
        let size = steps.checked_sub(1).map_or(0, |last| Self::offset(last) + 8);
        expect(".", 0..1, 0, |_, entry| assert_eq!(entry.metadata().unwrap().len(), size));
        let file = File::open("0").unwrap();
        sys!(SYS_fadvise64, &file, 0, 0, POSIX_FADV_RANDOM);
        for step in 0..steps {
            let mut found = [[1; 8]; 2];
            file.read_exact_at(found.as_flattened_mut(), Self::offset(step) - 8).unwrap();
            assert_eq!(found, [[0; 8], mark(step)], "write {step}, and the hole before it");
        }
        FileCounts { files: 1, ..FileCounts::default() }
    }
}

/// A store to each page of one shared mapping. A store has no errno, so `SIGBUS` stands for `ENOMEM`.
#[derive(Default)]
pub struct Mapping {
    address: usize,
    pages: usize,
}

/// Points the store of [`Mapping::step`] elsewhere, where it succeeds.
extern "C" fn divert_store(_signal: i32, _info: *mut siginfo_t, context: *mut c_void) {
    static ELSEWHERE: AtomicU64 = AtomicU64::new(0);
    // SAFETY: with `SA_SIGINFO`, the kernel passes the registers that it will restore.
    let registers = unsafe { &mut (*context.cast::<ucontext_t>()).uc_mcontext.gregs };
    registers[REG_RDI as usize] = ELSEWHERE.as_ptr() as i64;
}

impl Shape for Mapping {
    fn prepare(&mut self, count: usize) {
        let file = create("0").unwrap();
        file.set_len((count * PAGE) as u64).unwrap();
        self.address = sys!(SYS_mmap, 0, count * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, &file, 0);
        self.pages = count;
        // SAFETY: all zeros is a valid `sigaction`, and the handler has the type that `SA_SIGINFO` asks for.
        unsafe {
            let handler = divert_store as *const () as usize;
            let action = sigaction { sa_sigaction: handler, sa_flags: SA_SIGINFO, ..std::mem::zeroed() };
            assert_eq!(sigaction(SIGBUS, &action, std::ptr::null_mut()), 0);
        }
    }

    fn step(&mut self, step: usize) -> io::Result<()> {
        let (wanted, word) = (self.address + step * PAGE, u64::from_ne_bytes(mark(step)));
        let stored_at: usize;
        // SAFETY: the page is in the mapping, which nothing else refers to.
        unsafe { std::arch::asm!("mov [rdi], {}", in(reg) word, inout("rdi") wanted => stored_at) };
        if stored_at == wanted { Ok(()) } else { Err(io::Error::from_raw_os_error(ENOMEM)) }
    }

    fn release(&mut self) {
        sys!(SYS_munmap, self.address, self.pages * PAGE);
    }

    /// Through a mapping as well, whose clean pages must make way for each other.
    fn check(&self, steps: usize) -> FileCounts {
        let len = self.pages * PAGE;
        expect(".", 0..1, 0, |_, _| assert_eq!(fs::metadata("0").unwrap().len(), len as u64));
        let address = sys!(SYS_mmap, 0, len, PROT_READ, MAP_SHARED, &File::open("0").unwrap(), 0);
        // SAFETY: that many pages were just mapped, and nobody writes the file.
        let pages = unsafe { std::slice::from_raw_parts(address as *const [u8; PAGE], self.pages) };
        for (number, page) in pages.iter().enumerate() {
            let expected = if number < steps { mark(number) } else { [0; 8] };
            assert!(
                page[..8] == expected && page[8..] == [0; PAGE - 8],
                "page {number} is not as it was left"
            );
        }
        sys!(SYS_munmap, address, len);
        FileCounts { files: 1, ..FileCounts::default() }
    }
}
