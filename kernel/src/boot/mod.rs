//! From the hardware layer to the first program.

mod initrd;
mod root;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_hal::user::Vdso;
use escrow_hal::{BootInfo, Initrd, cpu, memory, profile, time};
use escrow_sync::{RangeLock, refcache};
use escrow_vfs::{Handle, Source, SuperblockOptions, Tmpfs, TmpfsOptions, Vfs};

use crate::mm::{no_memory, reclaim};
use crate::process::{self, Caller, exec, namespace};
use crate::system::{self, Options, System};
use crate::time::clock;
use crate::{Result, block, drivers, file, random, sched};

/// As on Linux, changes outside transactions reach the disk within about this long.
const WRITE_BACK_NANOS: u64 = 5 * clock::NANOS_PER_SECOND;

pub fn main(boot: BootInfo) -> ! {
    let options = Options::parse(boot.command_line);
    escrow_sync::machine::install(&sched::Scheduler { reclaim: reclaim::make_room });
    if options.big_lock {
        sched::big_lock::enable();
    }
    if !options.range_locks {
        RangeLock::never_split();
    }
    if let Some((seed, one_in)) = options.fail_alloc {
        memory::fail_alloc::enable(seed, one_in);
    }
    let found = drivers::enumerate();
    let profile_rate = options.profile;
    let first_thread = move || {
        if let Err(errno) = start(options, found, boot.initrd) {
            log::error!("cannot start init ({errno})");
            escrow_hal::power_off();
        }
        loop {
            sched::sleep_until(time::now() + WRITE_BACK_NANOS);
            system::vfs().sync();
            block::sync();
            process::pid_map::catch_up_everywhere();
            refcache::review();
        }
    };
    let keep_load = || {
        loop {
            sched::sleep_until(time::now() + sched::load::SAMPLE_NANOS);
            sched::load::sample();
        }
    };
    sched::spawn(first_thread)
        .and_then(|()| sched::spawn(keep_load))
        .expect("there is memory for two threads");
    cpu::start_others(sched::run);
    if profile_rate.is_some_and(|rate| profile::start(rate).is_none()) {
        log::error!("cannot profile on a machine with no I/O APIC");
    }
    sched::run()
}

fn start(options: Options, found: drivers::Enumerated, initrd: Initrd) -> Result<()> {
    log::info!("Escrow on {} CPUs with {} MiB", cpu::count(), memory::total_pages() >> 8);
    let devices = drivers::probe(found);
    block::register(devices);
    if let Some(seed) = &devices.entropy {
        random::add_entropy(seed);
    }
    let vfs = Vfs::default();
    let (root, anon_fs) = (in_memory(&vfs, "rootfs", 0o755)?, in_memory(&vfs, "none", 0o1777)?);
    let vdso = Vdso::new().map_err(no_memory)?;
    system::install(System { options, vfs, vdso, anon_fs });

    file::register_opener(Kind::File, crate::fs::open_synthetic);
    file::register_opener(Kind::Fifo, crate::ipc::pipe::open_fifo);
    file::register_opener(Kind::CharDevice, crate::fs::devfs::open);
    file::register_opener(Kind::BlockDevice, crate::fs::bdev::open);
    block::listen(crate::fs::bdev::nodes::update);
    block::listen(crate::fs::sysfs::announce_block_device);

    process::pgrp::on_session_end(crate::tty::job_control::end_session);
    process::reclaim::register();
    process::coredump::register(&crate::fs::coredump::CoreFiles);
    namespace::register::<namespace::uts::UtsNamespace>();
    namespace::register::<process::cgroup::CgroupNamespace>();
    namespace::register::<namespace::PidNamespace>();
    namespace::register::<crate::ipc::namespace::IpcNamespace>();
    crate::fs::nsfs::start()?;
    crate::tx::reclaim::register();

    crate::net::start()?;

    let mut init = Caller::first(root)?;
    let options = &system::get().options;
    match options.root {
        Some(device) => root::mount_root(&mut init, device, options.is_root_read_only).inspect_err(|_| {
            log::error!("cannot mount {device} as the root; disks must be virtio, as /dev/vda")
        })?,
        None => initrd::unpack(&init, &initrd)
            .inspect_err(|_| log::error!("there is no usable initrd, and no root= on the command line"))?,
    }
    let program = options.init.unwrap_or(if options.root.is_some() { "/sbin/init" } else { "/init" });
    drop(initrd);
    crate::fs::devfs::open_console_as_stdio(&init)?;
    let runner = init.thread.runner.clone();
    runner
        .prepare(move || match exec::first_program(&mut init, &[program.into()]) {
            Ok(()) => process::entry::run(init),
            Err(errno) => {
                log::error!("cannot run {program} ({errno})");
                process::reboot::power_off()
            }
        })
        .map_err(|_| Errno::ENOMEM)?;
    runner.start();
    Ok(())
}

fn in_memory(vfs: &Vfs, name: &str, mode: u16) -> Result<Handle> {
    let options =
        SuperblockOptions { source_name: name.into(), type_name: "tmpfs".into(), ..Default::default() };
    vfs.new_superblock(
        Source::Memory(Tmpfs::in_pool(TmpfsOptions::new(memory::total_pages() as u64 / 2, mode))),
        options,
    )
}
