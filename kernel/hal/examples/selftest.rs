//! A kernel that boots, greets and powers off.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use escrow_hal as hal;

hal::entry!(main);

fn main(boot: hal::BootInfo) -> ! {
    log::info!("booted with {:?} and {} free pages", boot.command_line, hal::memory::free_pages());
    hal::power_off()
}
