//! One line for each call: `name(arguments) => the aspect that it changes`.
//!
//! `name { ... }` is for a case with more steps, and `after STEP` prepares outside the transaction.
//! `name / variant` is a further case for the same call.
//!
//! Another thread makes the same call, unless the line ends in a comma and another kind of [`Outsider`].

use std::arch::asm;
use std::fs::File;
use std::process::id as pid;

use escrow_guest_tests::fsopen::{self, CREATE, RECONFIGURE};
use escrow_guest_tests::handles::handle_of;
use escrow_guest_tests::mounts::tmpfs;
use escrow_guest_tests::seccomp::ALLOW;
use escrow_guest_tests::tracing::Tracee;
use escrow_guest_tests::{Test, fork, rseq, sys, try_sys};
use libc::*;

use super::check;
use super::outsider::Outsider::{self, *};
use super::scene::*;
use super::state::{Aspect, CAPABILITY_HEADER, RING, ring, segment_key, zombie};
use crate::support::{NOBODY, PAGE, block, is_pending, signal_set};

macro_rules! cases {
    ($number:ident, $scene:ident; $(
        $name:ident $(/ $variant:ident)? $(($($argument:expr),*))? $({ $($steps:tt)* })?
            => $aspect:ident $(after $prepare:expr)? $(, $outsider:expr)?;
    )*) => {
        pub const TESTS: &[Test] = &[$(Test {
            group: module_path!(),
            name: concat!(stringify!($name) $(, "_", stringify!($variant))?),
            body: || {
                let prepare = || { $(_ = $prepare;)? };
                let outsider = [$($outsider,)? Outsider::SameCall][0];
                check(stringify!($name), Aspect::$aspect, outsider, prepare, |$number, $scene| {
                    let _ = $scene;
                    $(sys!($number $(, $argument)*);)?
                    $({ $($steps)* };)?
                })
            },
        }),*];
    };
}
pub(super) use cases;

const PIDFD: i32 = 32;
const HERE: i32 = AT_FDCWD;
const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
const ARCH_SET_GS: i32 = 0x1001;
/// Two `timeval`s or `timespec`s: long ago as times, and far off as an interval and a timer.
const TIMES: &[i64; 4] = &[1000, 0, 1000, 0];
const LIMITS: &[u64; 2] = &[100, 100];
/// A `siginfo_t` as `sigqueue` makes it.
const QUEUED: &[i32; 32] = &{
    let mut info = [0; 32];
    (info[0], info[2]) = (SIGUSR1, SI_QUEUE);
    info
};

cases! { number, scene;
    open(c"new", O_CREAT | O_WRONLY, 0o644) => Names;
    openat(HERE, c"file", O_TRUNC | O_WRONLY) => Contents;
    openat2(HERE, c"new", &[(O_CREAT | O_WRONLY) as u64, 0o644, RESOLVE_BENEATH], 24) => Names;
    open_by_handle_at(HERE, &handle_of(c"file", 0), O_TRUNC | O_WRONLY) => Contents;
    creat(c"new", 0o644) => Names;
    mkdir(c"new", 0o755) => Names;
    mkdirat(HERE, c"new", 0o755) => Names;
    mknod(c"new", S_IFIFO | 0o644, 0) => Names;
    mknodat(HERE, c"new", S_IFCHR | 0o644, 0x103) => Names;
    link(c"file", c"new") => Names;
    linkat(HERE, c"link", HERE, c"new", 0) => Names;
    symlink(c"file", c"new") => Names;
    symlinkat(c"file", HERE, c"new") => Names;
    unlink(c"file") => Names;
    unlinkat(HERE, c"dir", AT_REMOVEDIR) => Names;
    rmdir(c"dir") => Names;
    rename(c"file", c"other") => Names;
    renameat(HERE, c"dir", HERE, c"new") => Names;
    renameat2(HERE, c"file", HERE, c"dir", RENAME_EXCHANGE) => Names;

    write(FILE, c"new", 3) => Contents;
    pwrite64(FILE, c"new", 3, 20) => Contents;
    writev(FILE, &[c"new".as_ptr() as usize, 3], 1) => Contents;
    pwritev(FILE, &[c"new".as_ptr() as usize, 3], 1, 2, 0) => Contents;
    pwritev2(FILE, &[c"new".as_ptr() as usize, 3], 1, 2, 0, RWF_DSYNC) => Contents;
    sendfile(FILE, OTHER, 0, 3) => Contents;
    copy_file_range(OTHER, 0, FILE, 0, 3, 0) => Contents;
    truncate(c"file", 2) => Contents;
    ftruncate(FILE, 20) => Contents;
    fallocate(FILE, 0, 0, 20) => Contents;
    fallocate / zero_range (FILE, FALLOC_FL_ZERO_RANGE, 1, 20) => Contents;
    fallocate / insert_range (FILE, FALLOC_FL_INSERT_RANGE, 0, 4096) => Contents;

    chmod(c"file", 0o600) => Modes;
    fchmod(FILE, 0o600) => Modes;
    fchmodat(HERE, c"dir", 0o700) => Modes;
    fchmodat2 { sys!(unless_too_new(number, SYS_fchmodat), HERE, c"file", 0o600, AT_SYMLINK_NOFOLLOW) } => Modes;
    chown(c"file", NOBODY, -1) => Owners;
    fchown(FILE, -1, NOBODY) => Owners;
    lchown(c"link", NOBODY, NOBODY) => Owners;
    fchownat(HERE, c"dir", NOBODY, NOBODY, 0) => Owners;
    utime(c"file", &[1000i64, 1000]) => Times;
    utimes(c"file", TIMES) => Times;
    futimesat(HERE, c"dir", TIMES) => Times;
    utimensat(HERE, c"link", TIMES, AT_SYMLINK_NOFOLLOW) => Times;
    setxattr(c"link", c"user.new", c"1", 1, 0) => Attributes;
    lsetxattr(c"dir", c"user.new", c"1", 1, 0) => Attributes;
    fsetxattr(OTHER, c"user.new", c"1", 1, 0) => Attributes;
    removexattr(c"link", OLD_ATTRIBUTE) => Attributes;
    lremovexattr(c"file", OLD_ATTRIBUTE) => Attributes;
    fremovexattr(FILE, OLD_ATTRIBUTE) => Attributes;
    flock(FILE, LOCK_SH) => Lock, AtOnce(share_lock, only_the_shared_lock_is_left);

    read(FILE, [0u8; 4].as_mut_ptr(), 4) => Offsets;
    readv(FILE, &[[0u8; 4].as_mut_ptr() as usize, 4], 1) => Offsets;
    preadv2(FILE, &[[0u8; 4].as_mut_ptr() as usize, 4], 1, -1, 0, 0) => Offsets;
    lseek(FILE, 4, SEEK_SET) => Offsets;
    getdents(DIR, [0u8; 256].as_mut_ptr(), 256) => Offsets;
    getdents64(DIR, [0u8; 256].as_mut_ptr(), 256) => Offsets;
    close(FILE) => Descriptors;
    close_range(FILE, DIR, 0) => Descriptors;
    dup(FILE) => Descriptors;
    dup2(DIR, FILE) => Descriptors;
    dup3(FILE, FREE, O_CLOEXEC) => Descriptors;
    fcntl(FILE, F_SETFL, O_APPEND) => Descriptors;
    ioctl(FILE, FIOCLEX) => Descriptors;
    ioctl / non_blocking (FILE, FIONBIO, &[1]) => Descriptors;
    pipe([0i32; 2].as_mut_ptr()) => Descriptors;
    pipe2([0i32; 2].as_mut_ptr(), O_NONBLOCK) => Descriptors;
    memfd_create(c"new", 0) => Descriptors;

    chdir(c"dir") => Folder;
    fchdir(DIR) => Folder;
    chroot(c"dir") => Root;
    mount(c"file", c"other", 0, MS_BIND, 0) => Mounts;
    umount2(c"dir", 0) => Mounts after tmpfs("dir");
    mount / resize (0, c"dir", 0, MS_REMOUNT, c"size=8k") => Mounts after tmpfs("dir");
    mount_setattr(HERE, c"dir", 0, &[MOUNT_ATTR_NOEXEC, 0, 0, 0], 32) => Mounts after tmpfs("dir");
    open_tree(HERE, c"dir", OPEN_TREE_CLONE) => Descriptors;
    fsopen(c"tmpfs", 0) => Descriptors;
    fspick(HERE, c"dir", 0) => Descriptors after tmpfs("dir");
    fsconfig {
        let context = fsopen::fspick(c"dir").unwrap();
        fsopen::set(&context, c"ro", c"").unwrap();
        sys!(number, &context, RECONFIGURE);
    } => Mounts after tmpfs("dir");
    fsmount {
        let context = fsopen::fsopen(c"tmpfs");
        fsopen::command(&context, CREATE).unwrap();
        sys!(number, &context);
    } => Descriptors;
    move_mount(&fsopen::detached_tmpfs(), c"", HERE, c"dir", MOVE_MOUNT_F_EMPTY_PATH) => Mounts;
    pivot_root(c"dir", c"dir") => Root after (sys!(SYS_unshare, CLONE_NEWNS), tmpfs("dir"));
    // A thread chooses its own namespace.
    unshare(CLONE_NEWNS) => Mounts, Unreachable;
    setns(NAMESPACE, CLONE_NEWNS) => Mounts after leave_namespace(), Unreachable;
    umask(0o77) => Umask;
    setuid(NOBODY) => Users, OnlyLooks;
    setreuid(-1, NOBODY) => Users, OnlyLooks;
    setresuid(-1, -1, NOBODY) => Users, OnlyLooks;
    setfsuid(NOBODY) => Users, OnlyLooks;
    setgid(NOBODY) => Groups, OnlyLooks;
    setregid(-1, NOBODY) => Groups, OnlyLooks;
    setresgid(-1, -1, NOBODY) => Groups, OnlyLooks;
    setfsgid(NOBODY) => Groups, OnlyLooks;
    setgroups(2, &[NOBODY, 1]) => Groups, OnlyLooks;
    capset(CAPABILITY_HEADER, &[0u32; 6]) => Capabilities, OnlyLooks;
    setpgid(0, 0) => ProcessGroup;
    setsid() => Session;
    setpriority(PRIO_PROCESS, pid(), 5) => Priority;
    sched_setscheduler(pid(), SCHED_BATCH, &[0]) => Policy;
    sched_setparam(pid(), &[2]) => Policy after sys!(SYS_sched_setscheduler, 0, SCHED_RR, &[1]);
    sched_setattr(pid(), &[48, SCHED_FIFO, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0], 0) => Policy;
    ioprio_set(1, pid(), 3 << 13) => DiskPriority;
    sched_setaffinity(pid(), 8, &[1u64]) => Affinity;
    setrlimit(RLIMIT_NOFILE, LIMITS) => Limit;
    prlimit64(0, RLIMIT_NOFILE, LIMITS, 0) => Limit;
    sethostname(c"new", 3) => HostNames after sys!(SYS_sethostname, c"old", 3);
    syslog(8, 0, 2) => ConsoleLevel after sys!(SYS_syslog, 8, 0, 3);
    setdomainname(c"new", 3) => HostNames after sys!(SYS_setdomainname, c"old", 3);
    prctl(PR_SET_NAME, c"new") => Name, OnlyLooks;
    prctl / subreaper (PR_SET_CHILD_SUBREAPER, 1) => Subreaper;
    personality(ADDR_NO_RANDOMIZE) => Personality;
    pidfd_open(pid(), 0) => Descriptors;
    pidfd_getfd(PIDFD, FILE, 0) => Descriptors after open_pidfd(pid());
    setxattrat {
        match super::has_transactions() {
            true => sys!(number, HERE, c"file", 0, c"user.new", &[c"1".as_ptr() as u64, 1], 16),
            false => sys!(SYS_setxattr, c"file", c"user.new", c"1", 1, 0),
        }
    } => Attributes;
    removexattrat {
        match super::has_transactions() {
            true => sys!(number, HERE, c"file", 0, OLD_ATTRIBUTE),
            false => sys!(SYS_removexattr, c"file", OLD_ATTRIBUTE),
        }
    } => Attributes;
    prctl / death_signal (PR_SET_PDEATHSIG, SIGUSR1) => DeathSignal;

    rt_sigaction(SIGUSR2, &[SIG_IGN, 0, 0, 0], 0, 8) => Handler;
    rt_sigprocmask(SIG_BLOCK, &signal_set(SIGUSR2), 0, 8) => Mask, Unreachable;
    rt_sigtimedwait(&signal_set(SIGUSR1), 0, &[0i64; 2], 8) => Pending after (block(SIGUSR2), send_self(SIGUSR1)),
        AtOnce(|| send_self(SIGUSR2), || is_pending(SIGUSR1) && is_pending(SIGUSR2));
    sigaltstack(&[MAPPED, 0, 1 << 16], 0) => SignalStack, Unreachable;
    alarm(1000) => Timer;
    setitimer(ITIMER_REAL, TIMES, 0) => Timer;
    kill(scene.outsider.pid(), SIGUSR1) => OutsidersSignal;
    pidfd_send_signal {
        let folder = File::open(format!("/proc/{}", scene.outsider.pid())).unwrap();
        sys!(number, &folder, SIGUSR1, 0, 0)
    } => OutsidersSignal;
    tkill(scene.outsider.pid(), SIGUSR1) => OutsidersSignal;
    tgkill(scene.outsider.pid(), scene.outsider.pid(), SIGUSR1) => OutsidersSignal;
    rt_sigqueueinfo(scene.outsider.pid(), SIGUSR1, QUEUED) => OutsidersSignal;
    rt_tgsigqueueinfo(scene.outsider.pid(), scene.outsider.pid(), SIGUSR1, QUEUED) => OutsidersSignal;

    fork { make_zombie(number, 0, 0) } => Zombie, FORKS;
    vfork { make_zombie(number, 0, 0) } => Zombie, FORKS;
    clone { make_zombie(number, SIGCHLD as usize, 0) } => Zombie, FORKS;
    clone3 { make_zombie(number, [0, 0, 0, 0, SIGCHLD as u64, 0, 0, 0].as_ptr() as usize, 64) } => Zombie, FORKS;
    wait4(-1, 0, 0, 0) => Zombie after (fork(|| {}), zombie(0));
    waitid(P_ALL, 0, [0u64; 16].as_mut_ptr(), WEXITED, 0) => Zombie after (fork(|| {}), zombie(0));

    // Memory rolls back only where one thread has it to itself.
    mmap(UNMAPPED, PAGE, READ_WRITE, PRIVATE_PAGE, -1, 0) => Memory, Unreachable;
    munmap(MAPPED, PAGE) => Memory, Unreachable;
    mprotect(MAPPED, PAGE, PROT_READ) => Memory, Unreachable;
    mremap(MAPPED, PAGE, 2 * PAGE, 0) => Memory, Unreachable;
    madvise(MAPPED, PAGE, MADV_DONTNEED) => Memory, Unreachable;
    remap_file_pages(MAPPED, PAGE, 0, 1, 0) => Memory after share_mapped_page(), Unreachable;
    set_mempolicy(MPOL_BIND, &[1u64], 65) => MemoryPolicy, Unreachable;
    io_setup(1, RING.as_ptr()) => Ring, Unreachable;
    io_destroy(ring()) => Ring after submit_write(SYS_io_submit, OTHER), Unreachable;
    io_getevents(ring(), 1, 1, [0u64; 4].as_mut_ptr(), 0) => Ring after submit_write(SYS_io_submit, OTHER), Unreachable;
    io_pgetevents(ring(), 1, 1, [0u64; 4].as_mut_ptr(), 0, 0) => Ring after submit_write(SYS_io_submit, OTHER), Unreachable;
    io_submit { submit_write(number, FILE) } => Contents after submit_write(SYS_io_submit, OTHER);
    shmget(segment_key(), PAGE, IPC_CREAT | 0o600) => Segment;
    shmctl(segment(), IPC_RMID, 0) => Segment after segment();
    shmat(segment(), UNMAPPED, 0) => Memory after segment(), Unreachable;
    shmdt(UNMAPPED) => Memory after sys!(SYS_shmat, segment(), UNMAPPED, 0), Unreachable;
    brk(sys!(SYS_brk, 0) + PAGE) => Break, Unreachable;
    seccomp(SECCOMP_SET_MODE_FILTER, 0, &[1, std::ptr::from_ref(&ALLOW).expose_provenance()]) => Seccomp, Unreachable;
    rseq(rseq::area(), 32, rseq::UNREGISTER, rseq::SIGNATURE) => Rseq, Unreachable;
    ptrace {
        let tracee = Tracee::start(0, || {});
        sys!(number, PTRACE_CONT, tracee.0, 0, 0);
        zombie(0).unwrap();
    } => Zombie, Unreachable;
    process_vm_writev { Tracee(pid() as i32).transfer(number, MAPPED, 9).unwrap() } => Memory, Unreachable;
    arch_prctl(ARCH_SET_GS, MAPPED) => SegmentBase, Unreachable;
}

fn segment() -> usize {
    sys!(SYS_shmget, segment_key(), PAGE, IPC_CREAT | 0o600)
}

/// Debian's Linux, on which the cases are checked, is older than some calls.
fn unless_too_new(number: i64, older: i64) -> i64 {
    if super::has_transactions() { number } else { older }
}

/// Makes a child with call `number`, and waits until it has exited.
fn make_zombie(number: i64, first: usize, second: usize) {
    let pid: i64;
    // SAFETY: the child exits at once, and touches no memory, which after `vfork` is the parent's.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov eax, {exit}",
            "syscall",
            "2:",
            exit = const SYS_exit,
            inout("rax") number => pid,
            in("rdi") first,
            in("rsi") second,
            out("rcx") _,
            out("r11") _,
        );
    }
    assert!(pid > 0, "error {}", -pid);
    sys!(SYS_waitid, P_PID, pid, [0u64; 16].as_mut_ptr(), WEXITED | WNOWAIT, 0);
}

/// The outsider forks too, and only its child is left.
const FORKS: Outsider = AtOnce(
    || make_zombie(SYS_fork, 0, 0),
    || [(); 2].map(|()| sys!(SYS_wait4, -1, 0, WNOHANG, 0) != 0) == [true, false],
);

fn send_self(signal: i32) {
    sys!(SYS_kill, pid(), signal);
}

/// Through [`FREE`].
fn share_lock() {
    sys!(SYS_dup2, &File::open("file").unwrap(), FREE);
    sys!(SYS_flock, FREE, LOCK_SH);
}

fn only_the_shared_lock_is_left() -> bool {
    let is_free = || try_sys!(SYS_flock, &File::open("file").unwrap(), LOCK_EX | LOCK_NB).is_ok();
    !is_free() && sys!(SYS_close, FREE) == 0 && is_free()
}

fn open_pidfd(pid: u32) {
    sys!(SYS_dup2, sys!(SYS_pidfd_open, pid, 0), PIDFD);
}

/// The first of two shared pages takes its place, and starts with a 1 too.
fn share_mapped_page() {
    sys!(SYS_mmap, MAPPED, 2 * PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    // SAFETY: the page has just been mapped.
    unsafe { (MAPPED as *mut u8).write_volatile(1) };
}

/// Writes a byte with call `number`, having made the ring if there is none.
fn submit_write(number: i64, fd: i32) {
    if ring() == 0 {
        sys!(SYS_io_setup, 1, RING.as_ptr());
    }
    let request = [0, 0, 1 | (fd as u64) << 32, c"!".as_ptr() as u64, 1, 0, 0, 0];
    sys!(number, ring(), 1, &[&request]);
}
