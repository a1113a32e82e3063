//! Which CPU is running.
//!
//! Where one thread runs all CPUs, QEMU 10 gives a callback the index of the CPU that translated the block. So if
//! registers can be read, a CPU is known by its per-CPU area in `GS`, and a worker's marks give its index in `RAX`.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::mem::transmute;
use std::ptr::null_mut;

use crate::qemu::{NO_REGISTERS, READS_REGISTERS, symbol};

/// The public part of glib's arrays.
#[repr(C)]
struct Array<T> {
    data: *const T,
    len: c_uint,
}

#[repr(C)]
struct Descriptor {
    handle: *mut c_void,
    name: *const c_char,
    feature: *const c_char,
}

type List = unsafe extern "C" fn() -> *const Array<Descriptor>;
type Read = unsafe extern "C" fn(*mut c_void, *mut Array<u8>) -> c_int;

unsafe extern "C" {
    fn g_byte_array_new() -> *mut Array<u8>;
    fn g_byte_array_set_size(array: *mut Array<u8>, len: c_uint) -> *mut Array<u8>;
}

struct Registers {
    read: Read,
    buffer: *mut Array<u8>,
    rax: *mut c_void,
    gs_bases: [*mut c_void; 2],
}

// SAFETY: the handles are only numbers to QEMU, and nobody else has the buffer.
unsafe impl Send for Registers {}

#[derive(Default)]
pub struct Vcpus {
    registers: Option<Registers>,
    /// The address of a per-CPU area, and the CPU's index.
    known: Vec<(u64, usize)>,
}

/// For the callbacks that ask [`Vcpus`].
pub fn callback_flags() -> c_int {
    if symbol(c"qemu_plugin_read_register").is_null() { NO_REGISTERS } else { READS_REGISTERS }
}

impl Vcpus {
    /// Learns the index of the CPU that runs a mark.
    ///
    /// # Safety
    /// A CPU is in a callback that has [`callback_flags`], on this thread.
    pub unsafe fn at_mark(&mut self, told: c_uint) -> usize {
        // SAFETY: the caller's promise.
        unsafe {
            if self.registers.is_none() {
                self.registers = Registers::find();
            }
            let Some(registers) = &self.registers else { return told as usize };
            let cpu = (registers.per_cpu_area(), registers.get(registers.rax) as usize);
            if !self.known.contains(&cpu) {
                self.known.push(cpu);
            }
            cpu.1
        }
    }

    /// `None` for a CPU that has not run a mark yet.
    ///
    /// # Safety
    /// As for [`Self::at_mark`].
    pub unsafe fn current(&self, told: c_uint) -> Option<usize> {
        let Some(registers) = &self.registers else { return Some(told as usize) };
        // SAFETY: the caller's promise.
        let area = unsafe { registers.per_cpu_area() };
        self.known.iter().find(|&&(known, _)| known == area).map(|&(_, index)| index)
    }
}

impl Registers {
    /// # Safety
    /// A CPU is in a callback, on this thread.
    unsafe fn find() -> Option<Self> {
        // SAFETY: the functions have these types, and QEMU's list is never freed.
        unsafe {
            let list = transmute::<*mut c_void, Option<List>>(symbol(c"qemu_plugin_get_registers"))?;
            let read = transmute::<*mut c_void, Option<Read>>(symbol(c"qemu_plugin_read_register"))?;
            let list = &*list();
            let all = std::slice::from_raw_parts(list.data, list.len as usize);
            let handle = |name| {
                all.iter().find(|it| CStr::from_ptr(it.name) == name).map_or(null_mut(), |it| it.handle)
            };
            let gs_bases = [handle(c"gs_base"), handle(c"k_gs_base")];
            Some(Self { read, buffer: g_byte_array_new(), rax: handle(c"rax"), gs_bases })
        }
    }

    /// # Safety
    /// As for [`Vcpus::at_mark`].
    unsafe fn get(&self, handle: *mut c_void) -> u64 {
        // SAFETY: the caller's promise, and the buffer holds as many bytes as `read` says.
        unsafe {
            assert_eq!((self.read)(handle, g_byte_array_set_size(self.buffer, 0)), 8);
            (*self.buffer).data.cast::<u64>().read_unaligned()
        }
    }

    /// The kernel's is the higher, whichever way `swapgs` has left them.
    ///
    /// # Safety
    /// As for [`Vcpus::at_mark`].
    unsafe fn per_cpu_area(&self) -> u64 {
        // SAFETY: the caller's promise.
        unsafe { self.get(self.gs_bases[0]).max(self.get(self.gs_bases[1])) }
    }
}
