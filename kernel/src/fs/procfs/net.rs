//! `/proc/net`, of the reader's network namespace, and `/proc/PID/net`.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use escrow_abi::Errno;
use escrow_net::{Stack, proc};
use linux_raw_sys::net::{AF_INET, AF_INET6, AF_UNIX, SOL_TCP, SOL_UDP};

use super::{Row, Subject, concat, pid};
use crate::Result;
use crate::net::diag::{self, Listed, SocketState};
use crate::net::{Address, NetNamespace};
use crate::process::Caller;

const INET_HEADING: &str =
    "  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode\n";
const UNIX_HEADING: &str = "Num       RefCount Protocol Flags    Type St Inode Path\n";
/// The flag of a Unix socket that listens.
const ACCEPTS: u32 = 1 << 16;

pub(super) static ROWS: [Row; 8] = [
    Row::file("dev", |caller, subject| of_stack(caller, subject, proc::dev)),
    Row::file("if_inet6", |caller, subject| of_stack(caller, subject, proc::if_inet6)),
    Row::file("route", |caller, subject| of_stack(caller, subject, proc::route)),
    Row::file("tcp", |caller, subject| inet(caller, subject, AF_INET, SOL_TCP)),
    Row::file("tcp6", |caller, subject| inet(caller, subject, AF_INET6, SOL_TCP)),
    Row::file("udp", |caller, subject| inet(caller, subject, AF_INET, SOL_UDP)),
    Row::file("udp6", |caller, subject| inet(caller, subject, AF_INET6, SOL_UDP)),
    Row::file("unix", |caller, subject| {
        table(caller, UNIX_HEADING, diag::sockets(&*namespace(caller, subject)?, AF_UNIX, 0).map(unix_line))
    }),
];

/// Only members see into that of a transaction's member.
fn namespace(caller: &Caller, subject: Subject) -> Result<Arc<NetNamespace>> {
    if subject.pid == 0 {
        return Ok(caller.namespaces.share());
    }
    let (_, thread) = pid::find(subject.pid)?;
    if thread.is_in_other_than(caller.tx()) {
        Err(Errno::EACCES)
    } else {
        Ok(thread.namespaces(caller.tx()).share())
    }
}

fn of_stack(caller: &Caller, subject: Subject, show: fn(&Stack) -> String) -> Result<Vec<u8>> {
    Ok(namespace(caller, subject)?.with_stack(|stack| show(stack)).into())
}

fn table(caller: &Caller, heading: &str, lines: impl Iterator<Item = Vec<u8>>) -> Result<Vec<u8>> {
    concat(caller, [heading.into()].into_iter().chain(lines).map(Ok))
}

/// Each word of the address is in the machine's byte order.
fn hexadecimal(address: SocketAddr) -> String {
    let bytes: Vec<u8> = match address.ip() {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    };
    let words = bytes.as_chunks().0.iter().map(|&word| format!("{:08X}", u32::from_le_bytes(word)));
    words.chain([format!(":{:04X}", address.port())]).collect()
}

fn inet(caller: &Caller, subject: Subject, family: u32, protocol: u32) -> Result<Vec<u8>> {
    let line = |(index, Listed { sock, uid, description }): (usize, Listed)| {
        let ([local, remote], state) = (description.inet_addresses()?.map(hexadecimal), description.state);
        let [input, output] = description.queues;
        let (output, state, ino) =
            (if state == SocketState::Listening { 0 } else { output }, state as u8, sock.ino);
        let (timers, uid) = ("00:00000000 00000000", caller.uid_to_user(uid));
        let text = format!(
            "{index:4}: {local} {remote} {state:02X} {output:08X}:{input:08X} {timers} {uid:5} {:8} {ino} 1 {:016}\n",
            0, 0
        );
        Some(text.into())
    };
    table(
        caller,
        INET_HEADING,
        diag::sockets(&*namespace(caller, subject)?, family, protocol).enumerate().filter_map(line),
    )
}

fn unix_line(Listed { sock, description, .. }: Listed) -> Vec<u8> {
    let flags = if description.state == SocketState::Listening { ACCEPTS } else { 0 };
    let state = if description.state == SocketState::Established { 3 } else { 1 };
    let mut line =
        format!("{:016}: 00000002 00000000 {flags:08X} {:04X} {state:02X} {}", 0, sock.kind, sock.ino)
            .into_bytes();
    if let Address::Unix(name) = &description.local {
        line.push(b' ');
        line.extend(name.iter().map(|&byte| if byte == 0 { b'@' } else { byte }));
    }
    line.push(b'\n');
    line
}
