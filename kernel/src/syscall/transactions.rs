//! The transaction calls.

use escrow_abi::Errno;
use escrow_abi::tx::{AbortReport, Flags, Refuse, op};
use escrow_sync::cond_resched;
use escrow_vfs::PathOrder;
use zerocopy::FromZeros;

use super::signature::Text;
use super::user_path::HERE;
use super::user_path::Target;
use crate::Result;
use crate::file;
use crate::file::fd_table;
use crate::file::{Fd, Label, OpenFile, OpenFlags};
use crate::mm::uaccess::Pointer;
use crate::process::namespace::Namespace;
use crate::process::namespace::mount::may_mount;
use crate::process::signal::{ERESTARTSYS, Signal, SignalSet};
use crate::process::{Caller, Pid};
use crate::tx;
use crate::tx::changes::{ChangesFile, PIECE};

/// The room in a `struct sockaddr_un`.
const MAX_SOCKET_NAME: usize = 108;

pub fn xbegin(caller: &mut Caller, flags: u64) -> Result<u32> {
    tx::begin(caller, flags.try_into().ok().and_then(Flags::from_bits).ok_or(Errno::EINVAL)?)
}

pub fn xend(caller: &mut Caller) -> Result<u64> {
    tx::end(caller)
}

pub fn xabort(caller: &mut Caller, no_restart: u32) -> Result<u64> {
    tx::abort(caller, no_restart == 0)
}

pub fn xctl(caller: &mut Caller, operation: u32, first: u64, second: usize) -> Result<usize> {
    match operation {
        op::STATUS => caller.write(Pointer::new(first), &tx::status(caller))?,
        op::LAST_ABORT => caller.write(Pointer::new(first), &last_abort(caller))?,
        op::PREPARE => tx::require_transaction(caller)?.vfs_tx.transaction.prepare()?,
        op::KEEP_OUTSIDE => {
            tx::require_transaction(caller)?.keep_outside(&caller.file(first as Fd)?.handle)?
        }
        op::INVITE => tx::invite(caller, caller.pid_from_user(first as Pid)?)?,
        op::JOIN => tx::join(caller, first)?,
        op::CHANGES => return changes(caller, first, second),
        op::MOUNT_CHANGES => return mount_changes(caller, first, second),
        op::OPEN_CHANGES => return open_changes(caller),
        op::OPEN_COMMITTED | op::FIND_COMMITTED => {
            // The committed tree lacks the mounts of a namespace that was made inside, and so shows what they cover.
            let own = tx::require_transaction(caller)?.transaction();
            if caller.fs.namespace.common().is_created_in(own) {
                may_mount(caller)?;
            }
            let open =
                if operation == op::OPEN_COMMITTED { file::open_committed } else { file::find_committed };
            let file = open(caller, Target::at(caller, HERE, Text(first), 0)?.path())?;
            return fd_table::install(caller, file, OpenFlags::CLOSE_ON_EXEC).map(|fd| fd as usize);
        }
        op::REFUSE_PEERS => {
            let kinds = first.try_into().ok().and_then(Refuse::from_bits).ok_or(Errno::EINVAL)?;
            tx::require_transaction(caller)?.refuse_peers(kinds);
        }
        op::PEERS => return peers(caller, first, second),
        op::INTERCEPT => {
            let group = tx::require_transaction(caller)?;
            let [path, name] = [first, second as u64].map(|text| caller.read_string(text, MAX_SOCKET_NAME));
            group.intercept(caller, &path?, &name?)?;
        }
        op::DETACH => tx::detach_at_end(caller)?,
        _ => return Err(Errno::EINVAL),
    }
    Ok(0)
}

fn peers(caller: &Caller, buffer: u64, room: usize) -> Result<usize> {
    let records =
        caller.tx_group().map_or_else(|| caller.history.peers.records(), |own| own.peers().records());
    if records.len() <= room {
        caller.write_bytes(buffer, &records)?;
    }
    Ok(records.len())
}

fn last_abort(caller: &Caller) -> AbortReport {
    let mut report = AbortReport::new_zeroed();
    if let Some((reason, consumed_input)) = &caller.history.last_abort {
        let len = reason.subject.len().min(report.subject.len());
        report.subject[..len].copy_from_slice(&reason.subject[..len]);
        (report.cause, report.pid) = (reason.cause as u32, caller.pid_to_user(reason.pid));
        (report.consumed_input, report.subject_len) = ((*consumed_input).into(), len as u32);
    }
    report
}

/// It never fails with `EINTR`, so a signal's handler waits for it: to start again might never end.
fn changes(caller: &Caller, buffer: u64, room: usize) -> Result<usize> {
    let check = || {
        if caller.must_attend() && !has_only_handlers_to_run(caller) { Err(Errno::RESTART) } else { Ok(()) }
    };
    let mut list = tx::require_transaction(caller)?.vfs_tx.list_changes(PathOrder::Bytes, &check)?;
    if list.size() <= room as u64 {
        let mut piece = [0; PIECE];
        for offset in (0..list.size()).step_by(PIECE) {
            let len = list.read_at(offset, &mut piece);
            caller.write_bytes(buffer.checked_add(offset).ok_or(Errno::EFAULT)?, &piece[..len])?;
            cond_resched();
            check()?;
        }
    }
    Ok(list.size() as usize)
}

fn mount_changes(caller: &Caller, buffer: u64, room: usize) -> Result<usize> {
    let changes = tx::require_transaction(caller)?.vfs_tx.mount_changes()?;
    let records = || changes.iter().inspect(|_| cond_resched()).map(|(change, mount)| mount.record(*change));
    let size = records().map(|record| record.len()).sum();
    if size <= room {
        records().try_fold(buffer, |at, record| {
            caller.write_bytes(at, &record).map(|()| at + record.len() as u64)
        })?;
    }
    Ok(size)
}

fn has_only_handlers_to_run(caller: &Caller) -> bool {
    let signals = &caller.process.signals;
    let pending = SignalSet(signals.pending(caller.tx(), &caller.thread).0 & !caller.thread.mask().0);
    let mut pending = (1..=u64::BITS).flat_map(Signal::new).filter(|&signal| pending.contains(signal));
    !(caller.is_dying() || caller.transaction_needs_attention() || signals.is_stopped())
        && pending.all(|signal| signals.action(caller.tx(), signal).is_handler())
}

fn open_changes(caller: &Caller) -> Result<usize> {
    let check = || if caller.must_attend() { Err(ERESTARTSYS) } else { Ok(()) };
    let list = tx::require_transaction(caller)?.vfs_tx.list_changes(PathOrder::Names, &check)?;
    let stream = ChangesFile::new(caller, list)?;
    let file = OpenFile::anonymous(caller, Label::Other("[changes]"), OpenFlags::empty(), stream);
    fd_table::install(caller, file, OpenFlags::CLOSE_ON_EXEC).map(|fd| fd as usize)
}
