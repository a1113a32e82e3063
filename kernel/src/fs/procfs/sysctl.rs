//! `/proc/sys`. A value lives beside the code that honours it, and has one row here.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::memory;
use escrow_vfs::protected;
use spin::Once;

use super::{Row, Subject, ipc, line, uts};
use crate::file::OpenFile;
use crate::file::lease;
use crate::fs::coredump::pattern as core_pattern;
use crate::fs::inotify::limits as inotify;
use crate::fs::kernfs::{number, require_root};
use crate::fs::syslog;
use crate::ipc::pipe;
use crate::mm::{self, quota, reclaim};
use crate::process::namespace::user::{OVERFLOW_ID, UNPRIVILEGED_CLONE};
use crate::process::{Caller, Credentials, NR_OPEN, table};
use crate::sched::class;
use crate::{Result, net, random, system};

pub(super) static ROWS: &[Row] = &[
    Row::directory("fs", FS, None),
    Row::directory("kernel", KERNEL, None),
    Row::directory("net", NET, None),
    Row::directory("user", super::user::ROWS, None),
    Row::directory("vm", VM, None),
];

static FS: &[Row] = &[
    Row::sysctl("aio-max-nr", &crate::process::aio::MAX_EVENTS),
    Row::file("file-max", |_, _| line(most_files())),
    Row::file("file-nr", |caller, _| line(format_args!("{}\t0\t{}", count_files(caller)?, most_files()))),
    Row::directory("inotify", INOTIFY, None),
    Row::sysctl("lease-break-time", &lease::BREAK_TIME),
    Row::sysctl("leases-enable", &lease::ENABLE),
    Row::directory("mqueue", ipc::MQUEUE, None),
    Row::sysctl("nr_open", &NR_OPEN),
    Row::file("overflowgid", |_, _| line(OVERFLOW_ID)),
    Row::file("overflowuid", |_, _| line(OVERFLOW_ID)),
    Row::sysctl("pipe-max-size", &pipe::MAX_SIZE),
    Row::sysctl("protected_fifos", &protected::FIFOS),
    Row::sysctl("protected_hardlinks", &protected::HARDLINKS),
    Row::sysctl("protected_regular", &protected::REGULAR),
    Row::sysctl("protected_symlinks", &protected::SYMLINKS),
];

static INOTIFY: &[Row] = &[
    Row::sysctl("max_queued_events", &inotify::MAX_QUEUED_EVENTS),
    Row::sysctl("max_user_instances", &inotify::INSTANCES.max),
    Row::sysctl("max_user_watches", &inotify::WATCHES.max),
];

static KERNEL: &[Row] = &[
    Row::file("arch", |_, _| line("x86_64")),
    Row::file("cap_last_cap", |_, _| line(linux_raw_sys::general::CAP_LAST_CAP)),
    Row::sysctl("dmesg_restrict", &syslog::DMESG_RESTRICT),
    Row::setting(
        "core_pattern",
        |caller, _| core_pattern::get(caller),
        |caller, _, new| core_pattern::set(caller, new),
    ),
    Row::sysctl("core_uses_pid", &core_pattern::USES_PID),
    Row::stream("domainname", |caller, _, flags| uts::open(caller, flags, |own| &own.domain_name))
        .with_mode(0o644),
    Row::stream("hostname", |caller, _, flags| uts::open(caller, flags, |own| &own.host_name))
        .with_mode(0o644),
    ipc::MSG_NEXT_ID,
    ipc::MSGMAX,
    ipc::MSGMNB,
    ipc::MSGMNI,
    Row::file("ngroups_max", |_, _| line(Credentials::MAX_GROUPS)),
    Row::file("osrelease", |_, _| line(system::RELEASE)),
    Row::file("ostype", |_, _| line("Linux")),
    Row::file("overflowgid", |_, _| line(OVERFLOW_ID)),
    Row::file("overflowuid", |_, _| line(OVERFLOW_ID)),
    Row::sysctl("pid_max", &table::PID_MAX),
    Row::setting("printk", log_levels, set_log_levels),
    Row::directory("random", RANDOM, None),
    Row::file("randomize_va_space", |_, _| line(if system::get().options.random_addresses { 2 } else { 0 })),
    Row::sysctl("sched_rr_timeslice_ms", &class::RR_SLICE_MILLIS),
    Row::sysctl("sched_rt_period_us", &class::RT_PERIOD_MICROS),
    Row::setting(
        "sched_rt_runtime_us",
        |caller, _| line(class::RT_RUNTIME_MICROS.get(caller.tx()) as i64),
        set_rt_runtime,
    ),
    ipc::SEM,
    ipc::SEM_NEXT_ID,
    ipc::SHM_NEXT_ID,
    ipc::SHMALL,
    ipc::SHMMAX,
    ipc::SHMMNI,
    // There are no modules, and the kernel does not go on after a fault of its own.
    Row::file("tainted", |_, _| line(0)),
    Row::file("threads-max", |_, _| line(table::capacity())),
    Row::sysctl("unprivileged_userns_clone", &UNPRIVILEGED_CLONE),
    Row::file("version", |_, _| line("Escrow")),
];

static NET: &[Row] = &[Row::directory("core", NET_CORE, None)];

static NET_CORE: &[Row] = &[Row::sysctl("somaxconn", &net::SOMAXCONN)];

static VM: &[Row] = &[
    Row::action("drop_caches", |_, _| line(0), drop_caches),
    Row::action("fail_alloc", |_, _| line(memory::fail_alloc::injected()), expose_to_failures),
    Row::sysctl("max_map_count", &mm::MAX_MAP_COUNT),
    Row::file("min_free_kbytes", |_, _| line(memory::min_available_pages() * 4)),
    Row::file("mmap_min_addr", |_, _| line(mm::LOWEST_ADDRESS)),
    Row::sysctl("overcommit_memory", &reclaim::OVERCOMMIT_MEMORY),
];

static RANDOM: &[Row] = &[
    Row::file("boot_id", |_, _| {
        static BOOT_ID: Once<String> = Once::new();
        line(BOOT_ID.call_once(uuid))
    }),
    Row::file("entropy_avail", |_, _| line(random::KEY_BITS)),
    Row::file("poolsize", |_, _| line(random::KEY_BITS)),
    Row::file("uuid", |_, _| line(uuid())),
];

/// 1 is for clean pages, 2 for names and inodes, and 3 for both.
fn drop_caches(_: &Caller, _: Subject, choice: &[u8]) -> Result<()> {
    let &[choice @ b'1'..=b'3'] = choice else { return Err(Errno::EINVAL) };
    reclaim::drop_caches(choice != b'2', choice != b'1');
    Ok(())
}

/// It is for the thread that writes, and for those that it starts later.
fn expose_to_failures(_: &Caller, _: Subject, choice: &[u8]) -> Result<()> {
    let &[choice @ (b'0' | b'1')] = choice else { return Err(Errno::EINVAL) };
    escrow_hal::task::set_may_fail(choice == b'1');
    Ok(())
}

/// -1 stands for no limit.
fn set_rt_runtime(caller: &Caller, _: Subject, new: &[u8]) -> Result<()> {
    crate::fs::kernfs::require_root(caller)?;
    let micros: i64 = crate::fs::kernfs::number(new)?;
    if !(-1..=class::RT_PERIOD_MICROS.get(caller.tx()) as i64).contains(&micros) {
        return Err(Errno::EINVAL);
    }
    class::RT_RUNTIME_MICROS.set(system::domain(), caller.actor(), micros as u64)
}

/// Of version 4.
fn uuid() -> String {
    let (high, low) = (random::number(), random::number());
    let (time, version, variant) = (high >> 32, 0x4000 | high & 0xfff, 0x8000 | low >> 50);
    format!(
        "{time:08x}-{:04x}-{version:04x}-{variant:04x}-{:012x}",
        high >> 16 & 0xffff,
        low & 0xffff_ffff_ffff
    )
}

fn log_levels(caller: &Caller, _: Subject) -> Result<Vec<u8>> {
    line(syslog::LEVELS.map(|level| format!("{}", level.get(caller.tx()))).join("\t"))
}

/// As on Linux, it sets them in order, as far as they go or until one is refused.
fn set_log_levels(caller: &Caller, _: Subject, text: &[u8]) -> Result<()> {
    require_root(caller)?;
    let words = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    words
        .zip(syslog::LEVELS)
        .try_for_each(|(word, level)| level.set(system::domain(), caller.actor(), number(word)?))
}

fn most_files() -> usize {
    quota::total() / OpenFile::BYTES
}

/// Those that some descriptor leads to. Nothing keeps a count, which every `open` would have to write.
fn count_files(caller: &Caller) -> Result<usize> {
    let mut count = 0;
    let counted = super::pid::fd::each_open_file(caller, |_| {
        count += 1;
        Ok(())
    });
    counted.map(|()| count)
}
