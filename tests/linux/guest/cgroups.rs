//! Control groups: the tree, membership, events, delegation, and the controllers' limits.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, chown};
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use escrow_guest_tests::cgroups::*;
use escrow_guest_tests::events::{notices, notifier, watch};
use escrow_guest_tests::mounts::{mount, mount_info, tmpfs};
use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Child, Test, eventually, fork, shared, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_group_goes_only_when_it_is_empty,
    a_group_has_the_files_of_the_controllers_that_it_is_given,
    a_group_has_either_processes_or_controllers_to_hand_down,
    depth_and_descendants_are_limited,
    poll_and_inotify_tell_when_a_group_empties,
    a_user_can_move_processes_only_within_what_is_delegated,
    clone_can_start_the_child_in_a_group,
    a_namespace_shows_its_group_as_the_root_and_confines_to_it,
    kill_reaches_the_groups_below_and_outruns_forks,
    a_frozen_group_makes_no_progress,
    threads_and_zombies_count_against_the_limit_on_tasks,
    a_group_past_its_memory_loses_a_process_of_its_own,
    the_largest_process_goes_or_else_the_whole_group,
    an_adjustment_overrules_size,
    pages_of_tmpfs_stay_charged_until_they_are_freed,
    files_on_a_disk_can_be_larger_than_the_limit,
    cpu_time_stays_with_the_group_that_it_was_spent_in,
];

const NOBODY: u32 = 65534;
const LIMIT: usize = 8 * MIB;

fn remove(path: &str) -> Result<(), Errno> {
    fs::remove_dir(path).map_err(errno_of)
}

fn make(path: &str) -> Result<(), Errno> {
    fs::create_dir(path).map_err(errno_of)
}

/// Returns once the child is in `group` and has run `first`.
fn sleeper(group: &str, first: impl FnOnce()) -> Child {
    let (mut reader, mut writer) = io::pipe().unwrap();
    let child = fork(move || {
        enter(group);
        first();
        writer.write_all(b".").unwrap();
        sys!(SYS_pause);
    });
    reader.read_exact(&mut [0]).unwrap();
    child
}

#[track_caller]
fn expect_killed(child: Child) {
    assert_eq!(child.wait().signal(), Some(SIGKILL));
}

fn end(child: Child) {
    child.signal(SIGKILL);
    expect_killed(child);
}

fn a_group_goes_only_when_it_is_empty() {
    start(&["a", "a/b"]);
    assert_eq!([make("g/a"), make("g/cgroup.procs")], [Err(Errno::EEXIST); 2]);
    assert_eq!([make("g/no/b"), make("g/a\nb")], [Err(Errno::ENOENT), Err(Errno::EINVAL)]);
    assert_eq!([remove("g/a"), remove("g/a/cgroup.procs")], [Err(Errno::EBUSY), Err(Errno::ENOTDIR)]);
    let child = sleeper("a/b", || fork(|| assert_eq!(group_of("self"), "a/b")).succeeds());
    assert_eq!([get("g/a/b/cgroup.procs"), get("g/a/cgroup.procs")], [child.pid.to_string(), "".into()]);
    assert_eq!(get("g/a/b/cgroup.threads"), child.pid.to_string());
    assert_eq!(remove("g/a/b"), Err(Errno::EBUSY));
    assert_eq!(try_set("g/a/cgroup.procs", 1 << 22), Err(Errno::ESRCH));
    let file = File::open("g/a/b/cgroup.type").unwrap();
    child.signal(SIGKILL);
    sys!(SYS_waitid, P_PID, child.pid, [0u64; 16].as_mut_ptr(), WEXITED | WNOWAIT, 0);
    remove("g/a/b").unwrap();
    assert_eq!(group_of(child.pid), "a/b (deleted)");
    assert_eq!(count("g/cgroup.stat", "nr_descendants"), 1);
    assert_eq!(try_set("g/a/cgroup.type", "other"), Err(Errno::EINVAL));
    assert_eq!(file.metadata().unwrap().mode(), S_IFREG | 0o644);
}

fn a_group_has_the_files_of_the_controllers_that_it_is_given() {
    start(&["a", "a/b"]);
    let is_listed = || fs::read_dir("g/a/b").unwrap().any(|entry| entry.unwrap().file_name() == "pids.max");
    assert_eq!([get("g/a/cgroup.controllers"), get("g/a/b/cgroup.controllers")], ["memory pids", ""]);
    assert!(!is_listed());
    assert_eq!(try_set("g/a/b/cgroup.subtree_control", "+pids"), Err(Errno::ENOENT));
    assert_eq!(try_set("g/a/cgroup.subtree_control", "+nothing"), Err(Errno::EINVAL));
    set("g/a/cgroup.subtree_control", "+pids");
    assert!(is_listed());
    set("g/a/b/pids.max", 7);
    assert_eq!(try_set("g/a/b/pids.max", -1), Err(Errno::EINVAL));
    assert_eq!(try_set("g/cgroup.subtree_control", "-pids"), Err(Errno::EBUSY));
    set("g/a/cgroup.subtree_control", "-pids");
    set("g/a/cgroup.subtree_control", "+pids");
    assert_eq!(get("g/a/b/pids.max"), "max");
    set("g/a/memory.max", "5000K");
    assert_eq!(get("g/a/memory.max"), "5120000");
}

fn a_group_has_either_processes_or_controllers_to_hand_down() {
    start(&["a"]);
    assert_eq!(try_set("g/cgroup.procs", 0), Err(Errno::EBUSY));
    enter("a");
    assert_eq!(try_set("g/a/cgroup.subtree_control", "+memory"), Err(Errno::EBUSY));
}

fn depth_and_descendants_are_limited() {
    start(&["a"]);
    set("g/cgroup.max.depth", 2);
    assert_eq!([make("g/a/b"), make("g/a/b/c")], [Ok(()), Err(Errno::EAGAIN)]);
    set("g/cgroup.max.descendants", 3);
    assert_eq!([make("g/d"), make("g/e")], [Ok(()), Err(Errno::EAGAIN)]);
}

fn poll_and_inotify_tell_when_a_group_empties() {
    start(&["a", "a/b"]);
    let child = sleeper("a/b", || {});
    let (file, notifier, mut text) = (File::open("g/a/cgroup.events").unwrap(), notifier(), [0; 11]);
    // Linux holds back news that follows other news closely.
    thread::sleep(Duration::from_millis(100));
    watch(notifier, c"g/a/cgroup.events", IN_MODIFY).unwrap();
    let is_urgent = |milliseconds: i32| {
        let mut watched = pollfd { fd: file.as_raw_fd(), events: POLLPRI, revents: 0 };
        sys!(SYS_poll, &raw mut watched, 1, milliseconds) == 1
    };
    file.read_exact_at(&mut text, 0).unwrap();
    assert_eq!((&text, is_urgent(0)), (b"populated 1", false));
    child.signal(SIGKILL);
    assert!(is_urgent(-1));
    file.read_exact_at(&mut text, 0).unwrap();
    assert_eq!((&text, is_urgent(0)), (b"populated 0", false));
    eventually("the watch hears", || notices(notifier).iter().any(|notice| notice.0 == IN_MODIFY));
}

fn a_user_can_move_processes_only_within_what_is_delegated() {
    start(&["theirs", "other"]);
    for path in ["g/theirs", "g/theirs/cgroup.procs", "g/other/cgroup.procs"] {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    sys!(SYS_setxattr, c"g/theirs", c"user.delegate", c"1", 1, 0);
    enter("theirs");
    sys!(SYS_setresuid, NOBODY, NOBODY, 0);
    assert_eq!(sys!(SYS_getxattr, c"g/theirs", c"user.delegate", 0, 0), 1);
    assert_eq!([make("g/theirs/a"), make("g/other/a")], [Ok(()), Err(Errno::EACCES)]);
    assert_eq!(fs::metadata("g/theirs/a/cgroup.kill").unwrap().uid(), NOBODY);
    enter("theirs/a");
    assert_eq!(try_set("g/theirs/memory.max", "max"), Err(Errno::EACCES));
    assert_eq!(remove("g/other"), Err(Errno::EACCES));
    let mut way_out = File::options().write(true).open("g/other/cgroup.procs").unwrap();
    sys!(SYS_setresuid, 0, 0, 0);
    assert_eq!(way_out.write(b"0").map_err(errno_of), Err(Errno::EACCES), "the opener's rights count");
}

fn clone_can_start_the_child_in_a_group() {
    const INTO_CGROUP: u64 = 1 << 33;
    start(&["a"]);
    let clone_into = |path| {
        let folder = File::open(path).unwrap();
        let mut arguments = [0; 11];
        (arguments[0], arguments[4], arguments[10]) =
            (INTO_CGROUP, SIGCHLD as u64, folder.as_raw_fd() as u64);
        try_sys!(SYS_clone3, &arguments, size_of_val(&arguments))
    };
    let pid = clone_into("g/a").unwrap() as i32;
    if pid == 0 {
        sys!(SYS_exit, i32::from(group_of("self") != "a"));
    }
    Child { pid }.succeeds();
    set("g/a/pids.max", 0);
    assert_eq!([".", "g", "g/a"].map(clone_into), [Errno::EBADF, Errno::EBUSY, Errno::EAGAIN].map(Err));
    assert_eq!([group_of("self"), get("g/a/pids.current")], ["/", "0"]);
}

fn a_namespace_shows_its_group_as_the_root_and_confines_to_it() {
    start(&["a", "a/b", "other"]);
    let outsider = sleeper("other", || {});
    enter("a");
    sys!(SYS_unshare, CLONE_NEWCGROUP);
    assert_eq!([group_of("self"), group_of(outsider.pid)], ["/", "/../other"]);
    make("view").and(mount("cgroup2", "view", "cgroup2", 0, "nsdelegate").map(drop)).unwrap();
    let roots: Vec<_> = mount_info().into_iter().map(|fields| fields[3].clone()).collect();
    assert_eq!(roots, ["/../..", "/"]);
    set("view/b/cgroup.procs", 0);
    assert_eq!(group_of("self"), "/b");
    assert_eq!(try_set("view/memory.max", "max"), Err(Errno::EPERM));
    assert_eq!(try_set("g/other/cgroup.procs", 0), Err(Errno::ENOENT));
    assert_eq!(try_set("view/cgroup.procs", outsider.pid), Err(Errno::ENOENT));
}

fn kill_reaches_the_groups_below_and_outruns_forks() {
    start(&["a", "a/b", "other"]);
    let (below, spared) = (sleeper("a/b", || {}), sleeper("other", || {}));
    let forker = fork(|| {
        enter("a");
        (0..200).for_each(|_| _ = fork(|| _ = sys!(SYS_pause)));
        sys!(SYS_pause);
    });
    eventually("it forks", || get("g/a/cgroup.procs").lines().count() > 3);
    set("g/a/cgroup.kill", 1);
    eventually("none is left", || count("g/a/cgroup.events", "populated") == 0);
    [below, forker].into_iter().for_each(expect_killed);
    assert_eq!(spared.try_wait(), None);
}

fn a_frozen_group_makes_no_progress() {
    start(&["a", "a/b"]);
    let (steps, asleep) = (shared(AtomicU64::new(0)), sleeper("a/b", || {}));
    fork(|| {
        enter("a/b");
        loop {
            steps.fetch_add(1, SeqCst);
        }
    });
    eventually("it runs", || steps.load(SeqCst) != 0);
    set("g/a/cgroup.freeze", 1);
    eventually("all are frozen", || count("g/a/cgroup.events", "frozen") == 1);
    let before = steps.load(SeqCst);
    end(asleep);
    thread::sleep(Duration::from_millis(50));
    assert_eq!((steps.load(SeqCst), get("g/a/b/cgroup.freeze")), (before, "0".into()));
    set("g/a/cgroup.freeze", 0);
    eventually("it runs again", || steps.load(SeqCst) != before);
}

fn threads_and_zombies_count_against_the_limit_on_tasks() {
    start(&["a"]);
    enter("a");
    set("g/pids.max", 3);
    let zombie = fork(|| {});
    sys!(SYS_waitid, P_PID, zombie.pid, [0u64; 16].as_mut_ptr(), WEXITED | WNOWAIT, 0);
    let spawn = || thread::Builder::new().spawn(|| sys!(SYS_pause)).map(drop).map_err(errno_of);
    assert_eq!([spawn(), spawn()], [Ok(()), Err(Errno::EAGAIN)]);
    assert_eq!(try_sys!(SYS_fork), Err(Errno::EAGAIN));
    assert_eq!([get("g/pids.current"), get("g/pids.peak")], ["3"; 2]);
    // Versions of Linux differ on which of the two groups counts it.
    assert!(count("g/pids.events", "max") + count("g/a/pids.events", "max") >= 2);
    zombie.succeeds();
    assert_eq!(spawn(), Ok(()));
}

fn a_group_past_its_memory_loses_a_process_of_its_own() {
    start(&["a", "other"]);
    tmpfs("memory");
    let larger = sleeper("other", || take_memory(2 * LIMIT));
    let ways: [fn(); 5] = [
        || _ = sys!(SYS_fallocate, sys!(SYS_memfd_create, c"large", 0), 0, 0, 2 * LIMIT),
        || take_memory(2 * LIMIT),
        || {
            let mut zeros = File::open("/dev/zero").unwrap();
            zeros.read_exact(&mut vec![0; 2 * LIMIT]).unwrap()
        },
        || {
            let flags = MAP_SHARED | MAP_ANONYMOUS | MAP_POPULATE;
            sys!(SYS_mmap, 0, 2 * LIMIT, PROT_READ | PROT_WRITE, flags, -1, 0);
        },
        || {
            let mut file = File::create("memory/file").unwrap();
            fs::remove_file("memory/file").unwrap();
            (0..2 * LIMIT / 4096).for_each(|_| file.write_all(&[1; 4096]).unwrap());
        },
    ];
    for (way, kills) in ways.into_iter().zip(1..) {
        let run = || fork_in("a", way);
        set("g/a/memory.max", "max");
        run().succeeds();
        eventually("its memory is back", || get("g/a/memory.current").parse::<usize>().unwrap() < LIMIT / 2);
        set("g/a/memory.max", LIMIT);
        expect_killed(run());
        assert_eq!(["g/a", "g"].map(|it| count(&format!("{it}/memory.events"), "oom_kill")), [kills; 2]);
    }
    assert_eq!((larger.try_wait(), count("g/other/memory.events", "oom_kill")), (None, 0));
}

fn the_largest_process_goes_or_else_the_whole_group() {
    start(&["a"]);
    set("g/a/memory.max", LIMIT);
    let large = sleeper("a", || take_memory(LIMIT * 3 / 4));
    let small = sleeper("a", || take_memory(LIMIT * 3 / 8));
    expect_killed(large);
    assert_eq!(small.try_wait(), None);
    set("g/a/memory.oom.group", 1);
    expect_killed(fork_in("a", || take_memory(LIMIT)));
    expect_killed(small);
    assert_eq!(count("g/a/memory.events", "oom_group_kill"), 1);

    let child = sleeper("a", || take_memory(LIMIT / 2));
    set("g/a/memory.max", LIMIT / 4);
    expect_killed(child);
}

fn an_adjustment_overrules_size() {
    start(&["a"]);
    set("g/a/memory.max", LIMIT);
    set("g/a/memory.oom.group", 1);
    let large = sleeper("a", || take_memory(LIMIT * 3 / 4));
    set(&format!("/proc/{}/oom_score_adj", large.pid), -1000);
    expect_killed(fork_in("a", || take_memory(LIMIT * 3 / 8)));
    large.signal(SIGTERM);
    assert_eq!(large.wait().signal(), Some(SIGTERM));
}

fn pages_of_tmpfs_stay_charged_until_they_are_freed() {
    start(&["a"]);
    tmpfs("memory");
    fork_in("a", || fs::write("memory/file", vec![1; LIMIT]).unwrap()).succeeds();
    let current = || get("g/a/memory.current").parse::<usize>().unwrap();
    assert!(current() >= LIMIT && get("g/a/memory.peak").parse::<usize>().unwrap() >= 2 * LIMIT);
    eventually("they count as shared", || count("g/a/memory.stat", "shmem") > LIMIT / 2);
    fs::remove_file("memory/file").unwrap();
    eventually("they are freed", || current() < LIMIT / 2);
}

fn files_on_a_disk_can_be_larger_than_the_limit() {
    start(&["a"]);
    fs::write("file", vec![1; 2 * LIMIT]).unwrap();
    File::open("file").and_then(|file| file.sync_all()).unwrap();
    set("/proc/sys/vm/drop_caches", 1);
    set("g/a/memory.max", LIMIT);
    enter("a");
    assert_eq!(io::copy(&mut File::open("file").unwrap(), &mut io::sink()).unwrap(), 2 * LIMIT as u64);
    assert_eq!(count("g/a/memory.events", "oom_kill"), 0);
}

fn cpu_time_stays_with_the_group_that_it_was_spent_in() {
    start(&["a", "b"]);
    let micros = |group| count(&format!("{group}/cpu.stat"), "usage_usec");
    enter("a");
    eventually("time adds up", || micros("g/a") > 20_000);
    enter("b");
    let spent = micros("g/a");
    eventually("the other group has some", || micros("g/b") > 20_000);
    assert!(micros("g/a") < spent + 20_000 && micros("g") > spent + 20_000);
}
