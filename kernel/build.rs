//! Links the bare-metal kernel, and the self-test kernel, with the hardware layer's linker script.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=hal/kernel.ld");
    if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "none") {
        let folder = env::var("CARGO_MANIFEST_DIR").expect("cargo names the package's folder");
        println!("cargo::rustc-link-arg=-T{folder}/hal/kernel.ld");
    }
}
