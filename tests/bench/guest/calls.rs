//! The cost of common system calls: for each, the median of several batches.

use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;

use escrow_guest_tests::{Child, fork, sys};
use libc::*;
use libtx::{Flags, raw};

use crate::ticks;

const ROUNDS: usize = 7;
const PAGE: usize = 4096;
const DEEP_FILE: &CStr = c"a/b/c/file";
const CHEAPEST: Flags = Flags::NONDURABLE.union(Flags::NO_USER_ROLLBACK);
/// What the transaction beside the plain calls has made.
const BYSTANDERS_FILES: usize = 1000;

struct Scene {
    file: File,
    pipe: (PipeReader, PipeWriter),
    buffer: Vec<u8>,
    program: CString,
}

/// Each call of a batch gets two names of its own.
type Call = fn(&mut Scene, &CStr, &CStr);

/// Each leaves the names that the next one needs.
const FILE_CALLS: [(&str, Call); 12] = [
    ("access", |_, _, _| _ = sys!(SYS_access, DEEP_FILE, R_OK)),
    ("stat", |scene, _, _| _ = sys!(SYS_newfstatat, AT_FDCWD, DEEP_FILE, scene.buffer.as_mut_ptr(), 0)),
    ("open_close", |_, _, _| _ = sys!(SYS_close, sys!(SYS_openat, AT_FDCWD, DEEP_FILE, O_RDONLY))),
    ("read_4k", |scene, _, _| {
        assert_eq!(sys!(SYS_pread64, &scene.file, scene.buffer.as_mut_ptr(), PAGE, 0), PAGE)
    }),
    ("write_4k", |scene, _, _| {
        assert_eq!(sys!(SYS_pwrite64, &scene.file, scene.buffer.as_ptr(), PAGE, 0), PAGE)
    }),
    ("create", |_, old, _| {
        sys!(SYS_close, sys!(SYS_openat, AT_FDCWD, old, O_CREAT | O_EXCL | O_WRONLY, 0o644));
    }),
    ("rename", |_, old, new| _ = sys!(SYS_rename, old, new)),
    ("link", |_, old, new| _ = sys!(SYS_link, new, old)),
    ("unlink", |_, old, _| _ = sys!(SYS_unlink, old)),
    ("unlink_last", |_, _, new| _ = sys!(SYS_unlink, new)),
    ("mkdir", |_, old, _| _ = sys!(SYS_mkdir, old, 0o755)),
    ("rmdir", |_, old, _| _ = sys!(SYS_rmdir, old)),
];

const OTHER_CALLS: [(&str, Call); 5] = [
    ("getppid", |_, _, _| _ = sys!(SYS_getppid)),
    ("pipe", |Scene { pipe, buffer, .. }, _, _| {
        assert_eq!(sys!(SYS_write, &pipe.1, buffer.as_ptr(), 1), 1);
        assert_eq!(sys!(SYS_read, &pipe.0, buffer.as_mut_ptr(), 1), 1);
    }),
    ("mmap_touch", |_, _, _| {
        let page = sys!(SYS_mmap, 0, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        // SAFETY: the page is ours, and writable.
        unsafe { std::ptr::with_exposed_provenance_mut::<u8>(page).write_volatile(1) };
        sys!(SYS_munmap, page, PAGE);
    }),
    ("fork", |_, _, _| fork(|| {}).succeeds()),
    ("fork_exec", |Scene { program, .. }, _, _| {
        fork(|| _ = sys!(SYS_execve, program.as_c_str(), &[program.as_ptr(), std::ptr::null()], 0)).succeeds()
    }),
];

/// `mode` is `plain`, `beside` an open transaction, one transaction for each `batch`, or for `each` file call.
pub fn run(mode: &str, batch: usize) {
    assert!(["plain", "beside", "batch", "each"].contains(&mode), "there is no mode {mode}");
    let (wraps_batch, wraps_call) = (mode == "batch", mode == "each");
    let bystander = (mode == "beside").then(open_transaction_elsewhere);
    let mut scene = Scene::new();
    let name = |prefix: &str, index: usize| CString::new(format!("d/{prefix}{index}")).unwrap();
    let names: Vec<_> = (0..batch).map(|index| (name("old", index), name("new", index))).collect();
    let rows = FILE_CALLS.iter().chain(OTHER_CALLS.iter().filter(|_| !wraps_call));
    let mut rows: Vec<_> = rows.map(|&(name, call)| (name, call, [0; ROUNDS])).collect();

    for round in 0..ROUNDS {
        for (_, call, costs) in &mut rows {
            let start = ticks();
            in_transaction_if(wraps_batch, || {
                for (old, new) in &names {
                    in_transaction_if(wraps_call, || call(&mut scene, old, new));
                }
            });
            costs[round] = (ticks() - start) / batch as u64;
        }
    }
    for (name, _, mut costs) in rows {
        costs.sort_unstable();
        println!("{name} {}", costs[ROUNDS / 2]);
    }
    if let Some((bystander, release)) = bystander {
        writeln!(&release).unwrap();
        bystander.succeeds();
    }
}

fn in_transaction_if(is_wanted: bool, work: impl FnOnce()) {
    if is_wanted {
        raw::xbegin(CHEAPEST).unwrap();
    }
    work();
    if is_wanted {
        raw::xend().unwrap();
    }
}

/// It commits once a byte comes through the pipe, so it succeeds only if it has been open all along.
fn open_transaction_elsewhere() -> (Child, PipeWriter) {
    let [(mut is_open, opened), (mut is_released, release)] = [(); 2].map(|()| io::pipe().unwrap());
    let child = fork(move || {
        in_transaction_if(true, || {
            raw::keep_outside(opened.as_fd()).and_then(|()| raw::keep_outside(is_released.as_fd())).unwrap();
            fs::create_dir("elsewhere").unwrap();
            (0..BYSTANDERS_FILES).for_each(|index| fs::write(format!("elsewhere/{index}"), "text").unwrap());
            writeln!(&opened).unwrap();
            is_released.read_exact(&mut [0]).unwrap();
        })
    });
    is_open.read_exact(&mut [0]).unwrap();
    (child, release)
}

impl Scene {
    fn new() -> Self {
        ["a/b/c", "d"].iter().try_for_each(fs::create_dir_all).unwrap();
        let (path, buffer) = (DEEP_FILE.to_str().unwrap(), vec![0; PAGE]);
        fs::write(path, &buffer).unwrap();
        Self {
            file: File::options().read(true).write(true).open(path).unwrap(),
            pipe: io::pipe().unwrap(),
            buffer,
            program: CString::new(std::env::current_exe().unwrap().into_os_string().into_vec()).unwrap(),
        }
    }
}
