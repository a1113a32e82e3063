//! The harness of the whole-system tests. Anything that goes wrong in it fails the test.
//!
//! ```no_run
//! let disk = escrow_tests::Disk::debian();
//! let before = disk.state();
//! disk.run().shell("tx sh -c 'rm -r /etc/apt; exit 3'").exits(3);
//! disk.assert_state(&before);
//! ```
//!
//! `cargo test -p escrow-tests` does its own set-up and builds the launcher, unless `ESCROW` names one.
//! With `ESCROW_TEST_ON=linux`, every guest boots Debian's Linux, which shows whether a test is right.

#![forbid(unsafe_code)]

mod background;
mod disk;
mod run;
mod terminal;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub use background::Background;
pub use disk::{Disk, State};
use escrow_host::program::{CC, Checked, PKG_CONFIG};
pub use run::{Output, Run, Running};
pub use terminal::Terminal;
use xtask::fixtures::Fixtures;

pub const INSTALL_SSH: &str = "dpkg -i /run/share/openssh-client.deb";

pub fn fixtures() -> &'static Fixtures {
    static FIXTURES: LazyLock<Fixtures> = LazyLock::new(|| Fixtures::prepare().unwrap());
    &FIXTURES
}

/// A static build of a program of `tests/guest`, or of `examples/NAME` of libtx, for [`Run::program`].
pub fn guest_program(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| xtask::build::guest_tests().unwrap());
    FOLDER.join(name)
}

/// The prefix that holds the C library.
pub fn c_library() -> &'static Path {
    static PREFIX: LazyLock<PathBuf> = LazyLock::new(|| xtask::build::c_library().unwrap());
    &PREFIX
}

/// Builds a C example of libtx as a static program in `dir`, with what pkg-config finds under `prefix`.
pub fn compile_c_example(name: &str, prefix: &Path, dir: &Path) -> PathBuf {
    let mut pkg_config = PKG_CONFIG.command().unwrap();
    let folders = std::env::join_paths([&prefix.join("lib/pkgconfig"), prefix]).unwrap();
    pkg_config.env("PKG_CONFIG_LIBDIR", folders).args(["--cflags", "--libs", "libtx"]);
    let (source, program) = (xtask::workspace().join(format!("libtx/examples/{name}.c")), dir.join(name));
    let mut cc = CC.command().unwrap();
    cc.args(["-static", "-O2", "-Wall", "-Werror", "-o"]).arg(&program).arg(source);
    cc.args(pkg_config.read().unwrap().split_whitespace()).read().unwrap();
    program
}
