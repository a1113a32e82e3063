//! Builds the kernel, the guest's programs, and the launcher that holds them all.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use escrow_host::program::{AR, CC, Checked};

use crate::toolchain::{bare_metal_cargo, cargo};
use crate::{target_dir, workspace};

/// Naming the target keeps the flags below away from build scripts and macros.
const GUEST: &str = "x86_64-unknown-linux-gnu";
const GUEST_FLAGS: &str = "-Ctarget-feature=+crt-static\x1f-Crelocation-model=static";

/// The finished launcher.
pub fn escrow() -> Result<PathBuf> {
    let kernel = bare_metal(&["--package", "escrow-kernel"])?.join("escrow-kernel");
    let programs = static_linux("guest", &["--package", "escrow-userspace", "--bins"])?;
    cargo("build")
        .args(["--release", "--package", "escrow", "--features", "built-in"])
        .env("ESCROW_KERNEL", kernel)
        .envs([("ESCROW_INIT", programs.join("init")), ("ESCROW_TX", programs.join("tx"))])
        .run()?;
    Ok(target_dir().join("release/escrow"))
}

/// Builds the programs of `tests/guest` and the examples of libtx, and returns the folder that holds them.
pub fn guest_tests() -> Result<PathBuf> {
    static_linux(
        "guest-test",
        &["--package", "escrow-guest-tests", "--package", "libtx", "--bins", "--examples"],
    )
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

/// Builds `libtx.a`, and returns the folder that holds it and `tx.h`.
pub fn c_library() -> Result<PathBuf> {
    let (sources, dir) = (workspace().join("libtx/c"), target_dir().join("release/libtx"));
    fs::create_dir_all(&dir)?;
    fs::copy(sources.join("tx.h"), dir.join("tx.h"))?;
    let options = ["-std=c11", "-O2", "-fPIC", "-Wall", "-Wextra", "-Werror", "-c"];
    CC.command()?.current_dir(&dir).args(options).arg(sources.join("tx.c")).run()?;
    AR.command()?.current_dir(&dir).args(["rcs", "libtx.a", "tx.o"]).run()?;
    Ok(dir)
}
