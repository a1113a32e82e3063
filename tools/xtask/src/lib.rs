//! Set-up and builds, for `cargo xtask` and for the whole-system tests.

#![forbid(unsafe_code)]

pub mod build;
pub mod cachelines;
pub mod dist;
pub mod fixtures;
pub mod mirror;
pub mod pressure;
pub mod programs;
pub mod relay;
pub mod setup;
pub mod toolchain;

use std::fs::{self, File};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The variable that holds options of `escrow run`, each with its value, for every guest of the tests.
pub const TEST_OPTIONS: &str = "ESCROW_TEST_OPTIONS";
/// The variable that names the Debian release for `tests/systemd`.
pub const TEST_SUITE: &str = "ESCROW_TEST_SUITE";

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("xtask is two folders down")
}

pub fn target_dir() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Those of `all` that have one of the `names`, or all if there are none.
pub fn choose<'a, T>(all: &'a [T], name_of: fn(&T) -> &str, names: &[String]) -> Result<Vec<&'a T>> {
    let known: Vec<_> = all.iter().map(name_of).collect();
    for name in names {
        ensure!(known.contains(&name.as_str()), "`{name}` is not one of: {}", known.join(", "));
    }
    Ok(all.iter().filter(|it| names.is_empty() || names.iter().any(|name| name == name_of(it))).collect())
}

/// A part for a name in the cache, which changes with what the entry is made from.
pub fn fingerprint(recipe: impl Hash) -> String {
    format!("{:x}", BuildHasherDefault::<DefaultHasher>::default().hash_one(recipe))
}

/// The file or folder `name` in the user's cache. If it is missing, `make` builds it at the path that
/// it is given, in an empty scratch folder. It then appears whole, and only one process builds it.
pub fn cached(name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = escrow_host::cache_dir()?.join("xtask");
    fs::create_dir_all(&cache)?;
    let path = cache.join(name);
    let lock = File::create(cache.join(format!(".{name}.lock")))?;
    lock.lock()?;
    if !path.exists() {
        eprintln!("xtask: making {}", path.display());
        let scratch = tempfile::tempdir_in(&cache)?;
        let unfinished = scratch.path().join(name);
        make(&unfinished).with_context(|| format!("cannot make {name}"))?;
        fs::rename(unfinished, &path)?;
    }
    Ok(path)
}
