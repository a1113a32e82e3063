//! Which table each CPU has loaded, and keeping TLBs true to it.
//!
//! A CPU keeps its table when its task suspends, but goes *lazy*: it promises not to touch user memory.
//! A change to a table raises its generation and interrupts only the CPUs that are not lazy. A lazy CPU
//! compares generations before it touches user memory again, and flushes if it has missed one.
//!
//! The changer raises the generation and then reads `using`; a waking CPU joins `using` and then reads
//! the generation. So at least one of them sees the other.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::arch::asm;
use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU64, fence};

use escrow_sync::{OutOfMemory, SpinLock};
use x86_64::VirtAddr;
use x86_64::instructions::tlb;

use super::pte::{self, ENTRIES};
use crate::cpu::{self, MAX_CPUS, apic, interrupts, percpu, smp};
use crate::memory::frames::{self, Reserve};
use crate::memory::{PAGE, direct, kernel_tables};

/// Beyond this many pages, flushing everything is cheaper.
const MAX_SINGLE_FLUSHES: u64 = 32;

/// The top table of an address space. Every CPU that has it loaded holds a reference.
#[repr(C, align(64))]
pub struct Root {
    pub frame: u64,
    /// Whoever looks for a page's users reads `frame`, so it keeps off the line that shootdowns write.
    rest_of_line: [u64; 7],
    generation: AtomicU64,
    /// The CPUs that have it loaded, and those of them that are not lazy.
    loaded: AtomicU64,
    using: AtomicU64,
    /// Detached tables that a lazy CPU may still walk speculatively.
    pub retired: SpinLock<Vec<u64>>,
}

pub struct Local {
    /// From `Arc::into_raw`, or null for the kernel's own table.
    root: Cell<*const Root>,
    /// The root's generation that this TLB is known to reflect.
    generation: Cell<u64>,
    is_using: Cell<bool>,
}

/// Counts of the full flushes asked of one CPU, and done by it.
#[repr(align(64))]
struct Mailbox {
    asked: AtomicU64,
    done: AtomicU64,
}

static MAILBOXES: [Mailbox; MAX_CPUS] =
    [const { Mailbox { asked: AtomicU64::new(0), done: AtomicU64::new(0) } }; MAX_CPUS];

impl Local {
    #[inline]
    fn root(&self) -> Option<&Root> {
        // SAFETY: this CPU holds a reference until it next activates a table.
        unsafe { self.root.get().as_ref() }
    }
}

impl Root {
    pub fn new() -> Result<Arc<Self>, OutOfMemory> {
        const HALF: usize = ENTRIES / 2;
        let frame = frames::allocate(Reserve::Keep)?;
        // SAFETY: the frame is ours, and the kernel's top-level entries never change.
        unsafe {
            let table = direct::<u64>(frame);
            table.write_bytes(0, HALF);
            table.add(HALF).copy_from_nonoverlapping(direct::<u64>(kernel_tables::root()).add(HALF), HALF);
        }
        let [generation, loaded, using] = [0; 3].map(AtomicU64::new);
        Ok(Arc::new(Self {
            frame,
            rest_of_line: [0; 7],
            generation,
            loaded,
            using,
            retired: SpinLock::default(),
        }))
    }

    pub fn table(&self) -> &pte::Table {
        // SAFETY: the frame lives as long as `self`.
        unsafe { pte::table(self.frame) }
    }

    pub fn is_loaded_here(&self) -> bool {
        core::ptr::eq(percpu::get().tlb.root.get(), self)
    }

    #[inline]
    pub fn activate(self: &Arc<Self>) {
        if self.is_loaded_here() { stop_being_lazy() } else { self.switch_to() }
    }

    /// Loads it afresh, even if this CPU has it already.
    pub fn switch_to(self: &Arc<Self>) {
        go_lazy();
        let (local, own) = (&percpu::get().tlb, 1 << cpu::id());
        self.loaded.fetch_or(own, SeqCst);
        self.using.fetch_or(own, SeqCst);
        local.generation.set(self.generation.load(SeqCst));
        local.is_using.set(true);
        let old = local.root.replace(Arc::into_raw(self.clone()));
        // SAFETY: the root maps the kernel, and this CPU now keeps it alive.
        unsafe { load_root(self.frame) };
        // SAFETY: this is the reference that the previous switch took.
        let old = (!old.is_null()).then(|| unsafe { Arc::from_raw(old) });
        if let Some(old) = old.filter(|old| !Arc::ptr_eq(old, self)) {
            old.loaded.fetch_and(!own, SeqCst);
        }
    }

    /// Whether a change just made concerns any CPU, if those that are lazy flush anyway as they wake.
    #[inline]
    pub fn is_needed(&self, tables_too: bool) -> bool {
        fence(SeqCst);
        (if tables_too { &self.loaded } else { &self.using }).load(SeqCst) != 0
    }

    /// Whether other CPUs have it loaded, and all of them are lazy.
    pub fn is_only_lazy_elsewhere(&self) -> bool {
        let others = !(1 << cpu::id());
        self.loaded.load(Relaxed) & others != 0 && self.using.load(Relaxed) & others == 0
    }

    pub fn outdate_lazy_cpus(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// Gives the other CPUs that must flush before none can use an old translation in `range`. With
    /// `tables_too`, none may walk a table that has been detached either, which takes in the lazy ones.
    #[must_use]
    pub fn outdate(&self, range: Range<u64>, tables_too: bool) -> u64 {
        let previous = self.generation.fetch_add(1, SeqCst);
        let targets = if tables_too { &self.loaded } else { &self.using }.load(SeqCst);
        let (local, own) = (&percpu::get().tlb, 1 << cpu::id());
        if targets & own != 0 {
            let is_small = range.end - range.start <= MAX_SINGLE_FLUSHES * PAGE;
            if is_small && !tables_too {
                range.step_by(PAGE as usize).for_each(|page| tlb::flush(VirtAddr::new_truncate(page)));
            } else {
                tlb::flush_all();
            }
            if local.generation.get() == previous {
                local.generation.set(previous + 1);
            }
        }
        targets & !own
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        for &frame in self.retired.get_mut().iter().chain([&self.frame]) {
            // SAFETY: no CPU has this root loaded, so none can reach its tables.
            unsafe { frames::free(frame) };
        }
    }
}

/// # Safety
/// `frame` is a root that maps the kernel, and it outlives its time in CR3.
pub unsafe fn load_root(frame: u64) {
    // SAFETY: the caller's promise.
    unsafe { asm!("mov cr3, {}", in(reg) frame, options(nostack, preserves_flags)) }
}

#[inline]
pub fn go_lazy() {
    let local = &percpu::get().tlb;
    if let (true, Some(root)) = (local.is_using.replace(false), local.root()) {
        root.using.fetch_and(!(1 << cpu::id()), SeqCst);
    }
}

/// Comes before every use of user memory.
#[inline]
pub fn stop_being_lazy() {
    let local = &percpu::get().tlb;
    if !local.is_using.get() {
        catch_up(local);
    }
}

#[inline(never)]
fn catch_up(local: &Local) {
    local.is_using.set(true);
    if let Some(root) = local.root() {
        root.using.fetch_or(1 << cpu::id(), SeqCst);
        let generation = root.generation.load(SeqCst);
        if local.generation.replace(generation) != generation {
            tlb::flush_all();
        }
    }
}

/// Flushes this TLB if another CPU has asked. It takes no lock, so any spin loop may call it.
pub fn answer() {
    let mailbox = &MAILBOXES[cpu::id()];
    let asked = mailbox.asked.load(SeqCst);
    if asked != mailbox.done.load(Relaxed) {
        let local = &percpu::get().tlb;
        if let Some(root) = local.root() {
            local.generation.set(root.generation.load(SeqCst));
        }
        tlb::flush_all();
        mailbox.done.store(asked, Release);
    }
}

/// How many times `cpu` has been interrupted to flush.
pub fn shootdowns_of(cpu: usize) -> u64 {
    MAILBOXES[cpu].asked.load(Relaxed)
}

#[inline]
pub fn flush_others(targets: u64) {
    if targets != 0 {
        interrupt_and_wait(targets);
    }
}

fn interrupt_and_wait(targets: u64) {
    let mut tickets = [0; MAX_CPUS];
    for cpu in cpu::members(targets) {
        tickets[cpu] = MAILBOXES[cpu].asked.fetch_add(1, SeqCst) + 1;
        apic::send(cpu, interrupts::SHOOTDOWN);
    }
    for cpu in cpu::members(targets) {
        while MAILBOXES[cpu].done.load(Acquire) < tickets[cpu] {
            cpu::relax();
        }
    }
}

/// Flushes all but global entries from every TLB.
pub fn flush_everywhere() {
    fence(SeqCst);
    tlb::flush_all();
    flush_others(smp::online() & !(1 << cpu::id()));
}
