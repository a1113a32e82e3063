//! Arguments that are mostly plausible, and now and then wild.

use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use escrow_guest_tests::{seccomp, sys, try_sys};
use fastrand::Rng;
use libc::*;

/// The only other process that a worker traces.
pub static LAST_CHILD: AtomicUsize = AtomicUsize::new(0);

const PAGE: usize = 4096;
/// Calls read and write this memory. Its first page holds pairs of a pointer and a length.
const ARENA: usize = 0x3000_0000_0000;
const ARENA_LEN: usize = 8 * PAGE;
/// Calls map and unmap these addresses, which nothing else uses.
const PLAYGROUND: usize = 0x2000_0000_0000;
const PLAYGROUND_PAGES: usize = 48;
const WILD: [usize; 10] = [
    0,
    1,
    0xfff,
    0x7fff_ffff,
    0xffff_ffff,
    0x7fff_ffff_f000,
    1 << 63,
    (1 << 63) - 1,
    0xffff_ffff_8010_0000,
    usize::MAX,
];

const PATHS: &[&CStr] = &[
    c"a",
    c"b",
    c"c",
    c"a",
    c"b",
    c"c",
    c"d",
    c"d/a",
    c"d/b",
    c"d/d",
    c"a/a",
    c"d/",
    c".",
    c"..",
    c"",
    c"d/../a",
    c"/dev/shm/fuzz/a",
    c"/dev/shm/fuzz/d",
    c"/dev/shm/fuzz",
    c"/srv/protected",
    c"/srv/protected/a",
    c"/srv/protected/b",
    c"/srv/protected/c",
    c"/srv/protected/d",
    c"/srv/protected/d/a",
    c"/srv/protected/new",
];
/// Only opened, so that root's workers leave the machine able to go on.
const SPECIAL_PATHS: &[&CStr] = &[
    c"/dev/zero",
    c"/dev/urandom",
    c"/dev/ptmx",
    c"/dev/pts/0",
    c"/dev/tty",
    c"/dev/kmsg",
    c"/sys/class/mem/null/uevent",
    c"/sys/block/vda",
    c"/proc/self/fdinfo/0",
    c"/proc/self/smaps",
    c"/proc/self/comm",
    c"/proc/locks",
    c"/proc/self/maps",
    c"/proc/self/fd",
    c"/proc/self/fd/1",
    c"/proc/self/stat",
    c"/proc/tx/active",
    c"/proc/net/tcp",
    c"/proc/net/unix",
    c"/proc/self/mountinfo",
    c"/proc/self/cwd",
    c"/proc/self/ns/mnt",
];
const OPEN_FLAGS: [i32; 10] =
    [O_CREAT, O_CREAT, O_TRUNC, O_APPEND, O_EXCL, O_CLOEXEC, O_DIRECTORY, O_NOFOLLOW, O_PATH, O_TMPFILE];
const MOUNT_ACTIONS: [u64; 11] = [
    0,
    MS_BIND,
    MS_BIND,
    MS_MOVE,
    MS_REMOUNT,
    MS_REMOUNT | MS_BIND,
    MS_SHARED,
    MS_SHARED,
    MS_SLAVE,
    MS_PRIVATE,
    MS_UNBINDABLE,
];
static MOUNT_ATTRIBUTES: [[u64; 4]; 3] =
    [[MOUNT_ATTR_RDONLY, 0, MS_SLAVE, 0], [0, MOUNT_ATTR_RDONLY, MS_SHARED, 0], [MOUNT_ATTR_NODEV, 0, 0, 0]];
const MOUNT_FLAGS: [u64; 4] = [MS_REC, MS_REC, MS_RDONLY, MS_NOSYMFOLLOW];
/// The guest has only loopback, where these lead to each other.
static SOCKET_ADDRESSES: [[u8; 28]; 10] = [
    padded(&[AF_UNIX as u8, 0, b'a']),
    padded(&[AF_UNIX as u8]),
    padded(&[AF_INET as u8, 0, 20, 1]),
    padded(&[AF_INET as u8, 0, 20, 1, 127, 0, 0, 1]),
    padded(&[AF_INET as u8, 0, 20, 2, 127, 0, 0, 1]),
    padded(&[AF_INET6 as u8, 0, 20, 1]),
    padded(&[AF_INET6 as u8, 0, 20, 2]),
    padded(&[AF_NETLINK as u8]),
    padded(&[AF_PACKET as u8, 0, 8, 0, 1]),
    padded(&[AF_UNSPEC as u8]),
];
/// It refuses the calls whose last argument is 7.
const FILTER: sock_fprog = sock_fprog { len: 4, filter: FILTER_STEPS.as_ptr().cast_mut() };
const FILTER_STEPS: &[sock_filter] = &seccomp::on_word(56, 7, seccomp::fail_with(EDOM));
const CAPABILITY_HEADER: &[u32; 2] = &[0x2008_0522, 0];
const FCNTL_COMMANDS: &[i32] =
    &[0, 1, 2, 3, 4, 5, 6, 7, 9, 11, 16, 1024, 1025, 36, 37, 38, 1030, 1031, 1032, 1033, 1034];

#[derive(Clone, Copy)]
pub struct Arguments {
    arena: usize,
}

const fn padded(start: &[u8]) -> [u8; 28] {
    let mut bytes = [0; 28];
    bytes.split_at_mut(start.len()).0.copy_from_slice(start);
    bytes
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn text(rng: &mut Rng, choices: &[&CStr]) -> usize {
    pick(rng, choices).as_ptr().expose_provenance()
}

impl Arguments {
    pub fn new(rng: &mut Rng) -> Self {
        let new = Self {
            arena: sys!(
                SYS_mmap,
                ARENA,
                ARENA_LEN,
                PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED,
                -1,
                0
            ),
        };
        (0..ARENA_LEN / 16).for_each(|pair| new.fill(pair, rng));
        // Earlier workers may have made any of these impossible.
        for path in [text(rng, PATHS), text(rng, SPECIAL_PATHS), text(rng, SPECIAL_PATHS)] {
            let _ = try_sys!(SYS_open, path, O_RDWR | O_NONBLOCK)
                .or_else(|_| try_sys!(SYS_open, path, O_NONBLOCK));
        }
        Self::open_sockets(rng);
        new
    }

    /// Random calls seldom get as far as a connection, so some workers start with one.
    fn open_sockets(rng: &mut Rng) {
        if rng.bool() {
            return;
        }
        let (address, kind) = (&SOCKET_ADDRESSES[rng.usize(..7)], pick(rng, &[SOCK_STREAM, SOCK_DGRAM]));
        let open =
            || try_sys!(SYS_socket, usize::from(address[0]), kind | SOCK_NONBLOCK, 0).unwrap_or(usize::MAX);
        let (server, client) = (open(), open());
        let _any_may_fail = [
            try_sys!(SYS_bind, server, address, address.len()),
            try_sys!(SYS_listen, server, 1),
            try_sys!(SYS_connect, client, address, address.len()),
            try_sys!(SYS_accept4, server, 0, 0, SOCK_NONBLOCK),
        ];
    }

    fn fill(self, pair: usize, rng: &mut Rng) {
        let kinds: &[u8] = if pair < PAGE / 16 { b"bbbvn" } else { b"0000sssfntbW" };
        let words = [self.choose(pick(rng, kinds), rng), self.choose(pick(rng, b"00ssn"), rng)];
        // SAFETY: the pair is in the arena, which holds only plain words. Other threads may race to it.
        unsafe {
            std::ptr::with_exposed_provenance_mut::<[usize; 2]>(self.arena).add(pair).write_volatile(words)
        };
    }

    /// Makes up for what calls have written over.
    pub fn refresh(self, rng: &mut Rng) {
        (0..4).for_each(|_| self.fill(rng.usize(..ARENA_LEN / 16), rng));
    }

    pub fn choose(self, kind: u8, rng: &mut Rng) -> usize {
        let flags = |rng: &mut Rng, all: &[i32]| {
            all.iter().filter(|_| rng.u8(..5) == 0).fold(0, |set, flag| set | flag) as usize
        };
        match kind {
            // Never another process, since root could kill the one that watches.
            b'P' => pick(
                rng,
                &[0, try_sys!(SYS_getpid).unwrap_or(0), try_sys!(SYS_gettid).unwrap_or(0), 0x7fff_0000],
            ),
            // A request of `ptrace` but `PTRACE_TRACEME`, which would have the process that watches trace it.
            b'+' => [rng.usize(1..33), rng.usize(0x4200..0x420f), PTRACE_ATTACH as usize][rng.usize(..3)],
            b'-' => LAST_CHILD.load(Relaxed),
            b'0' => 0,
            _ if rng.u8(..50) == 0 => pick(rng, &WILD),
            b'W' => pick(rng, &WILD),
            b's' => rng.usize(..) % pick(rng, &[1, 2, 4, 8, 20]),
            b'n' => rng.usize(..) % pick(rng, &[16, 300, 3 * PAGE]),
            b'N' => rng.usize(..3) * PAGE,
            b'E' => size_of::<u64>(),
            b'f' => rng.usize(..12),
            b'd' => {
                if rng.u8(..4) == 0 {
                    self.choose(b'f', rng)
                } else {
                    AT_FDCWD as usize
                }
            }
            b'p' => text(rng, PATHS),
            b'x' => text(
                rng,
                &[
                    c"user.a",
                    c"user.b",
                    c"trusted.a",
                    c"system.posix_acl_access",
                    c"system.posix_acl_default",
                ],
            ),
            // A fresh handle. A stale one would start a search of the whole disk.
            b'2' => {
                let (handle, path) = (self.arena + PAGE + rng.usize(..PAGE / 16) * 16, text(rng, PATHS));
                // SAFETY: it is in the arena, which holds only plain words.
                unsafe { std::ptr::with_exposed_provenance_mut::<[u32; 2]>(handle).write_volatile([12, 0]) };
                _ = try_sys!(SYS_name_to_handle_at, AT_FDCWD, path, handle, handle + 20);
                handle
            }
            b'3' => size_of_val(&MOUNT_ATTRIBUTES[0]),
            b'4' => rng.usize(..0x80) & 0x77,
            b'5' => flags(rng, &[1, 1, 1, 1, 1, AT_RECURSIVE, AT_EMPTY_PATH]),
            b'6' => pick(rng, &MOUNT_ATTRIBUTES.each_ref()).as_ptr().expose_provenance(),
            // Of `fsconfig`: to set a string, to create, or to reconfigure. No `ro`, since the disk has to stay writable.
            b'7' => pick(rng, &[1, 6, 7]),
            b'8' | b'9' if rng.bool() => 0,
            b'8' => text(rng, &[c"size", c"nr_inodes", c"source"]),
            b'9' => text(rng, &[c"9", c"64k"]),
            b'F' => text(rng, &[c"tmpfs", c"cgroup2", c"proc", c"sysfs", c"ext4"]),
            b'G' => pick(rng, &MOUNT_ACTIONS) as usize | flags(rng, &MOUNT_FLAGS.map(|flag| flag as i32)),
            b'D' => text(rng, &[c"", c"", c"size=64k,nr_inodes=9,mode=777", c"hidepid=2"]),
            // After these most calls fail, so they are rare.
            b'V' if rng.u8(..16) == 0 => {
                flags(rng, &[CLONE_NEWUSER, CLONE_NEWPID, CLONE_NEWNET, CLONE_NEWNS])
            }
            b'V' => {
                flags(rng, &[CLONE_NEWNS, CLONE_FS, CLONE_FILES, CLONE_NEWUTS, CLONE_NEWIPC, CLONE_NEWCGROUP])
            }
            b'S' => pick(rng, &SOCKET_ADDRESSES.each_ref()).as_ptr().expose_provenance(),
            b'L' => pick(rng, &[2, 3, 28, 28, 28]),
            b'Y' => {
                pick(rng, &[SOCK_STREAM, SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET, SOCK_RAW]) as usize
                    | flags(rng, &[SOCK_NONBLOCK; 6])
            }
            b'y' => pick(
                rng,
                &[0, 0, 0, 0, IPPROTO_ICMP, IPPROTO_ICMPV6, NETLINK_GENERIC, 0x300, NETLINK_SOCK_DIAG],
            ) as usize,
            b'g' => flags(rng, &[MSG_PEEK, MSG_TRUNC, MSG_WAITALL, MSG_DONTWAIT, MSG_DONTWAIT, MSG_NOSIGNAL]),
            b'l' => pick(
                rng,
                &[SOL_SOCKET, SOL_SOCKET, SOL_IP, SOL_IPV6, SOL_TCP, SOL_NETLINK, SOL_PACKET, IPPROTO_ICMPV6],
            ) as usize,
            b'O' => rng.usize(..) % pick(rng, &[22, 70]),
            b'b' if rng.u8(..8) == 0 => self.choose(b'a', rng),
            b'b' => self.arena + PAGE + rng.usize(..(ARENA_LEN - PAGE) / 16) * 16,
            b'B' => {
                if rng.bool() {
                    self.choose(b'b', rng)
                } else {
                    0
                }
            }
            b'v' => self.arena + rng.usize(..PAGE / 16) * 16,
            b't' | b'T' => pick(rng, &[&[0usize; 4], &[0, 1000, 0, 1000]]).as_ptr().expose_provenance(),
            b'a' => PLAYGROUND + rng.usize(..PLAYGROUND_PAGES) * PAGE,
            b'm' => {
                (pick(rng, &[MAP_SHARED, MAP_PRIVATE]) | MAP_FIXED) as usize | flags(rng, &[MAP_ANONYMOUS])
            }
            b'o' => {
                pick(rng, &[O_RDONLY, O_RDWR, O_RDWR, O_WRONLY]) as usize | O_NONBLOCK as usize | {
                    let likely = rng.usize(4..=OPEN_FLAGS.len());
                    flags(rng, &OPEN_FLAGS[..likely])
                }
            }
            b'M' => pick(rng, &[0o777, 0o777, 0o6777, 0o755, 0o010777, 0]),
            b'A' => flags(rng, &[AT_SYMLINK_NOFOLLOW, AT_EMPTY_PATH, AT_REMOVEDIR]),
            b'u' => pick(rng, &[0, 1000, 65534, u32::MAX as usize]),
            b'U' => {
                pick(rng, &[AF_UNIX, AF_UNIX, AF_INET, AF_INET, AF_INET6, AF_NETLINK, AF_PACKET]) as usize
            }
            b'c' => pick(rng, FCNTL_COMMANDS) as usize,
            b'K' => flags(rng, &[IPC_CREAT, IPC_CREAT, IPC_EXCL, SHM_RDONLY, SHM_REMAP]) | 0o600,
            b'H' => try_sys!(SYS_shmget, rng.u32(1..20), 0, 0).unwrap_or(0),
            b'!' => try_sys!(SYS_semget, rng.u32(1..20), 0, 0).unwrap_or(0),
            b'@' => try_sys!(SYS_msgget, rng.u32(1..20), 0).unwrap_or(0),
            b'#' => {
                flags(rng, &[MSG_NOERROR, MSG_EXCEPT, MSG_COPY])
                    | if rng.u8(..20) == 0 { 0 } else { IPC_NOWAIT as usize }
            }
            b'$' => 2 * PAGE,
            b'C' => CAPABILITY_HEADER.as_ptr().expose_provenance(),
            b'Z' if rng.bool() => self.choose(b'v', rng),
            b'Z' => std::ptr::from_ref(&FILTER).expose_provenance(),
            b'J' => {
                static RING: AtomicUsize = AtomicUsize::new(0);
                if try_sys!(SYS_io_submit, RING.load(Relaxed), 0, 0).is_err() {
                    RING.store(0, Relaxed);
                    let _ = try_sys!(SYS_io_setup, 4, RING.as_ptr());
                }
                RING.load(Relaxed)
            }
            b'R' => rng.usize(..64),
            // Those on a file that only report, since an immutable folder would end the fuzzing.
            b'I' if rng.u8(..8) == 0 => pick(rng, &[0x2, 0x8008_6601, 0x801c_581f, 0xc020_660b]),
            b'I' => 0x5401 + rng.usize(..0x52),
            _ => self.choose(pick(rng, b"sssssffnbbbBvpatW"), rng),
        }
    }
}
