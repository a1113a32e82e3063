//! Calls that send and receive on sockets, and the control messages that go with the data.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::time;
use linux_raw_sys::{general as linux, net};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::read_write::segments;
use super::sockets::{on_socket, read_address, write_address, write_within};
use crate::Result;
use crate::file::fd_table;
use crate::file::{Buffer, Fd, Segment};
use crate::mm::uaccess::Pointer;
use crate::net::{ControlMessage, RecvMsg, SendMsg, Ucred};
use crate::process::Caller;
use crate::time::clock::Timespec;

const MAX_CONTROL_LEN: u64 = 20 << 10;
const MAX_FILES: usize = 253;
const MSG_WAITFORONE: u32 = 0x10000;
const CONTROL_HEADER_LEN: usize = size_of::<ControlHeader>();

/// `struct msghdr`
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    name: u64,
    name_len: [i32; 2],
    segments: u64,
    segment_count: usize,
    control: u64,
    control_len: u64,
    flags: [u32; 2],
}

/// `struct mmsghdr`
#[repr(C)]
pub struct Counted {
    _header: Header,
    _len: u32,
}

/// `struct cmsghdr`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ControlHeader {
    len: usize,
    level: u32,
    kind: u32,
}

impl Header {
    fn segments(&self, caller: &Caller) -> Result<Vec<Segment>> {
        if self.segment_count > linux::UIO_MAXIOV as usize {
            return Err(Errno::EMSGSIZE);
        }
        segments(caller, Pointer::new(self.segments), self.segment_count)
    }
}

fn read_control<'a>(caller: &Caller, header: &Header) -> Result<SendMsg<'a>> {
    if header.control_len > MAX_CONTROL_LEN {
        return Err(Errno::ENOBUFS);
    }
    let bytes: Vec<u8> = caller.read_array(Pointer::new(header.control), header.control_len as usize)?;
    let (mut rest, mut msg) = (&bytes[..], SendMsg::default());
    while let Ok((ControlHeader { len, level, kind }, _)) = ControlHeader::read_from_prefix(rest) {
        let data = rest.get(CONTROL_HEADER_LEN..len).ok_or(Errno::EINVAL)?;
        let (fds, _) = data.as_chunks();
        match kind {
            _ if level != net::SOL_SOCKET => msg.control.push(ControlMessage::new(level, kind, data)),
            net::SCM_RIGHTS if msg.files.len() + fds.len() <= MAX_FILES => {
                for &fd in fds {
                    msg.files.push(caller.file_or_path(Fd::from_le_bytes(fd))?);
                }
            }
            net::SCM_CREDENTIALS => {
                msg.credentials =
                    Some(Ucred::read_from_bytes(data).map_err(|_| Errno::EINVAL)?.claimed_by(caller)?)
            }
            _ => return Err(Errno::EINVAL),
        }
        rest = rest.get(len.next_multiple_of(8)..).unwrap_or_default();
    }
    Ok(msg)
}

/// Gives the program what fits of `control` and of the files of `msg`, and sets the header to match.
fn write_control(
    caller: &Caller,
    header: &mut Header,
    control: &[ControlMessage],
    msg: &RecvMsg,
    flags: u32,
) -> Result<()> {
    let room = if header.control == 0 { 0 } else { header.control_len.min(MAX_CONTROL_LEN) as usize };
    let (mut bytes, mut is_cut, files) = (Vec::new(), false, msg.files());
    let mut append = |bytes: &mut Vec<u8>, &ControlMessage { level, kind, ref data }: &ControlMessage| {
        let len = (CONTROL_HEADER_LEN + data.len()).min(room - bytes.len());
        is_cut |= len < CONTROL_HEADER_LEN + data.len();
        if let Some(data_len) = len.checked_sub(CONTROL_HEADER_LEN) {
            bytes.extend(ControlHeader { len, level, kind }.as_bytes().iter().chain(&data[..data_len]));
            bytes.resize(bytes.len().next_multiple_of(8).min(room), 0);
        }
    };
    control.iter().for_each(|message| append(&mut bytes, message));
    let fitting = (room - bytes.len()).saturating_sub(CONTROL_HEADER_LEN) / size_of::<Fd>();
    let add = |file| fd_table::install_from(caller, 0, file, flags & net::MSG_CMSG_CLOEXEC != 0).ok();
    let fds: Vec<Fd> = files.iter().take(fitting).cloned().map_while(add).collect();
    if !fds.is_empty() {
        append(&mut bytes, &ControlMessage::new(net::SOL_SOCKET, net::SCM_RIGHTS, &fds[..]));
    }
    header.control_len = bytes.len() as u64;
    header.flags[0] |= if is_cut || fds.len() < files.len() { net::MSG_CTRUNC } else { 0 };
    caller
        .write_bytes(header.control, &bytes)
        .inspect_err(|_| fds.iter().for_each(|&fd| _ = fd_table::close(caller, fd)))
}

fn send(caller: &Caller, fd: Fd, header: &Header, segments: &[Segment], flags: u32) -> Result<usize> {
    on_socket(caller, fd, |call| {
        let has_address = header.name != 0 && header.name_len[0] != 0;
        let to =
            has_address.then(|| read_address(caller, header.name, header.name_len[0] as u32)).transpose()?;
        let mut buffer = Buffer::of_program(caller, segments)?;
        call.send(&mut buffer, &mut SendMsg { to: to.as_deref(), ..read_control(caller, header)? }, flags)
    })
    .map_err(|errno| {
        if errno == Errno::EAGAIN { caller.file(fd).map_or(errno, |file| file.no_room()) } else { errno }
    })
}

pub fn sendto(
    caller: &mut Caller,
    fd: Fd,
    address: u64,
    len: u64,
    flags: u32,
    name: u64,
    name_len: i32,
) -> Result<usize> {
    send(
        caller,
        fd,
        &Header { name, name_len: [name_len, 0], ..Header::default() },
        &[Segment { address, len }],
        flags,
    )
}

pub fn recvfrom(
    caller: &mut Caller,
    fd: Fd,
    address: u64,
    len: u64,
    flags: u32,
    name: u64,
    name_len: Pointer<i32>,
) -> Result<usize> {
    let segments = [Segment { address, len }];
    let (len, msg) =
        on_socket(caller, fd, |call| call.receive(&mut Buffer::of_program(caller, &segments)?, flags))?;
    if name == 0 { Ok(len) } else { write_address(caller, &msg.from(), name, name_len).map(|()| len) }
}

pub fn sendmsg(caller: &mut Caller, fd: Fd, header: Pointer<Header>, flags: u32) -> Result<usize> {
    let header = caller.read(header)?;
    send(caller, fd, &header, &header.segments(caller)?, flags)
}

pub fn recvmsg(caller: &mut Caller, fd: Fd, pointer: Pointer<Header>, flags: u32) -> Result<usize> {
    let mut header = caller.read(pointer)?;
    let segments = header.segments(caller)?;
    let mut buffer = Buffer::of_program(caller, &segments)?;
    let (control, (len, msg)) = on_socket(caller, fd, |call| {
        call.receive(&mut buffer, flags).map(|received| (call.control_messages(&received.1), received))
    })?;
    if header.name != 0 {
        let sender = msg.from().encode();
        write_within(caller, &sender, header.name, header.name_len[0])?;
        header.name_len[0] = sender.len() as i32;
    }
    let is_cut = msg.full_len > buffer.done();
    header.flags[0] = flags & net::MSG_CMSG_CLOEXEC | if is_cut { net::MSG_TRUNC } else { 0 };
    write_control(caller, &mut header, &control, &msg, flags)?;
    caller.write(pointer, &header).map(|()| len)
}

/// Has `transfer` deal with each message, until it gives `None` or fails. Only a first failure is reported.
fn each_message(
    caller: &mut Caller,
    array: Pointer<Counted>,
    count: u32,
    mut transfer: impl FnMut(&mut Caller, usize, Pointer<Header>) -> Option<Result<usize>>,
) -> Result<usize> {
    let count = count.min(linux::UIO_MAXIOV) as usize;
    for index in 0..count {
        escrow_sync::cond_resched();
        let header = Pointer::new(array.at(index).0);
        let Some(outcome) = transfer(caller, index, header) else { return Ok(index) };
        if let Err(errno) = outcome.and_then(|len| caller.write(Pointer::new(header.at(1).0), &(len as u32)))
        {
            return if index == 0 { Err(errno) } else { Ok(index) };
        }
    }
    Ok(count)
}

pub fn sendmmsg(
    caller: &mut Caller,
    fd: Fd,
    array: Pointer<Counted>,
    count: u32,
    flags: u32,
) -> Result<usize> {
    on_socket(caller, fd, |_| Ok(()))?;
    let mut was_short = false;
    each_message(caller, array, count, |caller, _, header| {
        // What follows a message that went only in part would leave a gap in the stream.
        (!was_short).then(|| {
            let header = caller.read(header)?;
            let segments = header.segments(caller)?;
            let sent = send(caller, fd, &header, &segments, flags)?;
            was_short = (sent as u64) < segments.iter().map(|segment| segment.len).sum();
            Ok(sent)
        })
    })
}

/// As on Linux, the time limit is looked at only between messages.
pub fn recvmmsg(
    caller: &mut Caller,
    fd: Fd,
    array: Pointer<Counted>,
    count: u32,
    flags: u32,
    limit: Pointer<Timespec>,
) -> Result<usize> {
    on_socket(caller, fd, |_| Ok(()))?;
    let nanos = caller.read_unless_null(limit)?.map(Timespec::to_nanos).transpose()?;
    let deadline = nanos.map_or(u64::MAX, |nanos| time::now().saturating_add(nanos));
    let received = each_message(caller, array, count, |caller, index, header| {
        let hurry = if index != 0 && flags & MSG_WAITFORONE != 0 { net::MSG_DONTWAIT } else { 0 };
        (index == 0 || time::now() < deadline).then(|| recvmsg(caller, fd, header, flags | hurry))
    })?;
    caller
        .write_unless_null(limit, &Timespec::from_nanos(deadline.saturating_sub(time::now())))
        .map(|()| received)
}
