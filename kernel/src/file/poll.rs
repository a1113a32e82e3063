//! Waiting for any of several files.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::{WaitQueue, Woken};

use super::{OpenFile, Ready};
use crate::Result;
use crate::process::signal::ERESTARTNOHAND;
use crate::process::{Awaits, Caller};

/// What a call holds for each file that it waits for.
pub const WATCH_BYTES: usize = 128;

pub struct Watch {
    /// With no file, `found` stays as it is.
    pub file: Option<Arc<OpenFile>>,
    pub wanted: Ready,
    pub found: Ready,
}

/// Sets `found` in each, once that is not empty in some or `deadline` has passed.
pub fn poll(caller: &Caller, watches: &mut [Watch], deadline: Option<u64>) -> Result<()> {
    let look = |watches: &mut [Watch]| {
        for watch in watches.iter_mut() {
            escrow_sync::cond_resched();
            watch.found = watch.file.as_ref().map_or(watch.found, |file| file.ready(caller) & watch.wanted);
        }
        watches.iter().any(|watch| !watch.found.is_empty()).then_some(())
    };
    if look(watches).is_some() {
        return Ok(());
    }
    for Watch { file, wanted, .. } in watches.iter().filter(|_| caller.tx().is_some()) {
        escrow_sync::cond_resched();
        file.iter().try_for_each(|file| file.before_wait(caller, *wanted, deadline))?;
    }
    let files: Vec<_> = watches.iter().filter_map(|watch| watch.file.clone()).collect();
    let each_file = || files.iter().inspect(|_| escrow_sync::cond_resched());
    let registered: Vec<_> = each_file().filter_map(|file| Some(file.events()?.register())).collect();
    let _awaiting =
        caller.awaiting(Awaits::AnyPeer(each_file().filter_map(|file| file.connection_end()).collect()));
    let outcome = caller.wait(&WaitQueue::new(), deadline, || look(watches));
    registered.into_iter().for_each(|_registration| escrow_sync::cond_resched());
    match outcome {
        Err(Woken::Interrupted) => Err(ERESTARTNOHAND),
        _ => Ok(()),
    }
}
