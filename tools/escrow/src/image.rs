//! Makes ext4 images, and checks images. A new one appears whole under its name or not at all, and never replaces a file.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use escrow_fs_ext::MountError;
use escrow_host::program::{Checked, FAKEROOT, MKE2FS, MMDEBSTRAP, Program, TAR, is_root};
use escrow_host::{debian, fsck, partition, qcow2};

use crate::disk::Claim;
use crate::pmem;

/// What a shell user and most maintainer scripts expect, beyond Debian's minimum.
const BASE_PACKAGES: &str = "adduser,passwd,procps";
const BLOCK_SIZE: u64 = 4096;
const MIN_DEFAULT_SIZE: u64 = 1 << 30;

pub enum Source<'a> {
    /// A Debian root with these further packages.
    Debian { suite: &'a str, packages: &'a [String] },
    /// A folder or a tar archive.
    Tree(&'a Path),
}

/// With no `size`, the tree fills at most half of the image.
pub fn create(image: &Path, source: Source, size: Option<u64>) -> Result<()> {
    ensure!(image.symlink_metadata().is_err(), "{} already exists", image.display());
    MKE2FS.find()?;
    let image = std::path::absolute(image)?;
    let unfinished = tempfile::Builder::new()
        .prefix(".escrow-image")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(image.parent().unwrap_or(&image))
        .with_context(|| format!("cannot create {}", image.display()))?;
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    match source {
        Source::Debian { suite, packages } => {
            let archive = scratch.path().join("debian.tar");
            bootstrap(suite, packages, &archive)?;
            pack_archive(&archive, scratch.path(), unfinished.path(), size)?;
        }
        Source::Tree(tree) if tree.is_dir() => pack(MKE2FS.command()?, tree, unfinished.path(), size)?,
        Source::Tree(archive) => {
            File::open(archive).with_context(|| format!("cannot open {}", archive.display()))?;
            pack_archive(&std::path::absolute(archive)?, scratch.path(), unfinished.path(), size)?;
        }
    }
    unfinished.persist_noclobber(&image).with_context(|| format!("cannot create {}", image.display()))?;
    Ok(())
}

/// The disk of a run that names none, built on first use.
pub fn default_image() -> Result<PathBuf> {
    let image = escrow_host::cache_dir()?.join("debian.img");
    if !image.exists() {
        eprintln!("escrow: building the default disk, {}", image.display());
        create(&image, Source::Debian { suite: debian::SUITE, packages: &[] }, None)?;
    }
    Ok(image)
}

/// What a sound image holds, or the damage. It never writes.
pub fn check(image: &Path) -> Result<Result<String, fsck::Damage>> {
    let claim = Claim::new(image, false)?;
    if let Some(finding) = pmem::check(image)? {
        return Ok(finding);
    }
    match if qcow2::size(image)?.is_some() { Ok(()) } else { claim.inspect_ext()? } {
        Err(MountError::NotExt) => bail!("not an image of ext2, ext3, ext4 or persistent memory"),
        Err(error @ (MountError::Damaged(_) | MountError::Truncated { .. })) => {
            return Ok(Err(error.to_string()));
        }
        // e2fsck knows features that Escrow lacks.
        _ => {}
    }
    let copy = tempfile::NamedTempFile::new()?;
    partition::extract_file_system(image, copy.path())?;
    let damage = fsck::replay_journal(copy.path())?.or(fsck::check(copy.path())?);
    Ok(damage.map_or(Ok("sound, by e2fsck".into()), |damage| Err(format!("damaged file system: {damage}"))))
}

fn bootstrap(suite: &str, packages: &[String], archive: &Path) -> Result<()> {
    let mut command = MMDEBSTRAP.command()?;
    command.args(["--variant=apt", "--architectures=amd64", "--include", BASE_PACKAGES]);
    command.args(packages.iter().map(|package| format!("--include={package}")));
    command.args(debian::host_transport_options()?.iter().map(|option| format!("--aptopt={option}")));
    // The host's proxy settings serve the build, and stay out of the image.
    command.arg(r#"--customize-hook=rm -f "$1/etc/apt/apt.conf.d/99mmdebstrap""#);
    // Otherwise it needs gpg to find out whether the host's apt trusts Debian.
    command.args(Path::new(debian::KEYRING).exists().then(|| format!("--keyring={}", debian::KEYRING)));
    command.arg(suite).arg(archive).args(debian::host_sources(suite)?);
    command.run().map_err(|error| debian::with_remedy(error, suite))
}

fn pack_archive(archive: &Path, scratch: &Path, image: &Path, size: Option<u64>) -> Result<()> {
    // Only root can give files away and make devices. For others, fakeroot remembers both.
    let owners = scratch.join("owners");
    fs::write(&owners, "")?;
    let as_root = |program: Program| -> Result<Command> {
        if is_root() {
            return program.command();
        }
        let mut command = FAKEROOT.command()?;
        command.arg("-i").arg(&owners).arg("-s").arg(&owners).arg("--").arg(program.find()?);
        Ok(command)
    };
    let tree = scratch.join("tree");
    fs::create_dir(&tree)?;
    let keep_all = ["--numeric-owner", "--same-permissions", "--xattrs", "--xattrs-include=*"];
    as_root(TAR)?.args(keep_all).arg("-C").arg(&tree).arg("-xf").arg(archive).read()?;
    pack(as_root(MKE2FS)?, &tree, image, size)
}

fn pack(mut mke2fs: Command, tree: &Path, image: &Path, size: Option<u64>) -> Result<()> {
    let size = match size {
        Some(size) => size,
        None => (2 * room_for(tree)?).next_multiple_of(MIN_DEFAULT_SIZE),
    };
    File::create(image)?.set_len(size)?;
    mke2fs.args(["-q", "-F", "-t", "ext4", "-d"]).arg(tree).arg(image).read()?;
    Ok(())
}

fn room_for(path: &Path) -> Result<u64> {
    let unreadable = || format!("cannot read {}", path.display());
    let metadata = path.symlink_metadata().with_context(unreadable)?;
    // A default file system has one inode for every four blocks.
    let mut room = metadata.len().next_multiple_of(BLOCK_SIZE).max(4 * BLOCK_SIZE);
    if metadata.is_dir() {
        for entry in fs::read_dir(path).with_context(unreadable)? {
            room += room_for(&entry?.path())?;
        }
    }
    Ok(room)
}
