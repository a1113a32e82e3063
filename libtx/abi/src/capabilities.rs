//! The privileges of root, one by one, under Linux's numbers.

use linux_raw_sys::general as linux;

bitflags::bitflags! {
    /// Those that guard something here have names. The rest can be held and passed on.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Capabilities: u64 {
        const CHOWN = 1 << linux::CAP_CHOWN;
        const DAC_OVERRIDE = 1 << linux::CAP_DAC_OVERRIDE;
        const DAC_READ_SEARCH = 1 << linux::CAP_DAC_READ_SEARCH;
        const FOWNER = 1 << linux::CAP_FOWNER;
        const FSETID = 1 << linux::CAP_FSETID;
        const KILL = 1 << linux::CAP_KILL;
        const SETGID = 1 << linux::CAP_SETGID;
        const SETUID = 1 << linux::CAP_SETUID;
        const SETPCAP = 1 << linux::CAP_SETPCAP;
        const LINUX_IMMUTABLE = 1 << linux::CAP_LINUX_IMMUTABLE;
        const NET_BIND_SERVICE = 1 << linux::CAP_NET_BIND_SERVICE;
        const NET_ADMIN = 1 << linux::CAP_NET_ADMIN;
        const NET_RAW = 1 << linux::CAP_NET_RAW;
        const IPC_LOCK = 1 << linux::CAP_IPC_LOCK;
        const IPC_OWNER = 1 << linux::CAP_IPC_OWNER;
        const SYS_CHROOT = 1 << linux::CAP_SYS_CHROOT;
        const SYS_PTRACE = 1 << linux::CAP_SYS_PTRACE;
        const SYS_ADMIN = 1 << linux::CAP_SYS_ADMIN;
        const SYS_BOOT = 1 << linux::CAP_SYS_BOOT;
        const SYSLOG = 1 << linux::CAP_SYSLOG;
        const SYS_TTY_CONFIG = 1 << linux::CAP_SYS_TTY_CONFIG;
        const SYS_NICE = 1 << linux::CAP_SYS_NICE;
        const SYS_RESOURCE = 1 << linux::CAP_SYS_RESOURCE;
        const SYS_TIME = 1 << linux::CAP_SYS_TIME;
        const MKNOD = 1 << linux::CAP_MKNOD;
        const SETFCAP = 1 << linux::CAP_SETFCAP;
        const MAC_OVERRIDE = 1 << linux::CAP_MAC_OVERRIDE;
        const LEASE = 1 << linux::CAP_LEASE;
        const WAKE_ALARM = 1 << linux::CAP_WAKE_ALARM;
        const _ = (1 << (linux::CAP_LAST_CAP + 1)) - 1;
    }
}

impl Capabilities {
    /// The extended attribute in which a program's file holds its own.
    pub const XATTR: &[u8] = b"security.capability";

    /// Those that come and go with `setfsuid`.
    pub const OVER_FILES: Self = Self::CHOWN
        .union(Self::DAC_OVERRIDE)
        .union(Self::DAC_READ_SEARCH)
        .union(Self::FOWNER)
        .union(Self::FSETID)
        .union(Self::LINUX_IMMUTABLE)
        .union(Self::MKNOD)
        .union(Self::SETFCAP)
        .union(Self::MAC_OVERRIDE);

    pub fn numbered(number: u64) -> Option<Self> {
        (number <= linux::CAP_LAST_CAP.into()).then(|| Self::from_bits_retain(1 << number))
    }
}
