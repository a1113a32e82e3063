//! Workloads on files. Each worker is a process, and opens its own descriptors.

use std::convert::Infallible;
use std::ffi::{CStr, CString};
use std::fs;
use std::mem::MaybeUninit;

use escrow_guest_tests::sys;
use libc::*;
use libtx::{Flags, Transaction};

use crate::workers::Worker;

const SHARED: &str = "one/two/three/file";
const BLOCK: usize = 4096;
/// The distance between the blocks that two workers overwrite.
const RANGE: usize = 256 << 10;

pub fn prepare(workers: usize) {
    fs::create_dir_all("one/two/three").unwrap();
    fs::write(SHARED, vec![1; workers * RANGE]).unwrap();
    fs::create_dir("together").unwrap();
    for worker in 0..workers {
        fs::create_dir(format!("apart{worker}")).unwrap();
        fs::write(format!("together/own{worker}"), [1; BLOCK]).unwrap();
    }
}

pub fn stat(worker: &Worker) {
    let (path, mut status) = (absolute(SHARED), MaybeUninit::<libc::stat>::uninit());
    worker.repeat(|| _ = sys!(SYS_newfstatat, AT_FDCWD, path.as_c_str(), status.as_mut_ptr(), 0));
}

pub fn open(worker: &Worker) {
    let path = absolute(SHARED);
    worker.repeat(|| {
        let file = open_file(&path, O_RDONLY);
        worker.pass_turn();
        sys!(SYS_close, file);
    });
}

pub fn pread(worker: &Worker) {
    let (file, mut block) = (open_file(&absolute(SHARED), O_RDONLY), [0_u8; BLOCK]);
    worker.repeat(|| assert_eq!(sys!(SYS_pread64, file, block.as_mut_ptr(), BLOCK, 0), BLOCK));
}

pub fn read(worker: &Worker) {
    let (file, mut block) = (open_file(&absolute(SHARED), O_RDONLY), [0_u8; BLOCK]);
    worker.repeat(|| {
        assert_eq!(sys!(SYS_read, file, block.as_mut_ptr(), BLOCK), BLOCK);
        worker.pass_turn();
        sys!(SYS_lseek, file, 0, SEEK_SET);
    });
}

pub fn overwrite(worker: &Worker) {
    let file = open_file(&absolute(SHARED), O_WRONLY);
    worker.repeat(|| write_block(file, worker.index * RANGE));
}

pub fn read_apart(worker: &Worker) {
    let (file, mut block) = (open_file(&absolute(SHARED), O_RDONLY), [0_u8; BLOCK]);
    worker.repeat(|| {
        assert_eq!(sys!(SYS_pread64, file, block.as_mut_ptr(), BLOCK, worker.index * RANGE), BLOCK)
    });
}

pub fn overwrite_durably(worker: &Worker) {
    let file = open_file(&absolute(SHARED), O_WRONLY | O_DSYNC);
    worker.repeat(|| write_block(file, worker.index * RANGE));
}

pub fn mix(worker: &Worker) {
    if worker.index.is_multiple_of(2) { overwrite_durably(worker) } else { read_apart(worker) }
}

pub fn create_apart(worker: &Worker) {
    create_and_unlink(worker, &format!("apart{}/new", worker.index));
}

pub fn create_together(worker: &Worker) {
    create_and_unlink(worker, &format!("together/new{}", worker.index));
}

pub fn transaction(worker: &Worker) {
    overwrite_own(worker, Flags::NONDURABLE);
}

pub fn durable_transaction(worker: &Worker) {
    overwrite_own(worker, Flags::empty());
}

fn overwrite_own(worker: &Worker, flags: Flags) {
    let path = absolute(&format!("together/own{}", worker.index));
    let file = open_file(&path, O_WRONLY);
    let body = || {
        worker.pass_turn();
        write_block(file, 0);
        worker.pass_turn();
        Ok::<_, Infallible>(())
    };
    worker.repeat(|| Transaction::new().flags(flags).run(body).unwrap());
}

fn create_and_unlink(worker: &Worker, path: &str) {
    let path = absolute(path);
    worker.repeat(|| {
        let file = open_file(&path, O_WRONLY | O_CREAT | O_EXCL);
        worker.pass_turn();
        sys!(SYS_close, file);
        worker.pass_turn();
        sys!(SYS_unlinkat, AT_FDCWD, path.as_c_str(), 0);
    });
}

/// So that a walk passes the root and any mount, as most programs' walks do.
fn absolute(path: &str) -> CString {
    CString::new(std::path::absolute(path).unwrap().into_os_string().into_encoded_bytes()).unwrap()
}

fn open_file(path: &CStr, flags: i32) -> usize {
    sys!(SYS_openat, AT_FDCWD, path, flags, 0o644)
}

fn write_block(file: usize, offset: usize) {
    assert_eq!(sys!(SYS_pwrite64, file, &[2_u8; BLOCK], BLOCK, offset), BLOCK);
}
