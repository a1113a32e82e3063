//! The transaction calls.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_abi::tx::{AbortReport, Flags, op};
use zerocopy::FromZeros;

use super::paths::HERE;
use super::signature::Text;
use crate::Result;
use crate::files::{Fd, OpenFlags};
use crate::mm::user::Pointer;
use crate::process::{Caller, Pid};

pub fn xbegin(caller: &mut Caller, flags: u64) -> Result<u32> {
    caller.begin(flags.try_into().ok().and_then(Flags::from_bits).ok_or(Errno::EINVAL)?)
}

pub fn xend(caller: &mut Caller) -> Result<u64> {
    caller.end()
}

pub fn xabort(caller: &mut Caller, no_restart: u32) -> Result<u64> {
    caller.abort(no_restart == 0)
}

pub fn xctl(caller: &mut Caller, operation: u32, first: u64, second: usize) -> Result<usize> {
    match operation {
        op::STATUS => caller.write(Pointer::new(first), &caller.transaction_status())?,
        op::LAST_ABORT => caller.write(Pointer::new(first), &last_abort(caller))?,
        op::PREPARE => caller.require_transaction()?.scope.transaction.prepare()?,
        op::KEEP_OUTSIDE => caller.require_transaction()?.keep_outside(&caller.file(first as Fd)?.handle)?,
        op::INVITE => caller.invite(first as Pid)?,
        op::JOIN => caller.join(first)?,
        op::CHANGES => return changes(caller, first, second),
        op::OPEN_COMMITTED => {
            caller.require_transaction()?;
            let file = caller.open_committed(caller.target(HERE, Text(first), 0)?.path())?;
            return caller.add_descriptor(file, OpenFlags::CLOSE_ON_EXEC).map(|fd| fd as usize);
        }
        op::DETACH => caller.detach_at_end()?,
        _ => return Err(Errno::EINVAL),
    }
    Ok(0)
}

fn last_abort(caller: &Caller) -> AbortReport {
    let mut report = AbortReport::new_zeroed();
    if let Some((reason, consumed_input)) = &caller.history.last_abort {
        let len = reason.subject.len().min(report.subject.len());
        report.subject[..len].copy_from_slice(&reason.subject[..len]);
        (report.cause, report.pid) = (reason.cause as u32, reason.pid);
        (report.consumed_input, report.subject_len) = ((*consumed_input).into(), len as u32);
    }
    report
}

fn changes(caller: &Caller, buffer: u64, room: usize) -> Result<usize> {
    let mut records = Vec::new();
    caller.require_transaction()?.scope.changes().iter().for_each(|change| change.encode(&mut records));
    if records.len() <= room {
        caller.write_bytes(buffer, &records)?;
    }
    Ok(records.len())
}
