//! Builds the C library, from sources that are inside the executable.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::program::{AR, CC, Checked};

const HEADER: &str = include_str!("../../../libtx/c/tx.h");
const SOURCE: &str = include_str!("../../../libtx/c/tx.c");
const DESCRIPTION: &str = include_str!("../../../libtx/c/libtx.pc.in");

/// Puts `tx.h`, `libtx.a` and `libtx.pc` side by side.
pub fn write_folder(dir: &Path) -> Result<()> {
    write(dir, [".", ".", "."], ".")
}

/// Puts them in `include`, `lib` and `lib/pkgconfig`.
pub fn write_prefix(prefix: &Path) -> Result<()> {
    write(prefix, ["include", "lib", "lib/pkgconfig"], "../..")
}

/// `back` leads from the folder of `libtx.pc` to `prefix`, so the whole can be moved.
fn write(prefix: &Path, [include, lib, pkgconfig]: [&str; 3], back: &str) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    fs::write(scratch.path().join("tx.h"), HEADER)?;
    fs::write(scratch.path().join("tx.c"), SOURCE)?;
    let options = ["-std=c11", "-O2", "-fPIC", "-Wall", "-Wextra", "-Werror", "-c", "tx.c"];
    CC.command()?.current_dir(&scratch).args(options).read()?;
    AR.command()?.current_dir(&scratch).args(["rcs", "libtx.a", "tx.o"]).read()?;
    let fields =
        [("@VERSION@", env!("CARGO_PKG_VERSION")), ("@BACK@", back), ("@INCLUDE@", include), ("@LIB@", lib)];
    let description =
        fields.iter().fold(DESCRIPTION.to_string(), |text, (name, value)| text.replace(name, value));
    for (dir, name, bytes) in [
        (include, "tx.h", HEADER.as_bytes()),
        (lib, "libtx.a", &fs::read(scratch.path().join("libtx.a"))?),
        (pkgconfig, "libtx.pc", description.as_bytes()),
    ] {
        let dir: std::path::PathBuf = prefix.join(dir).components().collect();
        fs::create_dir_all(&dir)
            .and_then(|()| fs::write(dir.join(name), bytes))
            .with_context(|| format!("cannot write {name} in {}", dir.display()))?;
    }
    Ok(())
}
