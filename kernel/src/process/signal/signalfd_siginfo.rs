//! A signal as `signalfd` gives it.

use linux_raw_sys::general as linux;
use zerocopy::{Immutable, IntoBytes};

use super::{SigInfo, Signal};

/// `struct signalfd_siginfo`
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct SignalfdSiginfo {
    signal: u32,
    errno: i32,
    code: i32,
    pid: u32,
    user: u32,
    fd: u32,
    timer: u32,
    band: u32,
    overruns: u32,
    trap: u32,
    status: u32,
    number: u32,
    pointer: u64,
    unused: [u64; 9],
}

impl SignalfdSiginfo {
    pub fn new(info: SigInfo) -> Self {
        let [both, value, ..] = info.fields;
        let (first, second) = (both as u32, (both >> 32) as u32);
        let head =
            Self { signal: info.signal.number(), errno: info.errno, code: info.code, ..Self::default() };
        match info.code {
            linux::SI_TIMER => {
                Self { timer: first, overruns: second, number: value as u32, pointer: value, ..head }
            }
            1.. if info.signal == Signal::CHLD => {
                Self { pid: first, user: second, status: value as u32, ..head }
            }
            1.. => head,
            _ => Self { pid: first, user: second, number: value as u32, pointer: value, ..head },
        }
    }
}
