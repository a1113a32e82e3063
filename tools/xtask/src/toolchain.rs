//! Finds a Rust toolchain for the bare-metal target.
//!
//! rustup's is tried first. Where it cannot download the target, Debian's `rustc-web` serves, with a
//! sysroot built once from Debian's copy of the library's source.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use escrow_host::program::Checked;

use crate::{cached, setup, target_dir, workspace};

pub const BARE_METAL: &str = "x86_64-unknown-none";
const KERNEL_FLAGS: [&str; 2] = ["-Crelocation-model=static", "-Cforce-frame-pointers=yes"];
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CARGO: &str = "/usr/bin/cargo";
const DEBIAN_PACKAGES: [&str; 4] = ["rustc-web", "rust-web-src", "cargo-web", "rust-web-clippy"];

/// The user's own cargo, in the workspace.
pub fn cargo(subcommand: &str) -> Command {
    let mut cargo = in_workspace("cargo");
    cargo.arg(subcommand);
    cargo
}

/// A cargo command for [`BARE_METAL`], and the folder for that target's profiles.
pub fn bare_metal_cargo(subcommand: &str) -> Result<(Command, PathBuf)> {
    let mut flags = KERNEL_FLAGS.map(String::from).to_vec();
    // With a folder of its own, the other compiler does not make the host's crates stale.
    let build_dir = target_dir().join("bare-metal");
    let mut command = if rustup_has_target()? {
        cargo(subcommand)
    } else {
        let sysroot = debian_sysroot().with_context(|| format!("run `rustup target add {BARE_METAL}`"))?;
        flags.extend([
            format!("--sysroot={}", sysroot.display()),
            format!("-Clinker={}", linker()?.display()),
        ]);
        // `cargo clippy` would find rustup's clippy first.
        let mut command =
            in_workspace(if subcommand == "clippy" { "/usr/bin/cargo-clippy" } else { DEBIAN_CARGO });
        command
            .env("RUSTC", DEBIAN_RUSTC)
            .env("CARGO", DEBIAN_CARGO)
            .env_remove("LD_LIBRARY_PATH")
            .arg(subcommand);
        command.env_remove("RUSTUP_HOME").env_remove("RUSTUP_TOOLCHAIN");
        command
    };
    command.args(["--target", BARE_METAL]).env("CARGO_TARGET_DIR", &build_dir);
    command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok((command, build_dir.join(BARE_METAL)))
}

/// Drops what an outer `cargo run` or `cargo test` says about its own package, since build scripts
/// that watch those variables would run again.
fn in_workspace(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name
            .to_str()
            .is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
        {
            command.env_remove(name);
        }
    }
    command.current_dir(workspace()).env("CARGO_TARGET_DIR", target_dir());
    command
}

fn rustc_path(rustc: &str, arguments: &[&str]) -> Result<PathBuf> {
    Ok(Command::new(rustc).args(arguments).read()?.trim().into())
}

fn rustup_has_target() -> Result<bool> {
    if rustc_path("rustc", &["--print", "target-libdir", "--target", BARE_METAL])?.exists() {
        return Ok(true);
    }
    if has_debian_toolchain() {
        return Ok(false);
    }
    eprintln!("xtask: installing with rustup: {BARE_METAL}");
    let mut rustup = Command::new("rustup");
    Ok(rustup.args(["target", "add", BARE_METAL]).env("RUSTUP_MAX_RETRIES", "0").read().is_ok())
}

fn has_debian_toolchain() -> bool {
    DEBIAN_PACKAGES.iter().all(|package| Path::new("/usr/share/doc").join(package).exists())
}

fn debian_sysroot() -> Result<PathBuf> {
    if !has_debian_toolchain() {
        eprintln!("xtask: rustup cannot add {BARE_METAL}, so Debian's Rust will build the kernel");
        setup::install(&DEBIAN_PACKAGES)?;
    }
    let version = Command::new(DEBIAN_RUSTC).arg("--version").read()?;
    let version = version.split(' ').nth(1).context("rustc gave no version")?;
    cached(&format!("sysroot-{version}"), build_sysroot)
}

fn build_sysroot(sysroot: &Path) -> Result<()> {
    let empty = sysroot.with_file_name("empty");
    fs::create_dir_all(empty.join("src"))?;
    fs::write(empty.join("Cargo.toml"), "[package]\nname = \"empty\"\nedition = \"2024\"\n[workspace]\n")?;
    fs::write(empty.join("src/lib.rs"), "#![no_std]\n")?;
    in_workspace(DEBIAN_CARGO)
        .current_dir(&empty)
        .args(["build", "--release", "--target", BARE_METAL])
        .args(["-Zbuild-std=core,alloc", "-Zbuild-std-features=compiler-builtins-mem"])
        .envs([("RUSTC", DEBIAN_RUSTC), ("RUSTC_BOOTSTRAP", "1"), ("CARGO_TARGET_DIR", "target")])
        // Frame pointers let a backtrace pass through the panic machinery.
        .env("CARGO_ENCODED_RUSTFLAGS", "-Cembed-bitcode=yes\x1f-Cforce-frame-pointers=yes")
        .run()?;

    let libraries = sysroot.join("lib/rustlib").join(BARE_METAL).join("lib");
    fs::create_dir_all(&libraries)?;
    for entry in fs::read_dir(empty.join("target").join(BARE_METAL).join("release/deps"))? {
        let name = entry.as_ref().map(|entry| entry.file_name()).unwrap_or_default();
        if ["libcore-", "liballoc-", "libcompiler_builtins-"]
            .iter()
            .any(|p| name.to_string_lossy().starts_with(p))
        {
            fs::copy(entry?.path(), libraries.join(name))?;
        }
    }
    Ok(())
}

/// Debian's rustc has no `rust-lld`, so rustup's serves.
fn linker() -> Result<PathBuf> {
    let linker = rustc_path("rustc", &["--print", "target-libdir"])?.with_file_name("bin").join("rust-lld");
    linker.exists().then_some(linker).context("there is no rust-lld; install Rust with rustup")
}
