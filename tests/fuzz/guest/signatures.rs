//! What each call's arguments should look like, to get past its first checks. [`crate::arguments`] has the
//! letters. A call that is not named here gets arguments of any kind.

use escrow_abi::calls::{CALLS, Call};
use fastrand::Rng;

/// These tend to end the worker, to put it to sleep, or to wait for the disk.
const RARE: &str = "exit exit_group execve execveat fork vfork clone clone3 rt_sigreturn arch_prctl pause \
    rt_sigsuspend rt_sigaction chroot setrlimit prlimit64 close_range brk sync syncfs fsync fdatasync xbegin \
    setuid setreuid setresuid setfsuid kill tkill tgkill rt_sigqueueinfo rt_tgsigqueueinfo nanosleep clock_nanosleep \
    rt_sigtimedwait pivot_root sched_setaffinity sched_setscheduler sched_setattr capset";

/// These make the objects that the others need.
const FAVOURITES: &str =
    "open openat close read write pwrite64 pipe2 socket socketpair mkdir rename unlink link mmap";

const SIGNATURES: &str = "\
    Fs: fsopen|dps: fspick|f7890: fsconfig|fss: fsmount|dp5: open_tree|fpdp4: move_mount|dp563: mount_setattr|dpbbA: name_to_handle_at|d2o: open_by_handle_at|\
    fbn: read write getdents getdents64 readahead flistxattr|fbnn: pread64 pwrite64|sbn: syslog|fvs: readv writev vmsplice|\
    P0: pidfd_open|fsB0: pidfd_send_signal|ff0: pidfd_getfd|fvss0: process_madvise|PPsff: kcmp|an0s0: remap_file_pages|\
    sBs: set_mempolicy|BBnas: get_mempolicy|spb: sysfs|sb: ustat|dpAxvs: setxattrat getxattrat|dpAbn: listxattrat|\
    dpAx: removexattrat|vs0ts: futex_waitv|bsssts: futex_wait|bsss: futex_wake|v0ss: futex_requeue|\
    J: io_destroy|Jsv: io_submit|Jbb: io_cancel|JssbtB: io_getevents io_pgetevents|sb: io_setup|\
    fvsn: preadv pwritev|fvsnss: preadv2 pwritev2|poM: open|dpoM: openat|pM: creat mkdir chmod|pMs: mknod|\
    dpMs: mknodat|dpMA: mkdirat fchmodat fchmodat2|fM: fchmod|pb: stat lstat statfs utime utimes|\
    fb: fstat fstatfs|dpbA: newfstatat utimensat futimesat|dpAsb: statx|ps: access umount2|dpsA: faccessat faccessat2|\
    p: chdir rmdir unlink chroot|dpA: unlinkat|pp: rename link symlink pivot_root|dpdpA: renameat linkat|dpdps: renameat2|\
    pdp: symlinkat|pbn: readlink listxattr llistxattr|dpbn: readlinkat|puu: chown lchown|fuu: fchown|dpuuA: fchownat|\
    pn: truncate|fn: ftruncate|fsnn: fallocate|fns: lseek|pxbns: setxattr lsetxattr|fxbns: fsetxattr|\
    pxbn: getxattr lgetxattr|fxbn: fgetxattr|px: removexattr lremovexattr|fx: fremovexattr|\
    f: close dup fchdir fsync fdatasync syncfs|ffs: dup2 dup3|fcB: fcntl|fs: flock listen shutdown|fIb: ioctl|\
    bo: pipe pipe2|ffBn: sendfile|fBfBns: copy_file_range splice|ffns: tee|fnns: fadvise64 sync_file_range|\
    ansmfN: mmap|ans: mprotect madvise msync munmap mlock munlock mlock2|annsa: mremap|anb: mincore|\
    bss: poll|bstBs: ppoll|sBBBt: select|sBBBtB: pselect6|bssTbs: futex|tB: nanosleep|sstB: clock_nanosleep|\
    Ps: kill tkill|PPs: tgkill|Psb: rt_sigqueueinfo|PPsb: rt_tgsigqueueinfo|sbBE: rt_sigaction rt_sigprocmask|\
    bE: rt_sigpending rt_sigsuspend|bBtE: rt_sigtimedwait|PsBB: prlimit64|sPs: setpriority getpriority ioprio_set ioprio_get|\
    PEb: sched_setaffinity sched_getaffinity|PP: setpgid|PBsB: wait4|sPBsB: waitid|uuu: setuid setgid setreuid setregid \
    setresuid setresgid setfsuid setfsgid|pvv: execve|dpvvA: execveat|ppFGD: mount|V: unshare|fV: setns|sBn: xctl|ps: memfd_create|b: adjtimex|Psb: sched_setscheduler|Pb: sched_setparam sched_getparam sched_rr_get_interval|\
    Pb0: sched_setattr|Pbn0: sched_getattr|bRss: rseq|sb: clock_adjtime|\
    UYyb: socket socketpair|fSL: bind connect|fBBo: accept accept4 getsockname getpeername|fbngSL: sendto|fbngBB: recvfrom|\
    fvg: sendmsg recvmsg|fvsgt: sendmmsg recvmmsg|flObE: setsockopt|flObb: getsockopt|fsfb: epoll_ctl|\
    fbssBE: epoll_wait epoll_pwait|so: eventfd eventfd2 timerfd_create|o: epoll_create1 inotify_init1|fstB: timerfd_settime|\
    ssZ: seccomp|+-Bb: ptrace|Pvsvs0: process_vm_readv process_vm_writev|\
    dbEo: signalfd signalfd4|fpn: inotify_add_watch|snK: shmget|HaK: shmat|Hsb: shmctl|ssK: semget|sK: msgget|\
    !bst: semop semtimedop|!ssb: semctl|@bns#: msgrcv|@bs#: msgsnd|@sb: msgctl|poMB: mq_open|p: mq_unlink|\
    fbsst: mq_timedsend|fb$Bt: mq_timedreceive|fBB: mq_notify mq_getsetattr|a: shmdt|bs: sethostname setdomainname|Cb: capget capset|Rss00: prctl";

/// Each call with its letters, as many times over as it is likelier than the rarest.
pub struct Menu(Vec<(&'static Call, &'static str)>);

impl Menu {
    pub fn new() -> Self {
        let entries = CALLS.iter().flat_map(|call| {
            let is_in = |list: &str| list.split(' ').any(|name| name == call.name);
            let mut groups = SIGNATURES.split('|').map(|group| group.split_once(": ").unwrap());
            let letters = groups.find(|group| is_in(group.1)).map_or("", |group| group.0);
            let weight = match () {
                _ if is_in(RARE) => 1,
                _ if is_in(FAVOURITES) => 400,
                _ => 100,
            };
            std::iter::repeat_n((call, letters), weight)
        });
        Self(entries.collect())
    }

    pub fn choose(&self, rng: &mut Rng) -> (&'static Call, &'static str) {
        self.0[rng.usize(..self.0.len())]
    }
}
