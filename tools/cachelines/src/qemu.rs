//! The part of QEMU's plugin interface that is used here, in versions 1 to 4: QEMU 6.0 to 10.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

pub const NO_REGISTERS: c_int = 0;
pub const READS_REGISTERS: c_int = 1;
pub const LOADS_AND_STORES: c_int = 3;

pub type Block = *mut c_void;
pub type Instruction = *mut c_void;
pub type Location = *mut c_void;
pub type AccessInfo = u32;

// The last argument of a callback is a pointer that QEMU only passes on. Here it is a number.
unsafe extern "C" {
    pub fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: unsafe extern "C" fn(u64, Block));
    pub fn qemu_plugin_register_vcpu_tb_exec_cb(
        block: Block,
        callback: unsafe extern "C" fn(c_uint, usize),
        flags: c_int,
        data: usize,
    );
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Instruction,
        callback: unsafe extern "C" fn(c_uint, usize),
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
    /// Before version 3 it takes only the instruction, and gives the address of its bytes.
    fn qemu_plugin_insn_data(instruction: Instruction, into: *mut u8, len: usize) -> usize;
    fn qemu_plugin_insn_size(instruction: Instruction) -> usize;

    pub safe fn qemu_plugin_mem_is_store(info: AccessInfo) -> bool;
    pub safe fn qemu_plugin_mem_size_shift(info: AccessInfo) -> c_uint;
    pub fn qemu_plugin_get_hwaddr(info: AccessInfo, address: u64) -> Location;
    pub fn qemu_plugin_hwaddr_is_io(location: Location) -> bool;
    pub fn qemu_plugin_hwaddr_phys_addr(location: Location) -> u64;

    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
}

/// Null if this QEMU lacks it.
pub fn symbol(name: &CStr) -> *mut c_void {
    // SAFETY: a null library means the whole program, and the name is a C string.
    unsafe { dlsym(std::ptr::null_mut(), name.as_ptr()) }
}

/// The version to speak to this QEMU, which is told by the functions that came with versions 2 and 3.
pub fn version() -> c_int {
    let has = |name| !symbol(name).is_null();
    1 + c_int::from(has(c"qemu_plugin_scoreboard_new"))
        + c_int::from(has(c"qemu_plugin_register_vcpu_tb_exec_cond_cb"))
}

/// # Safety
/// QEMU is translating `instruction`, and speaks `version`.
pub unsafe fn instruction_bytes(instruction: Instruction, version: c_int, buffer: &mut [u8; 16]) -> &[u8] {
    // SAFETY: the caller's promise. The older function ignores the two further arguments, which are in registers.
    unsafe {
        let len = qemu_plugin_insn_size(instruction).min(buffer.len());
        let result = qemu_plugin_insn_data(instruction, buffer.as_mut_ptr(), len);
        if version < 3 {
            std::ptr::copy_nonoverlapping(result as *const u8, buffer.as_mut_ptr(), len);
        }
        &buffer[..len]
    }
}
