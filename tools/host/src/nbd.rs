//! The server's side of NBD, as far as QEMU needs it for a disk.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

/// The options of a QEMU drive, which the path of the server's socket completes.
pub const DRIVE_OPTIONS: &str = "file.driver=nbd,file.server.type=unix,file.server.path=";

const OLD_STYLE_MAGIC: u64 = 0x0000_4202_8186_1253;
const HAS_FLAGS_AND_FLUSH: u32 = 0b101;
const REPLY_MAGIC: u32 = 0x6744_6698;
const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;

pub enum Request<'a> {
    Read { offset: u64, into: &'a mut [u8] },
    Write { offset: u64, bytes: &'a [u8] },
    Flush,
}

/// Serves a disk of `size` bytes until QEMU hangs up. The guest hears that a request is done once `perform` has returned.
pub fn serve(
    qemu: &UnixStream,
    size: u64,
    perform: impl FnMut(Request<'_>) -> io::Result<()>,
) -> io::Result<()> {
    converse(qemu, size, perform).or_else(|error| match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(()),
        _ => Err(error),
    })
}

fn converse(
    mut qemu: &UnixStream,
    size: u64,
    mut perform: impl FnMut(Request<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (magic, size) = (OLD_STYLE_MAGIC.to_be_bytes(), size.to_be_bytes());
    qemu.write_all(
        &[&b"NBDMAGIC"[..], &magic, &size, &HAS_FLAGS_AND_FLUSH.to_be_bytes(), &[0; 124]].concat(),
    )?;
    let mut requests = BufReader::new(qemu);
    loop {
        let _magic_and_flags: [u8; 6] = take(&mut requests)?;
        let command = u16::from_be_bytes(take(&mut requests)?);
        let cookie: [u8; 8] = take(&mut requests)?;
        let offset = u64::from_be_bytes(take(&mut requests)?);
        let mut data = vec![0; u32::from_be_bytes(take(&mut requests)?) as usize];
        match command {
            READ => perform(Request::Read { offset, into: &mut data })?,
            WRITE => {
                requests.read_exact(&mut data)?;
                perform(Request::Write { offset, bytes: &data })?;
                data.clear();
            }
            FLUSH => perform(Request::Flush)?,
            DISCONNECT => return Ok(()),
            _ => return Err(io::Error::other(format!("QEMU sent NBD command {command}"))),
        }
        let no_error = [0; 4];
        qemu.write_all(&[&REPLY_MAGIC.to_be_bytes()[..], &no_error, &cookie, &data].concat())?;
    }
}

fn take<const N: usize>(stream: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).map(|()| bytes)
}
