//! Linux's asynchronous I/O. As it does for buffered files, `io_submit` carries out each request before it returns.

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use zerocopy::{FromBytes, IntoBytes};

use super::anon_inode::ops_of;
use super::read_write::{decode_transfer_flags, offset, segments};
use super::signals::read_mask;
use crate::Result;
use crate::file::{Buffer, Fd, OpenFile, Segment};
use crate::ipc::eventfd::EventFd;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::aio::{Event, Ring};
use crate::process::signal::{self, ERESTARTSYS};
use crate::time::clock::Timespec;

const PREAD: u16 = 0;
const PWRITE: u16 = 1;
const FSYNC: u16 = 2;
const FDSYNC: u16 = 3;
const PREADV: u16 = 7;
const PWRITEV: u16 = 8;
/// The only flag that is honoured: `eventfd` counts the completion.
const NOTIFIES: u32 = 1;

/// `struct iocb`
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Request {
    data: u64,
    key: u32,
    transfer_flags: u32,
    operation: u16,
    priority: i16,
    fd: Fd,
    address: u64,
    len: u64,
    offset: i64,
    reserved: u64,
    flags: u32,
    eventfd: Fd,
}

pub fn io_setup(caller: &mut Caller, events: u32, into: Pointer<u64>) -> Result<()> {
    if caller.read(into)? != 0 {
        return Err(Errno::EINVAL);
    }
    let ring = Ring::create(caller, events)?;
    caller.write(into, &ring.0).inspect_err(|_| _ = ring.destroy(caller))
}

pub fn io_destroy(caller: &mut Caller, ring: u64) -> Result<()> {
    Ring(ring).destroy(caller)
}

/// Gives how many it has taken. A failure counts only if it is the first's.
pub fn io_submit(caller: &mut Caller, ring: u64, count: i64, requests: Pointer<u64>) -> Result<usize> {
    let count = usize::try_from(count).map_err(|_| Errno::EINVAL)?;
    Ring(ring).check(caller)?;
    for index in 0..count {
        escrow_sync::cond_resched();
        match caller.read(requests.at(index)).and_then(|address| submit(caller, Ring(ring), address)) {
            Ok(()) if caller.is_dying() => return Ok(index + 1),
            Ok(()) => {}
            Err(errno) if index == 0 => return Err(errno),
            Err(_) => return Ok(index),
        }
    }
    Ok(count)
}

fn submit(caller: &Caller, ring: Ring, address: u64) -> Result<()> {
    let request: Request = caller.read(Pointer::new(address))?;
    if request.reserved != 0 || request.flags & !NOTIFIES != 0 {
        return Err(Errno::EINVAL);
    }
    let file = caller.file(request.fd)?;
    let counter = (request.flags == NOTIFIES).then(|| caller.file(request.eventfd)).transpose()?;
    counter.as_deref().map(ops_of::<EventFd>).transpose()?;
    ring.complete(caller, || {
        let result = match carry_out(caller, &file, &request)? {
            Ok(done) => done as i64,
            Err(errno @ (Errno::RESTART | ERESTARTSYS | Errno::ECANCELED)) => return Err(errno),
            Err(errno) => -i64::from(errno.0),
        };
        Ok(Event { data: request.data, request: address, results: [result, 0] })
    })?;
    // The request has been carried out, so a count that is full cannot fail it.
    counter.inspect(|counter| _ = counter.write(caller, &mut Buffer::of_kernel(1u64.as_mut_bytes()), None));
    Ok(())
}

/// The outer failure refuses the request, and the inner one is its result.
fn carry_out(caller: &Caller, file: &OpenFile, request: &Request) -> Result<Result<usize>> {
    let &Request { operation, address, len, .. } = request;
    let segments = match operation {
        FSYNC | FDSYNC if (address, len, request.offset, request.transfer_flags) == (0, 0, 0, 0) => {
            return Ok(file.sync(caller).map(|()| 0));
        }
        PREAD | PREADV if !file.reads() => return Err(Errno::EBADF),
        PWRITE | PWRITEV if !file.writes() => return Err(Errno::EBADF),
        PREAD | PWRITE => [Segment { address, len }].into(),
        PREADV | PWRITEV => segments(caller, Pointer::new(address), len as usize)?,
        _ => return Err(Errno::EINVAL),
    };
    let (is_durable, at) = (decode_transfer_flags(request.transfer_flags)?, offset(request.offset)?);
    let at = (file.is_regular() || file.handle.kind == Kind::BlockDevice).then_some(at);
    let buffer = &mut Buffer::of_program(caller, &segments)?;
    Ok(match operation {
        PREAD | PREADV => file.read(caller, buffer, at),
        _ if is_durable => file.write(caller, buffer, at).and_then(|done| file.sync(caller).map(|()| done)),
        _ => file.write(caller, buffer, at),
    })
}

/// Whatever has been submitted is complete, which Linux too reports as `EINVAL`.
pub fn io_cancel(caller: &mut Caller, _ring: u64, request: Pointer<[u64; 2]>) -> Result<()> {
    caller.read(request).and(Err(Errno::EINVAL))
}

pub fn io_getevents(
    caller: &mut Caller,
    ring: u64,
    least: i64,
    most: i64,
    into: Pointer<Event>,
    limit: Pointer<Timespec>,
) -> Result<usize> {
    io_pgetevents(caller, ring, least, most, into, limit, Pointer::new(0))
}

pub fn io_pgetevents(
    caller: &mut Caller,
    ring: u64,
    least: i64,
    most: i64,
    into: Pointer<Event>,
    limit: Pointer<Timespec>,
    mask: Pointer<[u64; 2]>,
) -> Result<usize> {
    let nanos = caller.read_unless_null(limit)?.map(Timespec::to_nanos).transpose()?;
    let [mask, mask_len] = caller.read_unless_null(mask)?.unwrap_or_default();
    let mask = read_mask(caller, Pointer::new(mask), mask_len as usize)?;
    if !(0..=most).contains(&least) {
        return Err(Errno::EINVAL);
    }
    let deadline = nanos.map(|nanos| caller.deadline_after(nanos));
    signal::with_mask(caller, mask, |caller| {
        Ring(ring).collect(caller, into, [least as usize, most as usize], deadline)
    })
}
