//! A terminal's modes and its size, as programs get and set them.

use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// By the low bits of their codes. The second row is for codes with `CBAUDEX`.
const SPEEDS: [[u32; 16]; 2] = [
    [0, 50, 75, 110, 134, 150, 200, 300, 600, 1200, 1800, 2400, 4800, 9600, 19200, 38400],
    [
        0, 57600, 115200, 230400, 460800, 500000, 576000, 921600, 1000000, 1152000, 1500000, 2000000,
        2500000, 3000000, 3500000, 4000000,
    ],
];

/// `struct termios2`
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Termios {
    input: u32,
    output: u32,
    control: u32,
    local: u32,
    discipline: u8,
    characters: [u8; 19],
    speeds: [u32; 2],
}

/// `struct winsize`
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Winsize {
    pub rows: u16,
    pub columns: u16,
    pub pixels: [u16; 2],
}

impl Default for Termios {
    fn default() -> Self {
        use linux::{ECHO, ECHOCTL, ECHOE, ECHOK, ECHOKE, ICANON, IEXTEN, ISIG};
        Self {
            input: linux::ICRNL | linux::IXON,
            output: linux::OPOST | linux::ONLCR,
            control: linux::B38400 | linux::CS8 | linux::CREAD,
            local: ISIG | ICANON | ECHO | ECHOE | ECHOK | ECHOCTL | ECHOKE | IEXTEN,
            discipline: 0,
            characters: *b"\x03\x1c\x7f\x15\x04\0\x01\0\x11\x13\x1a\0\x12\x0f\x17\x16\0\0\0",
            speeds: [38400; 2],
        }
    }
}

impl Termios {
    /// The size of `struct termios`, which lacks only the speeds.
    pub const SHORT_LEN: usize = core::mem::offset_of!(Self, speeds);

    pub fn input(&self, flags: u32) -> bool {
        self.input & flags == flags
    }

    pub fn output(&self, flags: u32) -> bool {
        self.output & flags == flags
    }

    pub fn local(&self, flags: u32) -> bool {
        self.local & flags == flags
    }

    pub fn character(&self, index: u32) -> u8 {
        self.characters[index as usize]
    }

    /// Whether `byte` is this special character. Zero disables one.
    pub fn is(&self, index: u32, byte: u8) -> bool {
        byte != 0 && self.character(index) == byte
    }

    /// Whether `byte` goes on with a character that an earlier byte began.
    pub fn continues(&self, byte: u8) -> bool {
        self.input(linux::IUTF8) && byte & 0xc0 == 0x80
    }

    /// With no wire, a character is always eight bits and has no parity.
    pub fn normalized(mut self) -> Self {
        self.control = self.control & !(linux::CSIZE | linux::PARENB) | linux::CS8 | linux::CREAD;
        let code = self.control & linux::CBAUD;
        if code != linux::BOTHER {
            self.speeds = [SPEEDS[usize::from(code & linux::CBAUDEX != 0)][code as usize & 15]; 2];
        }
        self
    }
}
