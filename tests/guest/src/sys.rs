//! System calls by number, so that a test makes exactly the call that it names.

use std::ffi::CStr;
use std::fs::File;
use std::io::{PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, OwnedFd};

pub use escrow_abi::Errno;

/// Makes a call, such as `try_sys!(SYS_mkdir, c"d", 0o755)`, and returns its result or its [`Errno`].
#[macro_export]
macro_rules! try_sys {
    ($number:expr $(, $argument:expr)* $(,)?) => {
        $crate::sys::call($number, &[$($crate::sys::Argument::word($argument)),*])
    };
}

/// The same for a call that must succeed.
#[macro_export]
macro_rules! sys {
    ($number:expr $(, $argument:expr)* $(,)?) => {
        match $crate::try_sys!($number $(, $argument)*) {
            Ok(result) => result,
            Err(errno) => panic!("{}: {errno}", stringify!($number)),
        }
    };
}

pub fn call(number: i64, arguments: &[usize]) -> Result<usize, Errno> {
    let mut words = [0; 6];
    words[..arguments.len()].copy_from_slice(arguments);
    let [a, b, c, d, e, f] = words;
    // SAFETY: as far as a test passes what the call expects. A wrong one harms only its own process,
    // in a guest that is thrown away.
    match unsafe { libc::syscall(number, a, b, c, d, e, f) } {
        -1 => Err(errno_of(std::io::Error::last_os_error())),
        result => Ok(result as usize),
    }
}

/// Whether this is a Linux that is too old to have the call. Escrow is never excused.
pub fn is_newer_than_linux(number: i64) -> bool {
    call(number, &[]) == Err(Errno::ENOSYS)
        && !std::fs::read_to_string("/proc/version").unwrap().contains("Escrow")
}

pub fn errno_of(error: std::io::Error) -> Errno {
    Errno(error.raw_os_error().expect("an error of the kernel") as u16)
}

/// What can go in a register.
pub trait Argument {
    fn word(self) -> usize;
}

macro_rules! arguments {
    ($($type:ty),* => |$value:ident| $word:expr) => {
        $(impl Argument for $type {
            fn word(self) -> usize {
                let $value = self;
                $word as usize
            }
        })*
    };
}

arguments!(i32, u32, i64, u64, usize => |number| number);
arguments!(&CStr, &[u8] => |bytes| bytes.as_ptr());
arguments!(&File, &OwnedFd, &PipeReader, &PipeWriter => |file| file.as_raw_fd());

impl<T, const N: usize> Argument for &[T; N] {
    fn word(self) -> usize {
        self.as_ptr().expose_provenance()
    }
}

impl<T> Argument for *const T {
    fn word(self) -> usize {
        self.expose_provenance()
    }
}

impl<T> Argument for *mut T {
    fn word(self) -> usize {
        self.expose_provenance()
    }
}
