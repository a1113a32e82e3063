//! Capabilities, and other things that a thread may ask about itself.

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    capabilities_follow_the_user,
    the_ordinary_policy_is_granted_and_real_time_is_not,
    a_disk_priority_is_inherited_and_real_time_is_for_root,
    a_threads_folder_in_proc_has_no_threads_of_its_own,
    the_robust_list_reads_back,
    the_vdso_defines_the_version_that_go_looks_for,
    barriers_are_offered_and_the_personality_is_plain,
];

const PAGE: usize = 4096;

fn capabilities_follow_the_user() {
    let mut header = [0u32; 2];
    sys!(SYS_capget, &raw mut header, 0);
    assert_eq!(header, [0x2008_0522, 0]);
    let own = || {
        let mut sets = [0u32; 6];
        sys!(SYS_capget, &header, &raw mut sets);
        sets
    };
    let bounds = [0, 1000].map(|capability| try_sys!(SYS_prctl, PR_CAPBSET_READ, capability));
    assert_eq!((bounds, sys!(SYS_prctl, PR_GET_KEEPCAPS)), ([Ok(1), Err(Errno::EINVAL)], 0));
    let of_root = own();
    assert_eq!(of_root[..3], [u32::MAX, u32::MAX, 0]);
    sys!(SYS_capset, &header, &of_root);
    sys!(SYS_setresuid, 0, 1, 0);
    assert_eq!(own()[..3], [0, u32::MAX, 0]);
    sys!(SYS_setresuid, 1, 1, 1);
    assert_eq!(own(), [0; 6]);
    assert_eq!(try_sys!(SYS_capset, &header, &of_root), Err(Errno::EPERM));
}

fn the_ordinary_policy_is_granted_and_real_time_is_not() {
    sys!(SYS_setuid, 1);
    sys!(SYS_sched_setscheduler, 0, SCHED_OTHER, &[0]);
    assert_eq!(try_sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, &[1]), Err(Errno::EPERM));
    assert_eq!(
        [0, 1].map(|priority| try_sys!(SYS_sched_setparam, 0, &[priority])),
        [Ok(0), Err(Errno::EINVAL)]
    );
    let mut turn = [-1i64; 2];
    sys!(SYS_sched_rr_get_interval, 0, &raw mut turn);
    assert!(turn[0] == 0 && turn[1] >= 0, "{turn:?}");
}

fn a_disk_priority_is_inherited_and_real_time_is_for_root() {
    let set = |class: u32, level: u32| try_sys!(SYS_ioprio_set, 1, 0, class << 13 | level);
    set(1, 3).unwrap();
    sys!(SYS_setuid, 1);
    fork(|| assert_eq!(sys!(SYS_ioprio_get, 1, 0), 1 << 13 | 3)).succeeds();
    assert_eq!([set(1, 0), set(5, 0), set(3, 0)], [Err(Errno::EPERM), Err(Errno::EINVAL), Ok(0)]);
}

fn a_threads_folder_in_proc_has_no_threads_of_its_own() {
    let lists =
        |folder, name| std::fs::read_dir(folder).unwrap().any(|entry| entry.unwrap().file_name() == name);
    assert!(lists("/proc/self", "task") && lists("/proc/thread-self", "status"));
    assert!(!lists("/proc/thread-self", "task"));
    assert_eq!(try_sys!(SYS_chdir, c"/proc/thread-self/task"), Err(Errno::ENOENT));
}

fn the_robust_list_reads_back() {
    let (list, mut found) = (Box::leak(Box::new([0usize; 3])).as_ptr(), [0usize; 2]);
    sys!(SYS_set_robust_list, list, 24);
    sys!(SYS_get_robust_list, 0, &raw mut found[0], &raw mut found[1]);
    assert_eq!(found, [list as usize, 24]);
}

fn the_vdso_defines_the_version_that_go_looks_for() {
    const DT_VERDEF: usize = 0x6fff_fffc;
    // SAFETY: the vDSO is at least a page, and stays mapped.
    let image = unsafe { &*(getauxval(AT_SYSINFO_EHDR) as *const [u8; PAGE]) };
    let word = |at: usize| u32::from_le_bytes(*image[at..].first_chunk().unwrap()) as usize;
    let segment = (word(32)..).step_by(56).find(|&at| word(at) == PT_DYNAMIC as usize).unwrap();
    let mut tags = (word(segment + 8)..).step_by(16).take_while(|&at| word(at) != 0);
    let first = word(tags.find(|&at| word(at) == DT_VERDEF).expect("a list of versions") + 8);
    let hash_of_linux_2_6 = 0x03ae_75f6;
    assert_eq!(word(first + word(first + 16) + 8), hash_of_linux_2_6);
}

fn barriers_are_offered_and_the_personality_is_plain() {
    let offered = sys!(SYS_membarrier, MEMBARRIER_CMD_QUERY, 0) as i32;
    for command in [MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, MEMBARRIER_CMD_PRIVATE_EXPEDITED] {
        assert_eq!((offered & command, try_sys!(SYS_membarrier, command, 0)), (command, Ok(0)));
    }
    assert_eq!(try_sys!(SYS_membarrier, 3, 0), Err(Errno::EINVAL));
    assert_eq!(sys!(SYS_personality, u32::MAX), 0);
}
