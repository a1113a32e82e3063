//! Checkpoints: the state that only one thread can reach, as it was at `xbegin`.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::task::{self, FpuState};
use escrow_hal::user::Registers;

use crate::Result;
use crate::mm::AddressSpace;
use crate::process::signal::{self, SignalSet};
use crate::process::{Caller, Registered, SyscallWork, seccomp};

pub(super) struct Checkpoint {
    space: Arc<AddressSpace>,
    registers: Registers,
    fpu: FpuState,
    segment_bases: (u64, u64),
    mask: SignalSet,
    registered: Registered,
    seccomp: seccomp::Mode,
}

impl Checkpoint {
    pub fn take(caller: &Caller) -> Result<Box<Self>> {
        Ok(Box::new(Self {
            space: caller.space.checkpoint(caller.process.pid)?,
            registers: caller.registers,
            fpu: FpuState::save(),
            segment_bases: (task::fs_base(), task::gs_base()),
            mask: caller.thread.mask(),
            registered: caller.registered,
            seccomp: caller.thread.seccomp(),
        }))
    }

    pub fn restore(self, caller: &mut Caller) {
        caller.set_space(self.space);
        caller.process.shares_memory.store(false, Relaxed);
        (caller.registers, caller.registered) = (self.registers, self.registered);
        (caller.interrupted, caller.mask_to_restore) = (None, None);
        caller.resumed_deadline.set(None);
        self.fpu.load();
        task::set_fs_base(self.segment_bases.0);
        task::set_gs_base(self.segment_bases.1);
        if caller.thread.has_work(SyscallWork::SECCOMP) {
            caller.thread.set_seccomp(self.seccomp);
        }
        signal::set_mask(caller, self.mask);
    }
}
