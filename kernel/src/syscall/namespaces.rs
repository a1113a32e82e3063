//! The calls that make and enter namespaces.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::require_only;
use crate::file::pidfd::PidFd;
use crate::file::{Fd, fd_table};
use crate::fs::nsfs::NamespaceFile;
use crate::process::namespace::{self, NsKind, NsSet};
use crate::process::{Caller, NR_OPEN};
use crate::{Result, tx};

pub fn unshare(caller: &mut Caller, flags: u64) -> Result<()> {
    /// Linux takes these only from a caller that shares none of them.
    const IF_ALONE: u32 = linux::CLONE_THREAD | linux::CLONE_SIGHAND | linux::CLONE_VM;
    const OTHERS: u32 = linux::CLONE_FS | linux::CLONE_FILES | linux::CLONE_SYSVSEM;
    let flags = u32::try_from(flags).map_err(|_| Errno::EINVAL)?;
    require_only(flags, namespace::ALL_FLAGS | OTHERS | IF_ALONE)?;
    let has = |flag| flags & flag != 0;
    if has(IF_ALONE | linux::CLONE_NEWUSER) && caller.process.thread_count() > 1
        || has(linux::CLONE_VM) && caller.process.shares_memory.load(Relaxed)
    {
        return Err(Errno::EINVAL);
    }
    // To give up its adjustments of semaphores carries them out for good.
    let undoes = has(linux::CLONE_SYSVSEM) && caller.sem_undo.get().is_some_and(|undo| undo.is_used());
    undoes.then(|| tx::permit_unsupported(caller, "unshare")).transpose()?;
    // The copy may not be larger than a new table can grow.
    let too_high = NR_OPEN.get(caller.tx()) as u32..=u32::MAX;
    if has(linux::CLONE_FILES)
        && Arc::strong_count(&caller.files) > 1
        && !caller.files.open_within(caller.tx(), too_high).is_empty()
    {
        return Err(Errno::EMFILE);
    }
    let for_files = has(linux::CLONE_FILES).then(|| fd_table::charge_for_copy(caller)).transpose()?;
    NsSet::with_new(caller, flags)?.commit(caller, has(linux::CLONE_FS | linux::CLONE_NEWUSER))?;
    if has(linux::CLONE_SYSVSEM) {
        caller.sem_undo.take();
    }
    for_files.into_iter().for_each(|charge| tx::unshare_files(caller, charge));
    Ok(())
}

pub fn setns(caller: &mut Caller, fd: Fd, flags: u32) -> Result<()> {
    let (file, mut set) = (caller.file(fd)?, NsSet::of(caller));
    if let Some(NamespaceFile(wanted)) = file.ops_as() {
        require_only(flags, wanted.common().kind.flag())?;
        set.enter(caller, wanted)?;
    } else if PidFd::of(&file).is_ok() && flags != 0 {
        require_only(flags, namespace::ALL_FLAGS)?;
        let (process, thread) = super::pidfd::inspect(caller, fd)?;
        for kind in NsKind::among(flags) {
            let theirs = match kind {
                NsKind::Pid => process.pid_ns().clone(),
                _ => thread.namespace(caller.tx(), kind).ok_or(Errno::ESRCH)?,
            };
            set.enter(caller, &theirs)?;
        }
    } else {
        return Err(Errno::EINVAL);
    }
    set.commit(caller, false)
}
