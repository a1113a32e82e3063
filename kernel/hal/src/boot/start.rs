//! Brings up the first CPU. Each step uses only the steps before it.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::arch::{asm, global_asm};
use core::ops::Range;

use super::pvh::StartInfo;
use super::{BootInfo, Initrd};
use crate::memory::kernel_tables::{self, Image};
use crate::memory::{IMAGE_BASE, PAGE, Stack, frames, heap};
use crate::{acpi, cpu, io, serial, task, time};

const MAIN_STACK_PAGES: usize = 32;

global_asm!(
    include_str!("start.s"),
    image_base = const IMAGE_BASE as i64,
    first_cpu = sym first_cpu,
    other_cpu = sym cpu::smp::other_cpu,
    launch = sym cpu::smp::LAUNCH,
    options(att_syntax),
);

unsafe extern "C" {
    static image_start: u8;
    static image_text_end: u8;
    static image_rodata_end: u8;
    static image_end: u8;
    static trampoline_start: u8;
    static trampoline_end: u8;
}

unsafe extern "Rust" {
    /// Defined by `entry!`.
    safe fn escrow_kernel_main(boot: BootInfo) -> !;
}

extern "sysv64" fn first_cpu(start_info: u64) -> ! {
    let image = Image {
        start: &raw const image_start as u64,
        text_end: &raw const image_text_end as u64,
        rodata_end: &raw const image_rodata_end as u64,
        end: &raw const image_end as u64,
    };
    // SAFETY: this runs once, alone, on the boot tables, and the loader vouches for its own data. The
    // pool gets only usable memory that holds neither the image nor the initrd. The trampoline is
    // written after the last use of the loader's data.
    let boot = unsafe {
        cpu::percpu::install(0);
        serial::init();
        cpu::features::detect();
        cpu::features::enable();
        heap::init_early();

        let info = StartInfo::read(start_info);
        acpi::init(info.acpi_root);
        io::init(info.system_memory());
        let usable = within(&info.usable_memory(), image.end - IMAGE_BASE..u64::MAX);
        let bytes = info.initrd();
        let taken = bytes.start & !(PAGE - 1)..bytes.end.next_multiple_of(PAGE);
        assert!(
            bytes.is_empty() || taken.start >= image.end - IMAGE_BASE,
            "the initrd does not fit in memory"
        );
        let free = [within(&usable, 0..taken.start), within(&usable, taken.end..u64::MAX)].concat();
        let initrd = Initrd { bytes, frames: within(&usable, taken) };
        let memory_end = usable.iter().map(|range| range.end).max().unwrap_or(0);
        frames::init(free, memory_end);
        kernel_tables::init(&image, memory_end);
        heap::finish_early();
        let command_line = info.command_line().leak();

        cpu::smp::place_trampoline(&raw const trampoline_start..&raw const trampoline_end);
        cpu::descriptor_tables::Tables::new().load();
        cpu::apic::init();
        cpu::apic::enable();
        task::detect_fpu();
        time::init();
        Box::new(BootInfo { command_line, initrd })
    };
    let stack = Stack::permanent(MAIN_STACK_PAGES);
    // SAFETY: the new stack is unused, and nothing returns to the old one.
    unsafe {
        asm!(
            "mov rsp, {stack}", "xor ebp, ebp", "call {run_main}",
            stack = in(reg) stack, run_main = sym run_main, in("rdi") Box::into_raw(boot),
            options(noreturn),
        )
    }
}

extern "sysv64" fn run_main(boot: Box<BootInfo>) -> ! {
    escrow_kernel_main(*boot)
}

/// The whole pages of `ranges` that lie inside `bounds`.
fn within(ranges: &[Range<u64>], bounds: Range<u64>) -> Vec<Range<u64>> {
    let clip = |range: &Range<u64>| {
        range.start.max(bounds.start).next_multiple_of(PAGE)..range.end.min(bounds.end) & !(PAGE - 1)
    };
    ranges.iter().map(clip).filter(|range| !range.is_empty()).collect()
}
