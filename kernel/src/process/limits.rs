//! Resource limits.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;

const RESOURCES: usize = linux::RLIM_NLIMITS as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Resource(u32);

impl Resource {
    pub const FILE_SIZE: Self = Self(linux::RLIMIT_FSIZE);
    pub const STACK: Self = Self(linux::RLIMIT_STACK);
    pub const THREADS: Self = Self(linux::RLIMIT_NPROC);
    pub const DESCRIPTORS: Self = Self(linux::RLIMIT_NOFILE);
    pub const LOCKED_MEMORY: Self = Self(linux::RLIMIT_MEMLOCK);
    pub const ADDRESS_SPACE: Self = Self(linux::RLIMIT_AS);
    pub const PENDING_SIGNALS: Self = Self(linux::RLIMIT_SIGPENDING);
    pub const NICENESS: Self = Self(linux::RLIMIT_NICE);

    pub fn new(number: u32) -> Result<Self> {
        if number < linux::RLIM_NLIMITS { Ok(Self(number)) } else { Err(Errno::EINVAL) }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Limit {
    pub current: u64,
    pub maximum: u64,
}

impl Limit {
    pub const NONE: u64 = u64::MAX;
    /// Not even root may have more.
    pub const MOST_DESCRIPTORS: u64 = 1 << 16;
}

pub struct Limits([[AtomicU64; 2]; RESOURCES]);

impl Limits {
    pub(super) fn initial() -> Self {
        let threads = super::table::capacity() as u64 / 2;
        Self(core::array::from_fn(|resource| {
            match resource as u32 {
                linux::RLIMIT_STACK => [8 << 20, Limit::NONE],
                linux::RLIMIT_CORE => [0, Limit::NONE],
                linux::RLIMIT_NPROC => [threads; 2],
                linux::RLIMIT_NOFILE => [1024, 4096],
                linux::RLIMIT_SIGPENDING => [1024; 2],
                linux::RLIMIT_NICE | linux::RLIMIT_RTPRIO => [0; 2],
                _ => [Limit::NONE; 2],
            }
            .map(AtomicU64::new)
        }))
    }

    pub(super) fn copy(&self) -> Self {
        Self(self.0.each_ref().map(|pair| pair.each_ref().map(|value| AtomicU64::new(value.load(Relaxed)))))
    }

    #[inline]
    pub fn current(&self, resource: Resource) -> u64 {
        self.0[resource.0 as usize][0].load(Relaxed)
    }

    pub fn get(&self, resource: Resource) -> Limit {
        Limit { current: self.current(resource), maximum: self.0[resource.0 as usize][1].load(Relaxed) }
    }

    pub fn set(&self, resource: Resource, limit: Limit) {
        let [current, maximum] = &self.0[resource.0 as usize];
        current.store(limit.current, Relaxed);
        maximum.store(limit.maximum, Relaxed);
    }
}
