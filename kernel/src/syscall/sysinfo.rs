//! `sysinfo`

use escrow_hal::{memory, time};

use crate::mm::PAGE;
use crate::mm::uaccess::Pointer;
use crate::process::{Caller, table};
use crate::time::clock::NANOS_PER_SECOND;
use crate::{Result, sched};

pub fn sysinfo(caller: &mut Caller, into: Pointer<[u64; 14]>) -> Result<()> {
    let (up, threads) =
        (time::now().div_ceil(NANOS_PER_SECOND), table::thread_count().min(u16::MAX.into()) as u64);
    let [total, free] = [memory::total_pages(), memory::free_pages()].map(|pages| pages as u64 * PAGE);
    let ([minute, five, fifteen], unit) = (sched::load::averages(), 1);
    caller.write(into, &[up, minute, five, fifteen, total, free, 0, 0, 0, 0, threads, 0, 0, unit])
}
