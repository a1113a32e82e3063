//! What a PVH boot loader hands over: the memory map, the command line, the initrd and the ACPI root.

use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::CStr;
use core::ops::Range;
use core::slice;

use crate::memory::direct;

const MAGIC: u32 = 0x336e_c578;
const USABLE_RAM: u32 = 1;
const PERSISTENT: u32 = 7;

#[repr(C)]
pub struct StartInfo {
    magic: u32,
    version: u32,
    flags: u32,
    module_count: u32,
    modules: u64,
    command_line: u64,
    pub acpi_root: u64,
    memory_map: u64,
    memory_map_len: u32,
}

#[repr(C, packed)]
struct Module {
    start: u64,
    len: u64,
}

#[repr(C, packed)]
struct MemoryRegion {
    start: u64,
    len: u64,
    kind: u32,
    reserved: u32,
}

impl StartInfo {
    /// # Safety
    /// `address` came from the loader, and the memory below 1 MiB stays intact while the result lives.
    pub unsafe fn read(address: u64) -> Self {
        // SAFETY: the caller vouches for the address.
        let info = unsafe { direct::<Self>(address).read_unaligned() };
        assert!(info.magic == MAGIC && info.version >= 1, "the boot loader gave no PVH memory map");
        info
    }

    fn memory(&self, is_wanted: fn(u32) -> bool) -> Vec<Range<u64>> {
        // SAFETY: the loader put this many regions there.
        let map: &[MemoryRegion] =
            unsafe { slice::from_raw_parts(direct(self.memory_map), self.memory_map_len as usize) };
        let wanted = map.iter().filter(|region| is_wanted(region.kind));
        wanted.map(|region| region.start..region.start + region.len).collect()
    }

    pub fn usable_memory(&self) -> Vec<Range<u64>> {
        self.memory(|kind| kind == USABLE_RAM)
    }

    /// RAM, and what the firmware keeps for itself.
    pub fn system_memory(&self) -> Vec<Range<u64>> {
        self.memory(|kind| kind != PERSISTENT)
    }

    pub fn initrd(&self) -> Range<u64> {
        if self.module_count == 0 {
            return 0..0;
        }
        // SAFETY: the loader put at least one module there.
        let module = unsafe { direct::<Module>(self.modules).read() };
        module.start..module.start + module.len
    }

    pub fn command_line(&self) -> String {
        if self.command_line == 0 {
            return String::new();
        }
        // SAFETY: the loader put a C string there.
        unsafe { CStr::from_ptr(direct(self.command_line)) }.to_string_lossy().into_owned()
    }
}
