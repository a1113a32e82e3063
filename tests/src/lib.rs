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

mod disk;
mod run;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub use disk::{Disk, State};
pub use run::{Output, Run, Running};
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

/// Builds a C file of the workspace as the static program `binary`, with `tx.h` and `libtx.a`.
pub fn compile_c(source: &str, binary: &Path) {
    use escrow_host::program::{CC, Checked};

    static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| xtask::build::c_library().unwrap());
    let mut cc = CC.command().unwrap();
    cc.args(["-static", "-O2", "-Wall", "-Werror"]).arg(xtask::workspace().join(source));
    cc.arg("-I").arg(&*LIBRARY).arg(LIBRARY.join("libtx.a")).arg("-o").arg(binary).read().unwrap();
}
