//! A QEMU plugin that counts the kernel's cache lines that move between CPUs and between nodes, its
//! interrupts between CPUs, and its instructions, in windows that a guest program marks.
//!
//! `-plugin libescrow_cachelines.so,cpus=N,nodes=N,sites=BOOL,report=FILE`. It needs `-icount`, under which
//! one thread runs all CPUs, so that it sees the accesses in their true order.

mod caches;
mod markers;
mod qemu;
mod recent;
mod report;
mod vcpu;

use std::error::Error;
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::fs::File;
use std::io::BufWriter;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock};

use caches::{Caches, LINE_BYTES};
use qemu::*;
use recent::Recent;
use report::{Site, Window};
use vcpu::Vcpus;

const KERNEL_HALF: u64 = 0xffff_8000_0000_0000;
const PAGE_BYTES: u64 = 4096;
/// A write to this register of the local APIC sends an interrupt.
const APIC_COMMAND: u64 = 0xfee0_0300;
const NOP: &[u8] = &[0x0f, 0x1f, 0x80];
const LOCK_INC: &[u8] = &[0xf0, 0x48, 0xff, 0x80];

struct Plugin {
    cpus: usize,
    keeps_sites: bool,
    report: BufWriter<File>,
    caches: Caches,
    recent: Recent,
    window: Option<Window>,
    vcpus: Vcpus,
    /// The CPU that last began a block of the kernel.
    in_kernel: Option<usize>,
}

static PLUGIN: OnceLock<Mutex<Plugin>> = OnceLock::new();
static FLAGS: OnceLock<c_int> = OnceLock::new();
static IS_MODELLING: AtomicBool = AtomicBool::new(false);
static KERNEL_INSTRUCTIONS: AtomicU64 = AtomicU64::new(0);

#[unsafe(export_name = "qemu_plugin_version")]
static PLUGIN_VERSION: AtomicI32 = AtomicI32::new(0);

/// No one version suits every QEMU, and it reads ours before it calls anything. So the loader runs this.
#[used]
#[unsafe(link_section = ".init_array")]
static CHOOSE_VERSION: extern "C" fn() = {
    extern "C" fn choose() {
        PLUGIN_VERSION.store(version(), Relaxed);
    }
    choose
};

/// # Safety
/// `arguments` points to `count` C strings.
#[unsafe(no_mangle)]
unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _info: *const c_void,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: the caller's promise.
    let argument = |index| unsafe { CStr::from_ptr(*arguments.add(index)) }.to_string_lossy();
    match Plugin::new(&(0..count as usize).map(|index| argument(index).into()).collect::<Vec<_>>()) {
        Ok(plugin) => {
            PLUGIN.get_or_init(|| Mutex::new(plugin));
            // SAFETY: `id` is this plugin's.
            unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation) };
            0
        }
        Err(error) => {
            eprintln!("escrow-cachelines: {error}");
            1
        }
    }
}

impl Plugin {
    fn new(arguments: &[String]) -> Result<Self, Box<dyn Error>> {
        let value = |name: &str| {
            let value = arguments.iter().find_map(|argument| argument.strip_prefix(name));
            value.ok_or_else(|| format!("the argument {name} is missing"))
        };
        let (cpus, nodes) = (value("cpus=")?.parse()?, value("nodes=")?.parse()?);
        if cpus > 64 || !(1..=cpus).contains(&nodes) {
            return Err(format!("cannot model {cpus} CPUs in {nodes} nodes").into());
        }
        Ok(Self {
            cpus,
            keeps_sites: value("sites=")?.parse()?,
            report: BufWriter::new(File::create(value("report=")?)?),
            caches: Caches::new(cpus, nodes),
            recent: Recent::new(),
            window: None,
            vcpus: Vcpus::default(),
            in_kernel: None,
        })
    }

    fn get() -> MutexGuard<'static, Self> {
        PLUGIN.get().expect("callbacks follow the installation").lock().expect("a panic ends QEMU")
    }
}

/// # Safety
/// QEMU is translating `block`.
unsafe extern "C" fn on_translation(_id: u64, block: Block) {
    // SAFETY: the block and its instructions last for this call.
    unsafe {
        let (count, is_kernel) = (qemu_plugin_tb_n_insns(block), qemu_plugin_tb_vaddr(block) >= KERNEL_HALF);
        let flags = *FLAGS.get_or_init(vcpu::callback_flags);
        if is_kernel {
            qemu_plugin_register_vcpu_tb_exec_cb(block, on_kernel_block, flags, count);
        }
        for instruction in (0..count).map(|index| qemu_plugin_tb_get_insn(block, index)) {
            let address = qemu_plugin_insn_vaddr(instruction) as usize;
            let watch = |callback| {
                qemu_plugin_register_vcpu_mem_cb(instruction, callback, flags, LOADS_AND_STORES, address)
            };
            if is_kernel {
                watch(on_kernel_access);
                continue;
            }
            let mut buffer = [0; 16];
            let bytes = instruction_bytes(instruction, PLUGIN_VERSION.load(Relaxed), &mut buffer);
            match bytes.split_last_chunk().map(|(opcode, last)| (opcode, u32::from_le_bytes(*last))) {
                Some((LOCK_INC, markers::COUNTER)) => watch(on_user_access),
                Some((NOP, mark @ markers::WARM_UP..=markers::STOP)) => {
                    qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_mark, flags, mark as usize)
                }
                _ => {}
            }
        }
    }
}

/// # Safety
/// QEMU calls it.
unsafe extern "C" fn on_kernel_block(cpu: c_uint, instructions: usize) {
    // One thread runs all CPUs.
    KERNEL_INSTRUCTIONS.store(KERNEL_INSTRUCTIONS.load(Relaxed) + instructions as u64, Relaxed);
    if IS_MODELLING.load(Relaxed) {
        let plugin = &mut *Plugin::get();
        // SAFETY: the caller's promise.
        plugin.in_kernel = unsafe { plugin.vcpus.current(cpu) };
    }
}

/// # Safety
/// QEMU calls it.
unsafe extern "C" fn on_mark(cpu: c_uint, mark: usize) {
    let (plugin, instructions) = (&mut *Plugin::get(), KERNEL_INSTRUCTIONS.load(Relaxed));
    // SAFETY: the caller's promise.
    let cpu = unsafe { plugin.vcpus.at_mark(cpu) };
    plugin.recent.clear();
    match mark as u32 {
        markers::WARM_UP => {
            plugin.caches.clear();
            IS_MODELLING.store(true, Relaxed);
        }
        markers::START => plugin.window = Some(Window::open(plugin.cpus, instructions)),
        markers::OPERATION => plugin.window.iter_mut().for_each(|window| window.count_operation(cpu)),
        _ => {
            IS_MODELLING.store(false, Relaxed);
            if let Some(window) = plugin.window.take() {
                window.close(instructions, &mut plugin.report).expect("cannot write the report");
            }
        }
    }
}

/// # Safety
/// As for [`on_access`].
unsafe extern "C" fn on_kernel_access(_cpu: c_uint, info: AccessInfo, address: u64, instruction: usize) {
    if IS_MODELLING.load(Relaxed) && address >= KERNEL_HALF {
        let plugin = &mut *Plugin::get();
        // SAFETY: the caller's promise.
        unsafe { on_access(plugin, plugin.in_kernel, info, address, instruction) }
    }
}

/// # Safety
/// As for [`on_access`].
unsafe extern "C" fn on_user_access(cpu: c_uint, info: AccessInfo, address: u64, instruction: usize) {
    let plugin = &mut *Plugin::get();
    // SAFETY: the caller's promise.
    unsafe { on_access(plugin, plugin.vcpus.current(cpu), info, address, instruction) }
}

/// # Safety
/// `cpu` has just made this access, on this thread.
unsafe fn on_access(
    plugin: &mut Plugin,
    cpu: Option<usize>,
    info: AccessInfo,
    address: u64,
    instruction: usize,
) {
    let (Some(cpu), is_write) = (cpu, qemu_plugin_mem_is_store(info)) else { return };
    // QEMU does not say where the next page is, so an access ends with its first.
    let bytes = (1 << qemu_plugin_mem_size_shift(info)).min(PAGE_BYTES - address % PAGE_BYTES);
    let (first, lines) = (address / LINE_BYTES, (address % LINE_BYTES + bytes).div_ceil(LINE_BYTES));
    if plugin.recent.covers(cpu, first, is_write) && lines == 1 {
        return;
    }
    // SAFETY: the caller's promise. The location lasts until the next access.
    let (physical, is_device) = unsafe {
        let location = qemu_plugin_get_hwaddr(info, address);
        assert!(!location.is_null(), "QEMU cannot locate {address:#x}");
        (qemu_plugin_hwaddr_phys_addr(location), qemu_plugin_hwaddr_is_io(location))
    };
    if is_device {
        if let Some(window) = &mut plugin.window {
            window.interrupts += u64::from(is_write && physical == APIC_COMMAND);
        }
        return;
    }
    plugin.recent.add(first, is_write);
    for index in 0..lines {
        let transfer = plugin.caches.access(cpu, physical / LINE_BYTES + index, is_write);
        if let (Some(transfer), Some(window)) = (transfer, &mut plugin.window) {
            let line = (first + index) * LINE_BYTES;
            let site = Site { line, instruction: instruction as u64, is_write };
            window.count_transfer(transfer, plugin.keeps_sites.then_some(site));
        }
    }
}
