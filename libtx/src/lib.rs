//! System-call transactions for programs that run on Escrow.
//!
//! [`transact`] runs a closure as one transaction. [`raw`] has the calls themselves. On Linux
//! everything here fails with [`Error::NotSupported`], and the closure does not run.
//!
//! ```no_run
//! use std::fs;
//!
//! libtx::transact(|| {
//!     fs::rename("/etc/app/new.conf", "/etc/app/app.conf")?;
//!     fs::write("/etc/app/version", "2\n")
//! })?;
//! # Ok::<(), libtx::Failure<std::io::Error>>(())
//! ```

mod change;
mod closure;
mod error;
mod mount;
mod peer;
pub mod raw;

pub use change::{Action, Change, Changes, FileKind};
pub use closure::{Transaction, transact};
pub use error::{Abort, Error, Failure};
pub use escrow_abi::tx::{Cause, Contact, Flags, Refuse, Status};
pub use mount::{MountAction, MountChange};
pub use peer::Peer;
