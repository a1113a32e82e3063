//! Error numbers.

use core::fmt;

/// A Linux error number, or one of the few that Escrow adds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Errno(pub u16);

macro_rules! linux_errors {
    ($($name:ident)*) => {
        impl Errno {
            $(pub const $name: Self = Self(linux_raw_sys::errno::$name as u16);)*

            /// The call cannot be rolled back, so it is not allowed in a transaction.
            pub const ENOTXSUPPORT: Self = Self(134);

            /// Within the kernel only: deliver the pending signal, then make the same call again.
            pub const RESTART: Self = Self(513);

            pub fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some(stringify!($name)),)*
                    Self::ENOTXSUPPORT => Some("ENOTXSUPPORT"),
                    _ => None,
                }
            }
        }
    };
}

linux_errors! {
    EPERM ENOENT ESRCH EINTR EIO ENXIO E2BIG ENOEXEC EBADF ECHILD EAGAIN ENOMEM EACCES EFAULT ENOTBLK
    EBUSY EEXIST EXDEV ENODEV ENOTDIR EISDIR EINVAL ENFILE EMFILE ENOTTY ETXTBSY EFBIG ENOSPC ESPIPE
    EBADR EROFS EMLINK EPIPE ERANGE EDEADLK ENAMETOOLONG ENOLCK ENOSYS ENOTEMPTY ELOOP ENODATA EPROTO EOVERFLOW
    ELIBBAD ENOTSOCK EDESTADDRREQ EMSGSIZE EPROTOTYPE ENOPROTOOPT EPROTONOSUPPORT ESOCKTNOSUPPORT
    EOPNOTSUPP EAFNOSUPPORT EADDRINUSE ECONNRESET ENOBUFS EISCONN ENOTCONN ETIMEDOUT ECONNREFUSED ESTALE
    EUCLEAN EDQUOT ECANCELED ETOOMANYREFS EDOM EADDRNOTAVAIL ENETDOWN ENETUNREACH EHOSTUNREACH
    EINPROGRESS EALREADY ECONNABORTED EIDRM ENOMSG
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "error {}", self.0),
        }
    }
}

impl fmt::Debug for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl core::error::Error for Errno {}
