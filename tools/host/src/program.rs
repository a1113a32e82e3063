//! The host programs that Escrow relies on. A missing one is named with the package that has it.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy, Debug)]
pub struct Program {
    pub name: &'static str,
    /// On Debian and Ubuntu.
    pub package: &'static str,
}

pub const QEMU: Program = Program { name: "qemu-system-x86_64", package: "qemu-system-x86" };
pub const MKE2FS: Program = Program { name: "mke2fs", package: "e2fsprogs" };
pub const E2FSCK: Program = Program { name: "e2fsck", package: "e2fsprogs" };
pub const DEBUGFS: Program = Program { name: "debugfs", package: "e2fsprogs" };
pub const E2IMAGE: Program = Program { name: "e2image", package: "e2fsprogs" };
pub const PARTX: Program = Program { name: "partx", package: "util-linux" };
pub const MMDEBSTRAP: Program = Program { name: "mmdebstrap", package: "mmdebstrap" };
pub const GPG: Program = Program { name: "gpg", package: "gpg" };
pub const FAKEROOT: Program = Program { name: "fakeroot", package: "fakeroot" };
pub const TAR: Program = Program { name: "tar", package: "tar" };
pub const APT_GET: Program = Program { name: "apt-get", package: "apt" };
pub const APT_CACHE: Program = Program { name: "apt-cache", package: "apt" };
pub const APT_CONFIG: Program = Program { name: "apt-config", package: "apt" };
pub const DPKG_DEB: Program = Program { name: "dpkg-deb", package: "dpkg" };
pub const DPKG_SCANPACKAGES: Program = Program { name: "dpkg-scanpackages", package: "dpkg-dev" };
pub const CC: Program = Program { name: "cc", package: "gcc" };
pub const SHA256SUM: Program = Program { name: "sha256sum", package: "coreutils" };
pub const GZIP: Program = Program { name: "gzip", package: "gzip" };
pub const PKG_CONFIG: Program = Program { name: "pkg-config", package: "pkg-config" };
pub const CURL: Program = Program { name: "curl", package: "curl" };
pub const GIT: Program = Program { name: "git", package: "git" };
pub const OPENSSL: Program = Program { name: "openssl", package: "openssl" };
pub const SSH: Program = Program { name: "ssh", package: "openssh-client" };
pub const SSH_KEYGEN: Program = Program { name: "ssh-keygen", package: "openssh-client" };
pub const AR: Program = Program { name: "ar", package: "binutils" };
pub const NM: Program = Program { name: "nm", package: "binutils" };
pub const ADDR2LINE: Program = Program { name: "addr2line", package: "binutils" };

/// In [`unpacked_root`]: scripts that start its programs.
pub const WRAPPERS: &str = "usr/wrappers";

/// Where set-up unpacks packages that apt could install only by removing others.
pub fn unpacked_root() -> Result<PathBuf> {
    Ok(crate::cache_path()?.join("unpacked"))
}

impl Program {
    /// Searches `PATH`, the folders that only root's `PATH` has, and what set-up has unpacked.
    pub fn find(self) -> Result<PathBuf> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        std::env::split_paths(&path)
            .chain(["/usr/sbin".into(), "/sbin".into()])
            .chain(unpacked_root().ok().map(|root| root.join(WRAPPERS)))
            .map(|dir| dir.join(self.name))
            .find(|file| file.metadata().is_ok_and(|m| m.is_file() && m.permissions().mode() & 0o111 != 0))
            .with_context(|| {
                format!(
                    "{} is not installed; on Debian or Ubuntu: apt-get install {}",
                    self.name, self.package
                )
            })
    }

    /// With no input, and with messages in the language that we parse.
    pub fn command(self) -> Result<Command> {
        let mut command = Command::new(self.find()?);
        command.env("LC_ALL", "C").stdin(Stdio::null());
        Ok(command)
    }
}

/// Runs a command whose failure is an error.
pub trait Checked {
    /// Lets it write to the terminal.
    fn run(&mut self) -> Result<()>;

    /// Returns its standard output. Its standard error goes into the error, if any.
    fn read(&mut self) -> Result<String>;
}

impl Checked for Command {
    fn run(&mut self) -> Result<()> {
        let name = self.get_program().display().to_string();
        let status = self.status().with_context(|| format!("cannot run {name}"))?;
        ensure!(status.success(), "{name} failed ({status})");
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let name = self.get_program().display().to_string();
        let output = self.output().with_context(|| format!("cannot run {name}"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{name} failed ({}): {}", output.status, complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}

/// `options`, and then `path` as the value of the last. In a QEMU option, a comma in a value is written twice.
pub fn qemu_option(options: impl Into<Vec<u8>>, path: &Path) -> OsString {
    let mut bytes = options.into();
    for &byte in path.as_os_str().as_bytes() {
        bytes.extend(std::iter::repeat_n(byte, if byte == b',' { 2 } else { 1 }));
    }
    OsString::from_vec(bytes)
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}
