//! The names of a user's guests in the background: a folder that only that user can enter, with a socket for each.
//!
//! A guest lives exactly while its socket answers. Whoever finds one that does not removes it, under the folder's lock.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use nix::libc::{O_DIRECTORY, O_NOFOLLOW};
use nix::unistd::geteuid;

use crate::vm::Request;

const SOCKET: &str = ".sock";
/// The log of a guest whose kernel panicked.
const PANIC: &str = ".panic";

pub struct Registry(File);

impl Registry {
    pub fn open() -> Result<Self> {
        let user = geteuid().as_raw();
        // After `su`, the variable still names the folder of the first user.
        let is_ours = |dir: &PathBuf| dir.is_absolute() && dir.metadata().is_ok_and(|dir| dir.uid() == user);
        let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(is_ours);
        let path = runtime.map_or_else(|| format!("/tmp/escrow-{user}").into(), |dir| dir.join("escrow"));
        let open = || {
            match DirBuilder::new().mode(0o700).create(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                outcome => outcome?,
            }
            let dir = File::options().read(true).custom_flags(O_DIRECTORY | O_NOFOLLOW).open(&path)?;
            let metadata = dir.metadata()?;
            ensure!(metadata.uid() == user && metadata.mode() & 0o077 == 0, "it is not yours alone");
            Ok(Self(dir))
        };
        open().with_context(|| format!("cannot keep guests in {}", path.display()))
    }

    /// Through the descriptor, so it is in the folder that was checked, and short enough for a socket.
    fn path(&self, name: &str, suffix: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}{suffix}", self.0.as_raw_fd()).into()
    }

    fn locked<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.0.lock().context("cannot lock the folder of guests")?;
        let outcome = work();
        self.0.unlock()?;
        outcome
    }

    /// With the lock held, so a socket that refuses is not one that is about to listen.
    fn connect(&self, name: &str) -> Result<Option<UnixStream>> {
        let path = self.path(name, SOCKET);
        match UnixStream::connect(&path) {
            Ok(socket) => Ok(Some(socket)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                Ok(fs::remove_file(path).map(|()| None)?)
            }
            Err(error) => Err(error).with_context(|| format!("cannot reach the guest {name}")),
        }
    }

    /// `None` if no such guest is running.
    pub fn ask(&self, name: &str, request: Request) -> Result<Option<UnixStream>> {
        let socket = self.locked(|| self.connect(name))?;
        Ok(socket.and_then(|mut socket| socket.write_all(&[request as u8]).is_ok().then_some(socket)))
    }

    pub fn register(&self, name: &str) -> Result<UnixListener> {
        self.locked(|| {
            ensure!(self.connect(name)?.is_none(), "a guest named {name} is already running");
            self.forget_panic(name);
            UnixListener::bind(self.path(name, SOCKET)).context("cannot make the guest's socket")
        })
    }

    /// For the guest's own launcher, while it still listens.
    pub fn unregister(&self, name: &str) {
        // What is left is removed by the next to look.
        let _ = fs::remove_file(self.path(name, SOCKET));
    }

    /// Sorted. Some may be dead.
    pub fn names(&self) -> Result<Vec<String>> {
        let files =
            fs::read_dir(self.path("", ""))?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut names: Vec<_> =
            files.filter_map(|file| file.strip_suffix(SOCKET).map(String::from)).collect();
        names.sort();
        Ok(names)
    }

    pub fn keep_panic(&self, name: &str, log: &[u8]) {
        // Nobody is there to be told of a failure.
        let _ = fs::write(self.path(name, PANIC), log);
    }

    pub fn panic(&self, name: &str) -> Option<Vec<u8>> {
        fs::read(self.path(name, PANIC)).ok()
    }

    /// Whether there was one.
    pub fn forget_panic(&self, name: &str) -> bool {
        fs::remove_file(self.path(name, PANIC)).is_ok()
    }
}
