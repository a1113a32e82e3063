//! Starts the other CPUs, all at once. The first CPU allocates for them, so they come up without locks.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use spin::Once;

use super::descriptor_tables::Tables;
use super::{apic, count, features, members, percpu, relax};
use crate::memory::{self, Stack, kernel_tables};
use crate::{acpi, time};

/// A free page that real mode can reach.
const TRAMPOLINE: u64 = 0x8000;
const STACK_PAGES: usize = 16;
const RESEND_NANOS: u64 = 10_000_000;
const GIVE_UP_NANOS: u64 = 30_000_000_000;

/// What the start-up code reads, in this order.
#[repr(C)]
pub struct Launch {
    root: AtomicU64,
    efer_flags: AtomicU64,
    stack_by_apic_id: [AtomicU64; 256],
}

pub static LAUNCH: Launch = Launch {
    root: AtomicU64::new(0),
    efer_flags: AtomicU64::new(0),
    stack_by_apic_id: [const { AtomicU64::new(0) }; 256],
};

struct Work {
    run: fn() -> !,
    /// For CPU 1 and up.
    tables: Vec<&'static Tables>,
}

static WORK: Once<Work> = Once::new();
static ONLINE: AtomicU64 = AtomicU64::new(1);

/// The set of CPUs that answer interrupts.
pub fn online() -> u64 {
    ONLINE.load(SeqCst)
}

/// Whether [`start_others`] has been called. Until then the caller is alone.
pub fn others_started() -> bool {
    WORK.is_completed()
}

/// # Safety
/// `code` is the real-mode start-up code, and the loader's data in low memory is no longer needed.
pub unsafe fn place_trampoline(code: Range<*const u8>) {
    // SAFETY: the frame pool has nothing below 1 MiB.
    unsafe { code.start.copy_to(memory::direct(TRAMPOLINE), code.end.addr() - code.start.addr()) }
}

/// Has every other CPU call `run`, and returns when all are up. A second call panics.
pub fn start_others(run: fn() -> !) {
    let mut first_call = false;
    WORK.call_once(|| {
        first_call = true;
        Work { run, tables: (1..count()).map(|_| Tables::new()).collect() }
    });
    assert!(first_call, "the other CPUs have already started");
    LAUNCH.root.store(kernel_tables::root(), SeqCst);
    LAUNCH.efer_flags.store(features::efer_flags().bits(), SeqCst);
    for (cpu, &apic_id) in acpi::get().apic_ids.iter().enumerate().skip(1) {
        LAUNCH.stack_by_apic_id[usize::from(apic_id)].store(Stack::permanent(STACK_PAGES), SeqCst);
        // SAFETY: only the first CPU runs so far.
        unsafe { apic::reset(cpu) };
    }

    let all = u64::MAX >> (64 - count());
    let began = time::now();
    while online() != all {
        let sent = time::now();
        assert!(sent - began < GIVE_UP_NANOS, "CPUs {:#x} did not start", all & !online());
        // SAFETY: the trampoline was placed at boot.
        members(all & !online()).for_each(|cpu| unsafe { apic::start(cpu, TRAMPOLINE) });
        while online() != all && time::now() - sent < RESEND_NANOS {
            relax();
        }
    }
}

/// # Safety
/// Only the start-up code calls it, once on each CPU.
pub unsafe extern "sysv64" fn other_cpu(apic_id: u32) -> ! {
    let id = acpi::get().apic_ids.iter().position(|&known| u32::from(known) == apic_id);
    let (id, work) = id.zip(WORK.get()).expect("only listed CPUs are started");
    // SAFETY: this CPU is starting, and has its own id and tables.
    unsafe {
        percpu::install(id);
        features::enable();
        work.tables[id - 1].load();
        apic::enable();
    }
    ONLINE.fetch_or(1 << id, SeqCst);
    // No shootdown has reached this CPU so far.
    x86_64::instructions::tlb::flush_all();
    (work.run)()
}
