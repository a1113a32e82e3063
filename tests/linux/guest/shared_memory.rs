//! System V shared memory.

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] =
    tests![a_key_finds_the_segment_until_it_is_removed, the_mode_keeps_other_users_out];

fn status(id: usize) -> shmid_ds {
    // SAFETY: it is made of integers.
    let mut status: shmid_ds = unsafe { std::mem::zeroed() };
    sys!(SYS_shmctl, id, IPC_STAT, &raw mut status);
    status
}

fn a_key_finds_the_segment_until_it_is_removed() {
    const KEY: i32 = 77;
    let id = sys!(SYS_shmget, KEY, 5000, IPC_CREAT | 0o600);
    assert_eq!(try_sys!(SYS_shmget, KEY, 1, IPC_CREAT | IPC_EXCL), Err(Errno::EEXIST));
    assert_eq!(try_sys!(SYS_shmget, KEY, 5001, 0), Err(Errno::EINVAL));
    let address = sys!(SYS_shmat, id, 0, 0);
    let writer = fork(|| {
        let again = sys!(SYS_shmat, sys!(SYS_shmget, KEY, 0, 0), 0, 0);
        assert_eq!((status(id).shm_nattch, status(id).shm_segsz), (3, 5000));
        sys!(SYS_uname, again + 4096);
    });
    writer.succeeds();
    sys!(SYS_shmctl, id, IPC_RMID, 0);
    assert_eq!(try_sys!(SYS_shmget, KEY, 0, 0), Err(Errno::ENOENT));
    assert_eq!(
        (status(id).shm_nattch, status(id).shm_perm.mode),
        (1, 0o1600),
        "it lasts while it is attached"
    );
    sys!(SYS_shmdt, sys!(SYS_shmat, id, 0, 0));
    assert_eq!(status(id).shm_lpid as u32, std::process::id());
    // SAFETY: the segment is still attached, and nobody else has it.
    assert_eq!(unsafe { &*((address + 4096) as *const [u8; 5]) }, b"Linux");
    let detached = [address + 4096, address, address].map(|at| try_sys!(SYS_shmdt, at));
    assert_eq!(detached, [Err(Errno::EINVAL), Ok(0), Err(Errno::EINVAL)]);
    assert_eq!(try_sys!(SYS_shmat, id, 0, 0), Err(Errno::EINVAL));
}

fn the_mode_keeps_other_users_out() {
    let id = sys!(SYS_shmget, IPC_PRIVATE, 1, 0o604);
    let other = fork(|| {
        sys!(SYS_setgid, 1);
        sys!(SYS_setuid, 1);
        assert_eq!(try_sys!(SYS_shmat, id, 0, 0), Err(Errno::EACCES));
        assert_eq!(try_sys!(SYS_shmctl, id, IPC_RMID, 0), Err(Errno::EPERM));
        let address = sys!(SYS_shmat, id, 0, SHM_RDONLY);
        assert_eq!(try_sys!(SYS_mprotect, address, 1, PROT_WRITE), Err(Errno::EACCES));
    });
    other.succeeds();
    let mut changed = status(id);
    changed.shm_perm.uid = 1;
    sys!(SYS_shmctl, id, IPC_SET, &raw mut changed);
    sys!(SYS_setuid, 1);
    sys!(SYS_shmctl, id, IPC_RMID, 0);
}
