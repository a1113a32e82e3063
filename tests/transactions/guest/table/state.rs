//! Everything that a case could change, as text. An error is part of the text, so looking never fails.

use std::ffi::CString;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::process::id as pid;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::sys::{Errno, call};
use escrow_guest_tests::{rseq, try_sys};
use libc::*;

use super::scene::{FREE, MAPPED, Scene, UNMAPPED};
use crate::support::{host_names, is_pending};

macro_rules! aspects {
    ($scene:ident; $($name:ident => $value:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Aspect {
            $($name),*
        }

        impl Aspect {
            const ALL: &[Self] = &[$(Self::$name),*];

            pub fn observe(self, $scene: &Scene) -> String {
                match self {
                    $(Self::$name => format!("{:?}", $value)),*
                }
            }
        }
    };
}

pub struct State(Vec<(Aspect, String)>);

impl State {
    pub fn observe(scene: &Scene) -> Self {
        Self(Aspect::ALL.iter().map(|&aspect| (aspect, aspect.observe(scene))).collect())
    }

    /// Each aspect that differs, with its old and its new value.
    pub fn differences(&self, newer: &Self) -> Vec<(Aspect, String)> {
        let pairs = self.0.iter().zip(&newer.0).filter(|(old, new)| old != new);
        pairs.map(|(old, new)| (old.0, format!("{} -> {}", old.1, new.1))).collect()
    }
}

aspects! { scene;
    Names => each_file(|_, status| (status.ino(), status.mode() & S_IFMT, status.nlink())),
    Contents => each_file(|name, status| status.is_file().then(|| fs::read_to_string(name).ok())),
    Modes => each_file(|_, status| status.mode()),
    Owners => each_file(|_, status| (status.uid(), status.gid())),
    Times => each_file(|_, status| (status.modified().ok(), status.ctime(), status.ctime_nsec())),
    Attributes => each_file(|name, _| attribute_names(name)),
    Lock => File::open("file").map(|file| try_sys!(SYS_flock, &file, LOCK_EX | LOCK_NB)).ok(),
    Descriptors => each_descriptor(|fd| (try_sys!(SYS_fcntl, fd, F_GETFD), try_sys!(SYS_fcntl, fd, F_GETFL))),
    Offsets => each_descriptor(|fd| try_sys!(SYS_lseek, fd, 0, SEEK_CUR)),
    Streams => super::streams::observe(),
    Watch => super::streams::is_watched(),
    Folder => fs::metadata(".").map(|status| status.ino()).ok(),
    Root => fs::metadata("/").map(|status| status.ino()).ok(),
    Mounts => fs::read_to_string("/proc/self/mountinfo").ok(),
    Umask => status_lines(&["Umask"]),
    OwnUmask => try_sys!(SYS_umask, 0).inspect(|&mask| _ = try_sys!(SYS_umask, mask)),
    Users => (ids(SYS_getresuid), try_sys!(SYS_setfsuid, -1)),
    Groups => (ids(SYS_getresgid), try_sys!(SYS_setfsgid, -1), try_sys!(SYS_getgroups, 0, 0)),
    Capabilities => written::<3>(|out| try_sys!(SYS_capget, CAPABILITY_HEADER, out)),
    ProcessGroup => try_sys!(SYS_getpgid, 0),
    Session => try_sys!(SYS_getsid, 0),
    Priority => try_sys!(SYS_getpriority, PRIO_PROCESS, pid()),
    Policy => written::<6>(|out| try_sys!(SYS_sched_getattr, pid(), out, 48, 0)),
    Rseq => (try_sys!(SYS_rseq, rseq::area(), 32, rseq::UNREGISTER, 0), rseq::cpu() < 0),
    DiskPriority => try_sys!(SYS_ioprio_get, 1, pid()),
    Affinity => written::<1>(|out| try_sys!(SYS_sched_getaffinity, pid(), 8, out)),
    Limit => written::<2>(|out| try_sys!(SYS_getrlimit, RLIMIT_NOFILE, out)),
    Name => written::<2>(|out| try_sys!(SYS_prctl, PR_GET_NAME, out)),
    DeathSignal => written::<1>(|out| try_sys!(SYS_prctl, PR_GET_PDEATHSIG, out)),
    ConsoleLevel => fs::read_to_string("/proc/sys/kernel/printk").ok(),
    Personality => try_sys!(SYS_personality, u32::MAX),
    Subreaper => written::<1>(|out| try_sys!(SYS_prctl, PR_GET_CHILD_SUBREAPER, out)),
    MemoryPolicy => written::<1>(|out| try_sys!(SYS_get_mempolicy, out, 0, 0, 0, 0)),
    Ring => ring_head(),
    HostNames => host_names(),
    Handler => written::<4>(|out| try_sys!(SYS_rt_sigaction, SIGUSR2, 0, out, 8)),
    Mask => written::<1>(|out| try_sys!(SYS_rt_sigprocmask, SIG_BLOCK, 0, out, 8)),
    Pending => is_pending(SIGUSR1),
    SignalStack => written::<3>(|out| try_sys!(SYS_sigaltstack, 0, out)),
    Timer => written::<4>(|out| try_sys!(SYS_getitimer, ITIMER_REAL, out)).map(|timer| timer[2] != 0),
    Zombie => zombie(WNOHANG).map(|pid| pid != 0),
    Memory => [MAPPED, UNMAPPED].map(page),
    Segment => try_sys!(SYS_shmget, segment_key(), 0, 0).is_ok(),
    Ipc => super::ipc::observe(),
    Break => try_sys!(SYS_brk, 0),
    Seccomp => try_sys!(SYS_prctl, PR_GET_SECCOMP),
    SegmentBase => written::<1>(|out| try_sys!(SYS_arch_prctl, ARCH_GET_GS, out)),
    OutsidersSignal => scene.outsider.ask(|| is_pending(SIGUSR1)),
}

pub const CAPABILITY_HEADER: &[u32; 2] = &[0x2008_0522, 0];
/// For asynchronous I/O.
pub static RING: AtomicUsize = AtomicUsize::new(0);
const ARCH_GET_GS: i32 = 0x1004;

/// Segments outlive a case, so each case has a key of its own.
pub fn segment_key() -> u32 {
    pid()
}

/// The lines of the main thread's `status` that start with one of `names`.
pub fn status_lines(names: &[&str]) -> Vec<String> {
    let status = fs::read_to_string(format!("/proc/{}/status", pid())).unwrap_or_default();
    status.lines().filter(|line| names.iter().any(|name| line.starts_with(name))).map(String::from).collect()
}

fn each_file<T: Debug>(look: impl Fn(&str, &Metadata) -> T) -> Vec<(&'static str, Option<T>)> {
    let names = [".", "file", "other", "dir", "link", "new"];
    names.map(|name| (name, fs::symlink_metadata(name).ok().map(|status| look(name, &status)))).into()
}

fn each_descriptor<T>(look: impl Fn(i32) -> T) -> Vec<(i32, T)> {
    (0..=FREE).filter(|&fd| try_sys!(SYS_fcntl, fd, F_GETFD).is_ok()).map(|fd| (fd, look(fd))).collect()
}

/// The words that `ask` writes through its pointer.
pub fn written<const N: usize>(
    ask: impl FnOnce(*mut u64) -> Result<usize, Errno>,
) -> Result<[u64; N], Errno> {
    let mut words = [0; N];
    ask(words.as_mut_ptr()).map(|_| words)
}

fn ids(number: i64) -> Result<[u64; 3], Errno> {
    written(|out| call(number, &[0, 1, 2].map(|index| out.wrapping_add(index).expose_provenance())))
}

fn attribute_names(name: &str) -> Result<String, Errno> {
    let (path, mut list) = (CString::new(name).unwrap(), [0u8; 64]);
    let len = try_sys!(SYS_llistxattr, path.as_c_str(), list.as_mut_ptr(), list.len())?;
    Ok(list[..len].escape_ascii().to_string())
}

/// A child that has ended, or 0. It is not reaped.
pub fn zombie(options: i32) -> Result<u32, Errno> {
    written::<16>(|out| try_sys!(SYS_waitid, P_ALL, 0, out, WEXITED | WNOWAIT | options, 0))
        .map(|info| info[2] as u32)
}

/// Where the next event of the ring is, if there is a ring.
fn ring_head() -> Option<u32> {
    // SAFETY: the kernel has just found a ring there, whose third word is its head.
    try_sys!(SYS_io_submit, ring(), 0, 0)
        .ok()
        .map(|_| unsafe { (ring() as *const u32).add(2).read_volatile() })
}

pub fn ring() -> usize {
    RING.load(SeqCst)
}

/// Its first byte if it can be read, and whether it can be written.
fn page(address: usize) -> (Option<u8>, bool) {
    let is_readable = try_sys!(SYS_access, address, F_OK) != Err(Errno::EFAULT);
    // SAFETY: the kernel has just read from there.
    let first = is_readable.then(|| unsafe { (address as *const u8).read_volatile() });
    (first, try_sys!(SYS_uname, address + 8).is_ok())
}
