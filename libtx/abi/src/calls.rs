//! The call table. Dispatch, tracing, `docs/syscalls.md` and the roll-back tests all come from it.
//!
//! A call that is not here fails with `ENOSYS`.

/// What a call does inside a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behaviour {
    /// It uses no state that a transaction covers, and works as it does outside.
    Neutral,
    /// It changes nothing, and sees the transaction's own changes.
    Reads,
    /// An abort undoes it. What it sends to the outside is held until the commit.
    RollsBack,
    /// It changes the caller's own memory or thread, and is undone along with them.
    RollsBackWithMemory,
    /// It acts at once on members, and on anything else at the commit.
    Deferred,
    /// It cannot be rolled back, so the flags of `xbegin` decide.
    Unsupported,
    /// It is one of the transaction calls.
    Controls,
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub name: &'static str,
    pub number: u32,
    pub behaviour: Behaviour,
    /// How it falls short of Linux's, if it does.
    pub limit: Option<&'static str>,
}

/// Hands every row, `number name Behaviour "limit";`, to the macro `$with`.
#[macro_export]
macro_rules! for_all_calls {
    ($with:ident) => {
        $with! {
            0 read RollsBack;
            1 write RollsBack;
            2 open RollsBack;
            3 close RollsBack;
            4 stat Reads;
            5 fstat Reads;
            6 lstat Reads;
            7 poll Reads;
            8 lseek RollsBack;
            9 mmap RollsBackWithMemory "no huge pages";
            10 mprotect RollsBackWithMemory;
            11 munmap RollsBackWithMemory;
            12 brk RollsBackWithMemory;
            13 rt_sigaction RollsBack;
            14 rt_sigprocmask RollsBackWithMemory;
            15 rt_sigreturn Neutral;
            16 ioctl RollsBack "descriptor, file, pipe and terminal requests; one that changes a block device is unsupported";
            17 pread64 Reads;
            18 pwrite64 RollsBack;
            19 readv RollsBack;
            20 writev RollsBack;
            21 access Reads;
            22 pipe RollsBack;
            23 select Reads;
            24 sched_yield Neutral;
            25 mremap RollsBackWithMemory "no `MREMAP_DONTUNMAP`";
            26 msync Reads;
            27 mincore Neutral "reports the pages that this process has mapped";
            28 madvise RollsBackWithMemory "`MADV_DONTNEED`, `MADV_FREE`, `MADV_COLD`, `MADV_PAGEOUT` and the pure hints";
            29 shmget RollsBack "no huge pages";
            30 shmat RollsBackWithMemory;
            31 shmctl RollsBack;
            32 dup RollsBack;
            33 dup2 RollsBack;
            34 pause Neutral;
            35 nanosleep Neutral;
            36 getitimer Reads;
            37 alarm RollsBack;
            38 setitimer RollsBack;
            39 getpid Neutral;
            40 sendfile RollsBack;
            41 socket RollsBack "Unix, TCP, UDP, ping, raw ICMP, packet and netlink";
            42 connect RollsBack "a peer outside a transaction hears from it at the commit, or at once with `LIVE_CONNECTIONS`";
            43 accept RollsBack;
            44 sendto RollsBack "no `MSG_OOB`";
            45 recvfrom RollsBack "no `MSG_OOB`";
            46 sendmsg RollsBack "no `MSG_OOB`; a socket sent into itself, or nested more than four deep, is `ETOOMANYREFS`";
            47 recvmsg RollsBack "no `MSG_OOB`";
            48 shutdown RollsBack;
            49 bind RollsBack;
            50 listen RollsBack;
            51 getsockname Reads;
            52 getpeername Reads;
            53 socketpair RollsBack "`AF_UNIX` only";
            54 setsockopt RollsBack "[these options](network.md#options)";
            55 getsockopt Reads "those of `setsockopt`, the socket's kind and error, `SO_PEERCRED`, and the state in `TCP_INFO`";
            56 clone RollsBack "no namespaces but those of mounts; only threads share signal handlers";
            57 fork RollsBack;
            58 vfork RollsBack;
            59 execve RollsBack;
            60 exit Neutral;
            61 wait4 RollsBack;
            62 kill Deferred;
            63 uname Reads;
            64 semget RollsBack;
            65 semop RollsBack "sleepers are not served in order";
            66 semctl RollsBack;
            67 shmdt RollsBackWithMemory;
            68 msgget RollsBack;
            69 msgsnd RollsBack;
            70 msgrcv RollsBack;
            71 msgctl RollsBack;
            72 fcntl RollsBack "no `F_NOTIFY`";
            73 flock RollsBack;
            74 fsync Reads;
            75 fdatasync Reads;
            76 truncate RollsBack;
            77 ftruncate RollsBack;
            78 getdents RollsBack;
            79 getcwd Reads;
            80 chdir RollsBack;
            81 fchdir RollsBack;
            82 rename RollsBack;
            83 mkdir RollsBack;
            84 rmdir RollsBack;
            85 creat RollsBack;
            86 link RollsBack;
            87 unlink RollsBack;
            88 symlink RollsBack;
            89 readlink Reads;
            90 chmod RollsBack;
            91 fchmod RollsBack;
            92 chown RollsBack;
            93 fchown RollsBack;
            94 lchown RollsBack;
            95 umask RollsBack;
            96 gettimeofday Neutral;
            97 getrlimit Reads;
            98 getrusage Neutral "times, faults, context switches and the peak resident size";
            99 sysinfo Neutral;
            100 times Neutral;
            101 ptrace RollsBack "[these requests](debugging.md#ptrace); a member can change only processes that were created inside";
            102 getuid Neutral;
            103 syslog RollsBack;
            104 getgid Neutral;
            105 setuid RollsBack;
            106 setgid RollsBack;
            107 geteuid Neutral;
            108 getegid Neutral;
            109 setpgid RollsBack;
            110 getppid Neutral;
            111 getpgrp Reads;
            112 setsid RollsBack;
            113 setreuid RollsBack;
            114 setregid RollsBack;
            115 getgroups Neutral;
            116 setgroups RollsBack;
            117 setresuid RollsBack;
            118 getresuid Neutral;
            119 setresgid RollsBack;
            120 getresgid Neutral;
            121 getpgid Reads;
            122 setfsuid RollsBack;
            123 setfsgid RollsBack;
            124 getsid Reads;
            125 capget Neutral;
            126 capset RollsBack "a file's capabilities count only if nobody but root may write to it";
            127 rt_sigpending Neutral;
            128 rt_sigtimedwait RollsBack;
            129 rt_sigqueueinfo Deferred;
            130 rt_sigsuspend Neutral;
            131 sigaltstack RollsBackWithMemory;
            132 utime RollsBack;
            133 mknod RollsBack;
            135 personality RollsBack "for a whole process; no `READ_IMPLIES_EXEC` or `ADDR_COMPAT_LAYOUT`";
            136 ustat Reads;
            137 statfs Reads;
            138 fstatfs Reads;
            139 sysfs Neutral;
            140 getpriority Reads;
            141 setpriority RollsBack;
            142 sched_setparam RollsBack;
            143 sched_getparam Reads;
            144 sched_setscheduler RollsBack "no `SCHED_DEADLINE`";
            145 sched_getscheduler Reads;
            146 sched_get_priority_max Neutral;
            147 sched_get_priority_min Neutral;
            148 sched_rr_get_interval Reads;
            149 mlock Neutral "it brings the pages in; `RLIMIT_MEMLOCK` starts unlimited, and does not stop `brk`, `mremap` or a stack from growing; a shared page that is written or used in a transaction is unlocked until its next touch";
            150 munlock Neutral;
            151 mlockall Neutral "later mappings come in on their first touch, as with `MCL_ONFAULT`";
            152 munlockall Neutral;
            153 vhangup Unsupported "the terminal keeps its modes";
            155 pivot_root RollsBack;
            157 prctl RollsBack "name, parent-death signal, subreaper, timer slack, huge pages, the bounds of arguments, dumpable, no new privileges, capabilities";
            158 arch_prctl RollsBackWithMemory "the FS and GS bases";
            159 adjtimex Reads "changing the clock is unsupported in a transaction; no pulse-per-second input";
            160 setrlimit RollsBack;
            161 chroot RollsBack;
            162 sync Reads;
            164 settimeofday Unsupported;
            165 mount RollsBack "see [Mounts](mounts.md) for the types and options";
            166 umount2 RollsBack "no `MNT_EXPIRE`";
            169 reboot Unsupported "a halt powers off; no kexec or suspend";
            170 sethostname RollsBack;
            171 setdomainname RollsBack;
            186 gettid Neutral;
            187 readahead Reads;
            188 setxattr RollsBack;
            189 lsetxattr RollsBack;
            190 fsetxattr RollsBack;
            191 getxattr Reads;
            192 lgetxattr Reads;
            193 fgetxattr Reads;
            194 listxattr Reads;
            195 llistxattr Reads;
            196 flistxattr Reads;
            197 removexattr RollsBack;
            198 lremovexattr RollsBack;
            199 fremovexattr RollsBack;
            200 tkill Deferred;
            201 time Neutral;
            202 futex Neutral "a real-time priority is inherited as it was when its thread began to wait";
            203 sched_setaffinity RollsBack;
            204 sched_getaffinity Reads;
            206 io_setup RollsBackWithMemory "a ring is private memory, so a child gets a copy";
            207 io_destroy RollsBackWithMemory;
            208 io_getevents RollsBackWithMemory;
            209 io_submit RollsBack "each request is complete when it returns; no `IOCB_CMD_POLL`";
            210 io_cancel Neutral "no request is ever pending";
            213 epoll_create RollsBack;
            216 remap_file_pages RollsBackWithMemory "within one mapping";
            217 getdents64 RollsBack;
            218 set_tid_address RollsBackWithMemory;
            220 semtimedop RollsBack "as `semop`";
            221 fadvise64 Reads;
            222 timer_create RollsBack;
            223 timer_settime RollsBack;
            224 timer_gettime Reads;
            225 timer_getoverrun Reads;
            226 timer_delete RollsBack;
            227 clock_settime Unsupported;
            228 clock_gettime Neutral;
            229 clock_getres Neutral;
            230 clock_nanosleep Neutral;
            231 exit_group Neutral;
            232 epoll_wait RollsBack;
            233 epoll_ctl RollsBack "`EPOLLEXCLUSIVE` wakes every waiter";
            234 tgkill Deferred;
            235 utimes RollsBack;
            238 set_mempolicy RollsBackWithMemory "for private pages at their first touch; `MPOL_BIND` falls back on other nodes; no relative nodes";
            239 get_mempolicy Neutral;
            240 mq_open RollsBack;
            241 mq_unlink RollsBack;
            242 mq_timedsend RollsBack;
            243 mq_timedreceive RollsBack;
            244 mq_notify RollsBack;
            245 mq_getsetattr RollsBack;
            247 waitid RollsBack;
            251 ioprio_set RollsBack "it is kept and inherited, but disks serve requests as they come";
            252 ioprio_get Reads;
            253 inotify_init RollsBack;
            254 inotify_add_watch RollsBack "a transaction's events wait for the commit, except for the watches that it added; a listing is no `IN_ACCESS`";
            255 inotify_rm_watch RollsBack;
            257 openat RollsBack;
            258 mkdirat RollsBack;
            259 mknodat RollsBack;
            260 fchownat RollsBack;
            261 futimesat RollsBack;
            262 newfstatat Reads;
            263 unlinkat RollsBack;
            264 renameat RollsBack;
            265 linkat RollsBack;
            266 symlinkat RollsBack;
            267 readlinkat Reads;
            268 fchmodat RollsBack;
            269 faccessat Reads;
            270 pselect6 Reads;
            271 ppoll Reads;
            272 unshare RollsBack;
            273 set_robust_list RollsBackWithMemory;
            274 get_robust_list Neutral "the calling thread only";
            275 splice RollsBack "it copies";
            276 tee RollsBack "it copies";
            277 sync_file_range Reads;
            278 vmsplice RollsBack "it copies";
            280 utimensat RollsBack;
            281 epoll_pwait RollsBack;
            282 signalfd RollsBack;
            283 timerfd_create RollsBack;
            284 eventfd RollsBack "as `eventfd2`";
            285 fallocate RollsBack "zero, collapse and insert range, and `KEEP_SIZE` past the end of a disk's file, only on ext4";
            286 timerfd_settime RollsBack;
            287 timerfd_gettime Reads;
            288 accept4 RollsBack;
            289 signalfd4 RollsBack;
            290 eventfd2 RollsBack "a blocking write that would overflow a count that is not full is `EOVERFLOW`";
            291 epoll_create1 RollsBack;
            292 dup3 RollsBack;
            293 pipe2 RollsBack "no packet mode";
            294 inotify_init1 RollsBack;
            295 preadv Reads;
            296 pwritev RollsBack;
            297 rt_tgsigqueueinfo Deferred;
            299 recvmmsg RollsBack "no `MSG_OOB`";
            302 prlimit64 RollsBack "enforces the limits on files, file size, stack, processes and address space";
            303 name_to_handle_at Reads "not for `9p`, `/proc` or `/sys`";
            304 open_by_handle_at RollsBack "only what has a name below the root of that mount";
            305 clock_adjtime Reads "as `adjtimex`";
            306 syncfs Reads;
            307 sendmmsg RollsBack "as `sendmsg`";
            308 setns RollsBack;
            309 getcpu Neutral;
            310 process_vm_readv Reads;
            311 process_vm_writev RollsBack "a member can write only to itself, and to processes that were created inside";
            312 kcmp Reads "no `KCMP_SYSVSEM` or `KCMP_EPOLL_TFD`";
            314 sched_setattr RollsBack "no `SCHED_DEADLINE`, and no utilisation clamps";
            315 sched_getattr Reads;
            316 renameat2 RollsBack "no whiteouts";
            317 seccomp RollsBackWithMemory "no user notification";
            318 getrandom Neutral;
            319 memfd_create RollsBack "no huge pages";
            322 execveat RollsBack;
            324 membarrier Neutral "global and private expedited, with or without registration";
            325 mlock2 Neutral "as `mlock`";
            326 copy_file_range RollsBack;
            327 preadv2 RollsBack "no `RWF_NOWAIT` or `RWF_APPEND`";
            328 pwritev2 RollsBack "no `RWF_NOWAIT` or `RWF_APPEND`";
            332 statx Reads;
            333 io_pgetevents RollsBackWithMemory;
            334 rseq RollsBackWithMemory;
            424 pidfd_send_signal Deferred;
            428 open_tree RollsBack;
            429 move_mount RollsBack "no `MOVE_MOUNT_SET_GROUP` or `MOVE_MOUNT_BENEATH`";
            430 fsopen RollsBack;
            431 fsconfig RollsBack "flags and strings, which is all that the types take";
            432 fsmount RollsBack;
            433 fspick RollsBack;
            434 pidfd_open RollsBack;
            435 clone3 RollsBack "as `clone`";
            436 close_range RollsBack;
            437 openat2 RollsBack "`RESOLVE_CACHED` is always `EAGAIN`";
            438 pidfd_getfd RollsBack;
            439 faccessat2 Reads;
            440 process_madvise Neutral;
            441 epoll_pwait2 RollsBack;
            442 mount_setattr RollsBack "no `MOUNT_ATTR_IDMAP`";
            449 futex_waitv Neutral;
            452 fchmodat2 RollsBack;
            454 futex_wake Neutral;
            455 futex_wait Neutral;
            456 futex_requeue Neutral;
            463 setxattrat RollsBack;
            464 getxattrat Reads;
            465 listxattrat Reads;
            466 removexattrat RollsBack;
            1000 xbegin Controls;
            1001 xend Controls;
            1002 xabort Controls;
            1003 xctl Controls;
        }
    };
}

macro_rules! rows {
    (@limit) => { None };
    (@limit $limit:literal) => { Some($limit) };
    ($($number:literal $name:ident $behaviour:ident $($limit:literal)?;)*) => {
        /// In the order of their numbers.
        pub static CALLS: &[Call] = &[$(Call {
            name: stringify!($name),
            number: $number,
            behaviour: Behaviour::$behaviour,
            limit: rows!(@limit $($limit)?),
        }),*];
    };
}

for_all_calls!(rows);

pub fn find(number: u32) -> Option<&'static Call> {
    CALLS.binary_search_by_key(&number, |call| call.number).ok().map(|index| &CALLS[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_in_the_order_of_their_numbers() {
        assert!(CALLS.is_sorted_by(|a, b| a.number < b.number));
    }
}
