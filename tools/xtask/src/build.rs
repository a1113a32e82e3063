//! Builds the kernel, the guest's programs, and the launcher that holds them all.

use std::path::{Path, PathBuf};

use anyhow::Result;
use escrow_host::program::Checked;

use crate::target_dir;
use crate::toolchain::{bare_metal_cargo, cargo};

/// Naming the target keeps the flags below away from build scripts and macros.
const GUEST: &str = "x86_64-unknown-linux-gnu";
const GUEST_FLAGS: &str = "-Ctarget-feature=+crt-static\x1f-Crelocation-model=static";

/// The finished launcher.
pub fn escrow() -> Result<PathBuf> {
    escrow_with(&bare_metal(&["--package", "escrow-kernel"])?.join("escrow-kernel"))
}

/// The launcher, holding the given kernel.
pub fn escrow_with(kernel: &Path) -> Result<PathBuf> {
    let programs = guest_programs("escrow-userspace")?;
    cargo("build")
        .args(["--release", "--package", "escrow", "--features", "built-in"])
        .env("ESCROW_KERNEL", kernel)
        .envs([("ESCROW_INIT", programs.join("init")), ("ESCROW_TX", programs.join("tx"))])
        .run()?;
    Ok(target_dir().join("release/escrow"))
}

/// Builds what `selection` names as a kernel, and returns the folder that holds it.
pub fn bare_metal(selection: &[&str]) -> Result<PathBuf> {
    let (mut cargo, dir) = bare_metal_cargo("build")?;
    cargo.args(["--profile", "kernel"]).args(selection).run()?;
    Ok(dir.join("kernel"))
}

/// Builds a package's programs as static Linux binaries, and returns the folder that holds them.
pub fn guest_programs(package: &str) -> Result<PathBuf> {
    cargo("build")
        .args(["--profile", "guest", "--target", GUEST, "--package", package, "--bins"])
        .env("CARGO_ENCODED_RUSTFLAGS", GUEST_FLAGS)
        .run()?;
    Ok(target_dir().join(GUEST).join("guest"))
}
