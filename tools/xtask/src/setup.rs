//! Installs what a fresh Debian or Ubuntu machine lacks, and says so. Elsewhere it names what is missing.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use escrow_host::program::{self, APT_GET, Checked, Program};

pub const DEBIAN_KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Everything that booting and judging a Debian guest takes.
pub fn guest_tools() -> Result<()> {
    let mut programs =
        vec![program::QEMU, program::E2FSCK, program::MMDEBSTRAP, program::CC, program::PKG_CONFIG];
    if !program::is_root() {
        // mmdebstrap works in a user namespace where it may, and otherwise with fakechroot.
        programs.extend([
            program::FAKEROOT,
            Program { name: "newuidmap", package: "uidmap" },
            Program { name: "fakechroot", package: "fakechroot" },
        ]);
    }
    let mut missing: Vec<_> = programs.iter().filter(|p| p.find().is_err()).map(|p| p.package).collect();
    if !Path::new(DEBIAN_KEYRING).exists() {
        missing.push("debian-archive-keyring");
    }
    install(&missing)
}

pub fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    let Ok(apt_get) = APT_GET.find() else {
        bail!("install your system's counterparts of these Debian packages, and try again: {names}");
    };
    // Cargo hides what a build script prints, so nobody would see this, or sudo's question.
    ensure!(
        std::env::var_os("XTASK_IN_BUILD_SCRIPT").is_none(),
        "as root, run `apt-get install {names}`, and try again"
    );
    eprintln!("xtask: installing with apt-get: {names}");
    let apt = |arguments: &[&str]| {
        let mut command = Command::new(if program::is_root() { "env" } else { "sudo" });
        command.arg("DEBIAN_FRONTEND=noninteractive").arg(&apt_get).arg("-qq").args(arguments);
        command.stdout(std::io::stderr()).run()
    };
    // One unreachable source fails the update, though the others may have all that we need.
    if let Err(error) = apt(&["update"]) {
        eprintln!("xtask: {error:#}; trying the package lists as they are");
    }
    apt(&[&["install", "--yes", "--no-install-recommends"], packages].concat())
        .with_context(|| format!("as root, run `apt-get install {names}`, and try again"))
}
