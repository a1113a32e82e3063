//! What the launcher on the host and `init` in the guest say to each other.
//!
//! Everything is a frame: a [`Kind`] byte, a little-endian 32-bit length, and that many bytes. The
//! settings of a run are frames in the initrd's [`SETTINGS_FILE`]. The rest travel over `/dev/hvc0`.
//!
//! QEMU drops what a guest writes to a console while the host's side is full, and a command that
//! reads no input must still get signals. So each direction sends data only against credit.
//!
//! A guest in the background runs many commands. Each has a session: a stream of bytes in each direction, carried
//! by `SessionData` frames. Inside it are the frames of one run, with credit of their own.

use zerocopy::TryFromBytes;

/// Paths in the initrd, relative to its root.
pub const SETTINGS_FILE: &str = "settings";
pub const TX_FILE: &str = "tx";
/// Linux modules, which `init` loads in the order of their names.
pub const MODULES_DIR: &str = "modules";

pub const HEADER_LEN: usize = 5;
/// The most data in one `Input`, `Stdout` or `Stderr` frame.
pub const CHUNK_LEN: usize = 32 * 1024;
const MAX_PAYLOAD_LEN: usize = 1024 * 1024;

/// What a frame means. A number is a little-endian `u32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum Kind {
    // Settings.
    /// One word of the command. With none, `init` runs a shell.
    Argument = 1,
    /// `NAME=value`.
    Variable,
    /// The name of the user to run as.
    User,
    /// Where the next writable disk mounts. Disks come in device order, and the first is the root.
    Disk,
    /// The same for a disk that mounts read-only.
    ReadOnlyDisk,
    /// A 9p tag, a zero byte, and where that share mounts.
    Share,
    /// The command wants a terminal. The number is nonzero if standard error goes there too.
    Terminal,
    /// The command runs on the machine's own screen and keyboard.
    Screen,

    // From the launcher, as settings or after `Started`.
    /// A number: rows in the high half, columns in the low.
    WindowSize,
    /// A number: how many more bytes of `Stdout` and `Stderr` frames, headers included, may be sent.
    OutputCredit,
    /// Standard input, or its end if empty. The next one waits for `InputTaken`.
    Input,
    /// A number: a signal for the command's process group.
    Signal,
    /// Nobody reads that stream any more.
    CloseStdout,
    CloseStderr,

    // From `init`.
    /// The command runs. The number is nonzero if it has a terminal.
    Started,
    InputTaken,
    Stdout,
    Stderr,
    /// Why the run failed, as text. `Exited` follows.
    Failed,
    /// A number: the status to exit with, as a shell would give it.
    Exited,

    /// A setting: where the next device of persistent memory mounts.
    Pmem,

    /// A setting: run no command, but open sessions until a `Signal` comes. `Started` says that it is ready.
    ///
    /// The payload is random. Each boot begins with this frame, from `init` and then back from the launcher. Both
    /// [search](find) for it, since a reboot can cut the frame before it short.
    Serve,
    /// A number, from the launcher: the new session's.
    OpenSession,
    /// From either side: a session's number, and then bytes of its stream. Those of `init` need `OutputCredit`.
    SessionData,
    /// A number, from either side: that session is over, and its command is killed if it still runs.
    CloseSession,
    /// In a session: ends the settings of its command.
    Run,
    /// A setting: the root disk's own `/sbin/init` becomes process 1.
    Boot,

    /// Settings of the network device, as text: `ADDRESS/PREFIX`, the address of a default router, and that of the name server.
    Address,
    Gateway,
    NameServer,

    /// As a setting, `init` is to ask for the host's time. From `init` it is the question, and from the launcher the
    /// answer: nanoseconds since 1970, in 64 bits.
    Clock,
    /// A setting: as `Share`, for one that mounts writable.
    WritableShare,
}

/// The bytes are no frame, so the rest of the stream cannot be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

impl core::fmt::Display for Malformed {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str("malformed frame between the launcher and the guest")
    }
}

impl core::error::Error for Malformed {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub kind: Kind,
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The frame at the start of `bytes`, or `None` if it has not arrived whole.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>, Malformed> {
        let Some((&[kind, len @ ..], rest)) = bytes.split_first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let kind = Kind::try_read_from_bytes(&[kind]).map_err(|_| Malformed)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > MAX_PAYLOAD_LEN {
            return Err(Malformed);
        }
        Ok(rest.get(..len).map(|payload| Self { kind, payload }))
    }

    pub fn encoded_len(&self) -> usize {
        HEADER_LEN + self.payload.len()
    }

    pub fn number(&self) -> Result<u32, Malformed> {
        self.payload.try_into().map(u32::from_le_bytes).map_err(|_| Malformed)
    }

    /// The two parts of a `SessionData` frame.
    pub fn session_data(&self) -> Result<(u32, &'a [u8]), Malformed> {
        let (&session, bytes) = self.payload.split_first_chunk().ok_or(Malformed)?;
        Ok((u32::from_le_bytes(session), bytes))
    }
}

/// Appends one frame to `out`.
pub fn encode(kind: Kind, payload: &[u8], out: &mut impl for<'a> Extend<&'a u8>) {
    out.extend(&[kind as u8]);
    out.extend(&(payload.len() as u32).to_le_bytes());
    out.extend(payload);
}

/// Where a known frame starts, in bytes that need not be frames.
pub fn find(bytes: &[u8], frame: &[u8]) -> Option<usize> {
    bytes.windows(frame.len()).position(|window| window[0] == frame[0] && window == frame)
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    #[test]
    fn a_frame_parses_only_once_it_is_whole() {
        let mut bytes = Vec::new();
        encode(Kind::Stdout, b"\0\xff\n", &mut bytes);
        for len in 0..bytes.len() {
            assert_eq!(Frame::parse(&bytes[..len]), Ok(None));
        }
        assert_eq!(Frame::parse(&bytes), Ok(Some(Frame { kind: Kind::Stdout, payload: b"\0\xff\n" })));
    }

    #[test]
    fn unknown_kinds_and_huge_lengths_are_malformed() {
        assert_eq!(Frame::parse(&[0, 0, 0, 0, 0]), Err(Malformed));
        assert_eq!(Frame::parse(&[Kind::Stdout as u8, 0, 0, 0, 1]), Err(Malformed));
    }
}
