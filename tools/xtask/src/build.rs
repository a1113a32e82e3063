//! Builds the kernel, the guest's programs, and the launcher that holds them all.

use std::path::PathBuf;

use anyhow::Result;
use escrow_host::program::Checked;

use crate::target_dir;
use crate::toolchain::{bare_metal_cargo, cargo};

/// Naming the target keeps the flags below away from build scripts and macros.
const GUEST: &str = "x86_64-unknown-linux-gnu";
const GUEST_FLAGS: &str = "-Ctarget-feature=+crt-static\x1f-Crelocation-model=static";

/// What goes inside the launcher, by the variables that its build script reads.
pub fn payload() -> Result<[(&'static str, PathBuf); 3]> {
    let kernel = kernel()?;
    let programs = static_linux("guest", &["--package", "escrow-userspace", "--bins"])?;
    Ok([
        ("ESCROW_KERNEL", kernel),
        ("ESCROW_INIT", programs.join("init")),
        ("ESCROW_TX", programs.join("tx")),
    ])
}

/// The kernel's ELF file, with its symbols.
pub fn kernel() -> Result<PathBuf> {
    Ok(bare_metal(&["--package", "escrow-kernel"])?.join("escrow-kernel"))
}

/// The kernel with debug assertions and the lock-order check, for `escrow run --kernel`.
pub fn debug_kernel() -> Result<PathBuf> {
    let (mut cargo, dir) = bare_metal_cargo("build")?;
    cargo.args(["--profile", "kernel-debug", "--package", "escrow-kernel"]).run()?;
    Ok(dir.join("kernel-debug/escrow-kernel"))
}

/// The finished launcher.
pub fn escrow() -> Result<PathBuf> {
    cargo("build").args(["--release", "--package", "escrow"]).envs(payload()?).run()?;
    Ok(target_dir().join("release/escrow"))
}

/// Builds the programs of `tests/guest` and the examples of libtx, and returns the folder that holds them.
pub fn guest_tests() -> Result<PathBuf> {
    static_linux(
        "guest-test",
        &["--package", "escrow-guest-tests", "--package", "libtx", "--bins", "--examples"],
    )
}

/// Builds one program of `tests/guest`.
pub fn guest_program(name: &str) -> Result<PathBuf> {
    Ok(static_linux("guest-test", &["--quiet", "--package", "escrow-guest-tests", "--bin", name])?.join(name))
}

/// Builds what `selection` names as a kernel, and returns the folder that holds it.
pub fn bare_metal(selection: &[&str]) -> Result<PathBuf> {
    let (mut cargo, dir) = bare_metal_cargo("build")?;
    cargo.args(["--profile", "kernel"]).args(selection).run()?;
    Ok(dir.join("kernel"))
}

/// Builds what `selection` names as static Linux binaries, and returns the folder that holds them.
fn static_linux(profile: &str, selection: &[&str]) -> Result<PathBuf> {
    let mut cargo = cargo("build");
    cargo.args(["--profile", profile, "--target", GUEST]).args(selection);
    cargo.env("CARGO_ENCODED_RUSTFLAGS", GUEST_FLAGS).run()?;
    Ok(target_dir().join(GUEST).join(profile))
}

/// Builds the C library, and returns a prefix with `include/tx.h`, `lib/libtx.a` and `lib/pkgconfig`.
pub fn c_library() -> Result<PathBuf> {
    let prefix = target_dir().join("release/libtx");
    escrow_host::libtx::write_prefix(&prefix).map(|()| prefix)
}
