//! Finds the kernel and the guest's programs that go inside the launcher.
//!
//! `cargo xtask build` names them in three variables. A release build without those, as by
//! `cargo install`, has xtask build them. Any other build, as for clippy or tests, goes without.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const VARIABLES: [&str; 3] = ["ESCROW_KERNEL", "ESCROW_INIT", "ESCROW_TX"];

fn main() {
    println!("cargo::rustc-check-cfg=cfg(built_in)");
    VARIABLES.iter().for_each(|name| println!("cargo::rerun-if-env-changed={name}"));
    if VARIABLES.iter().any(|name| env::var_os(name).is_none()) {
        if env::var("PROFILE").as_deref() != Ok("release") {
            return;
        }
        build_payload();
    }
    println!("cargo::rustc-cfg=built_in");
}

fn build_payload() {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    for source in [
        "block",
        "fs-9p",
        "fs-api",
        "fs-ext",
        "fs-pmem",
        "kernel",
        "libtx",
        "net",
        "sync",
        "txn",
        "userspace",
        "vfs",
        "Cargo.lock",
    ] {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    let mut xtask = Command::new(env::var_os("CARGO").expect("cargo runs this"));
    xtask.args(["run", "--locked", "--package", "xtask", "--", "payload"]).current_dir(workspace);
    // The outer build holds the lock on its own target folder, and its settings are for the launcher.
    xtask.env(
        "CARGO_TARGET_DIR",
        PathBuf::from(env::var_os("OUT_DIR").expect("cargo runs this")).join("payload"),
    );
    for name in ["CARGO_ENCODED_RUSTFLAGS", "RUSTC_WORKSPACE_WRAPPER", "CARGO_BUILD_BUILD_DIR"] {
        xtask.env_remove(name);
    }
    let output =
        xtask.env("XTASK_IN_BUILD_SCRIPT", "1").stderr(Stdio::inherit()).output().expect("cargo runs");
    assert!(output.status.success(), "cannot build the kernel and the guest's programs; the reason is above");
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .for_each(|setting| println!("cargo::rustc-env={setting}"));
}
