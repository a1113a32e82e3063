//! The part of QEMU's plugin interface that is used here, in version 1: QEMU 6.0 to 8.2.

use std::ffi::{c_int, c_uint, c_void};

pub const VERSION: c_int = 1;
pub const NO_REGISTERS: c_int = 0;
pub const LOADS_AND_STORES: c_int = 3;
pub const ADD_U64: c_int = 0;

pub type Block = *mut c_void;
pub type Instruction = *mut c_void;
pub type Location = *mut c_void;
pub type AccessInfo = u32;

// The last argument of a callback is a pointer that QEMU only passes on. Here it is a number.
unsafe extern "C" {
    pub fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: unsafe extern "C" fn(u64, Block));
    pub fn qemu_plugin_register_vcpu_tb_exec_inline(block: Block, op: c_int, to: *mut u64, amount: u64);
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Instruction,
        callback: extern "C" fn(c_uint, usize),
        flags: c_int,
        data: usize,
    );
    pub fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Instruction,
        callback: unsafe extern "C" fn(c_uint, AccessInfo, u64, usize),
        flags: c_int,
        kinds: c_int,
        data: usize,
    );

    pub fn qemu_plugin_tb_vaddr(block: Block) -> u64;
    pub fn qemu_plugin_tb_n_insns(block: Block) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: Block, index: usize) -> Instruction;
    pub fn qemu_plugin_insn_vaddr(instruction: Instruction) -> u64;
    pub fn qemu_plugin_insn_data(instruction: Instruction) -> *const u8;
    pub fn qemu_plugin_insn_size(instruction: Instruction) -> usize;

    pub safe fn qemu_plugin_mem_is_store(info: AccessInfo) -> bool;
    pub safe fn qemu_plugin_mem_size_shift(info: AccessInfo) -> c_uint;
    pub fn qemu_plugin_get_hwaddr(info: AccessInfo, address: u64) -> Location;
    pub fn qemu_plugin_hwaddr_is_io(location: Location) -> bool;
    pub fn qemu_plugin_hwaddr_phys_addr(location: Location) -> u64;
}
