//! The files of `/proc` that are about the whole machine.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use escrow_hal::{cpu, memory, numa, paging, time};
use escrow_sync::WaitQueue;
use escrow_vfs::{Link, ReplicaSummary};

use super::{Row, Subject, devices, line, locks, mounts, net, pid, sysctl, transactions};

use crate::fs::kernfs::{Attribute, Text};
use crate::fs::syslog;
use crate::mm::PAGE;
use crate::process::{Caller, pid_map, table};
use crate::time::clock::{self, NANOS_PER_SECOND, NANOS_PER_TICK};
use crate::{Result, sched, system};

pub(super) static ROOT: Row = Row::directory("", TOP, Some(pid::ALL));

static TOP: &[Row] = &[
    Row::link("self", |caller, subject| pid::own_directory(caller, subject, false)),
    Row::link("thread-self", |caller, subject| pid::own_directory(caller, subject, true)),
    Row::link("mounts", |_, _| Ok(Link::Path(b"self/mounts".into()))),
    Row::file("cgroups", |caller, _| Ok(crate::fs::cgroupfs::summary(caller))),
    Row::file("cmdline", |_, _| line(system::get().options.command_line)),
    Row::file("cpuinfo", cpu_info),
    Row::file("devices", devices::majors),
    Row::file("diskstats", devices::disk_stats),
    Row::file("filesystems", mounts::file_systems),
    Row::file("interrupts", interrupts),
    Row::stream("kmsg", |caller, _, _| syslog::open_proc_kmsg(caller)).with_mode(0o400),
    Row::file("loadavg", load_averages),
    Row::file("locks", locks::all),
    Row::file("meminfo", memory_info),
    Row::file("misc", devices::misc),
    Row::file("nodes", nodes),
    Row::file("partitions", devices::partitions),
    Row::file("replicas", replicas),
    Row::file("stat", statistics),
    Row::stream("swaps", |caller, _, flags| Text::open(caller, Swaps, flags)),
    Row::file("uptime", uptime),
    Row::file("version", |_, _| line(format_args!("Linux version {} (Escrow)", system::RELEASE))),
    Row::file("vmstat", memory_counts),
    Row::directory("net", &net::ROWS, None),
    Row::directory("sys", sysctl::ROWS, None),
    Row::directory("sysvipc", super::ipc::SYSVIPC, None),
    Row::directory("tx", &transactions::ROWS, None),
];

/// There is no swap, and yet systemd polls the list.
struct Swaps;

impl Attribute for Swaps {
    fn show(&self, _: &Caller) -> Result<Vec<u8>> {
        line("Filename\t\t\t\tType\t\tSize\t\tUsed\t\tPriority")
    }

    fn events(&self) -> Option<&WaitQueue> {
        static NEVER: WaitQueue = WaitQueue::new();
        Some(&NEVER)
    }
}

fn cpu_info(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let (vendor, [family, model, stepping]) = cpu::signature();
    let (name, flags) = (cpu::description(), cpu::flags().join(" "));
    let entry = |id| {
        let (node, cores) = (numa::of_cpu(id), numa::cpus_of(numa::of_cpu(id)).count_ones());
        format!(
            "processor\t: {id}\nvendor_id\t: {vendor}\ncpu family\t: {family}\nmodel\t\t: {model}\n\
             model name\t: {name}\nstepping\t: {stepping}\nphysical id\t: {node}\nsiblings\t: {cores}\n\
             core id\t\t: {id}\ncpu cores\t: {cores}\nflags\t\t: {flags}\n\n"
        )
    };
    Ok((0..cpu::count()).map(entry).collect::<String>().into())
}

fn load_averages(caller: &Caller, _: Subject) -> Result<Vec<u8>> {
    let hundredths = sched::load::averages().map(|load| load * 100 / sched::load::ONE);
    let averages = hundredths.map(|load| format!("{}.{:02}", load / 100, load % 100)).join(" ");
    line(format_args!(
        "{averages} {}/{} {}",
        sched::load::runnable(),
        table::thread_count(),
        if caller.process.pid_view().is_initial() {
            table::last_id()
        } else {
            caller.process.pid_ns().last_number()
        }
    ))
}

fn memory_info(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let (free, cached, dirty) =
        (memory::free_pages(), system::vfs().cached_pages(), system::vfs().dirty_pages() as usize);
    let rows = [
        ("MemTotal:", memory::total_pages()),
        ("MemFree:", free),
        ("MemAvailable:", (free + cached).saturating_sub(memory::reserved_pages())),
        ("Buffers:", (system::vfs().cached_metadata() / PAGE) as usize),
        ("Cached:", cached),
        ("SwapCached:", 0),
        ("SwapTotal:", 0),
        ("SwapFree:", 0),
        ("Dirty:", dirty),
        ("SlabFree:", memory::spare_heap_pages()),
    ];
    Ok(rows.map(|(name, pages)| format!("{name:<16}{:>8} kB\n", pages * 4)).concat().into())
}

fn memory_counts(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let [read, written] = devices::transferred();
    let rows = [
        ("nr_free_pages", memory::free_pages() as u64),
        ("nr_file_pages", system::vfs().cached_pages() as u64),
        ("nr_dirty", system::vfs().dirty_pages()),
        ("pgpgin", read),
        ("pgpgout", written),
        ("pswpin", 0),
        ("pswpout", 0),
    ];
    Ok(rows.map(|(name, count)| format!("{name} {count}\n")).concat().into())
}

/// Of Linux's rows, it has only the one for shootdowns.
fn interrupts(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let names: String = (0..cpu::count()).map(|cpu| format!(" {:>10}", format!("CPU{cpu}"))).collect();
    let counts: String =
        (0..cpu::count()).map(|cpu| format!(" {:>10}", paging::shootdowns_of(cpu))).collect();
    line(format_args!("    {names}\nTLB:{counts}   TLB shootdowns"))
}

fn nodes(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let row = |node| {
        format!("node {node} cpus={:x} free={} kB\n", numa::cpus_of(node), memory::free_pages_on(node) * 4)
    };
    Ok((0..numa::count()).map(row).collect::<String>().into())
}

fn replicas(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let row = |(node, ReplicaSummary { names, bytes, mounts, digest })| {
        let [processes, threads] = pid_map::ids_on(node);
        let digest = processes
            .iter()
            .chain(&threads)
            .fold(digest, |digest, &id| digest.rotate_left(7) ^ u64::from(id));
        let (processes, threads) = (processes.len(), threads.len());
        format!(
            "node {node} bytes={bytes} names={names} mounts={mounts} processes={processes} threads={threads} \
             digest={digest:016x}\n"
        )
    };
    Ok(system::vfs().replicas().into_iter().enumerate().map(row).collect::<String>().into())
}

/// Each CPU's user, system and idle ticks.
fn cpu_ticks() -> impl Iterator<Item = [u64; 3]> {
    let now = time::now();
    (0..cpu::count()).map(sched::busy_nanos).map(move |[user, system]| {
        [user, system, now.saturating_sub(user + system)].map(|nanos| nanos / NANOS_PER_TICK)
    })
}

fn statistics(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let row = |name: String, [user, system, idle]: [u64; 3]| {
        format!("cpu{name} {user} 0 {system} {idle} 0 0 0 0 0 0\n")
    };
    let total = row(
        " ".into(),
        cpu_ticks().fold([0; 3], |sum, own| core::array::from_fn(|kind| sum[kind] + own[kind])),
    );
    let each: String = cpu_ticks().enumerate().map(|(id, ticks)| row(format!("{id}"), ticks)).collect();
    let (booted, running) = (clock::wall_at_boot() / NANOS_PER_SECOND as i64, sched::load::runnable());
    Ok(format!("{total}{each}btime {booted}\nprocs_running {running}\n").into())
}

fn uptime(_: &Caller, _: Subject) -> Result<Vec<u8>> {
    let (up, idle) = (time::now() / NANOS_PER_TICK, cpu_ticks().map(|[.., idle]| idle).sum::<u64>());
    line(format_args!("{}.{:02} {}.{:02}", up / 100, up % 100, idle / 100, idle % 100))
}
