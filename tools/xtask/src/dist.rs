//! `cargo xtask dist`: one tree of files, packed as a tarball and as a Debian package. For those who boot
//! without the launcher, also the kernel, and a package with `tx` for the guest.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use escrow_host::program::{Checked, DPKG_DEB, GZIP, TAR};

use crate::{VERSION, build, workspace};

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/escrow"),
    ("zsh", "share/zsh/vendor-completions/_escrow"),
    ("fish", "share/fish/vendor_completions.d/escrow.fish"),
];

pub struct Dist {
    pub tarball: PathBuf,
    pub deb: PathBuf,
    pub kernel: PathBuf,
    pub guest_deb: PathBuf,
}

/// Packs the launcher `escrow`, the C library and the manuals into `dir`.
pub fn make(escrow: &Path, dir: &Path) -> Result<Dist> {
    let (scratch, name) = (tempfile::tempdir()?, format!("escrow-{VERSION}"));
    let root = scratch.path().join("root");
    stage(escrow, &root.join("usr"))?;
    fs::create_dir_all(dir)?;
    let dist = Dist {
        tarball: dir.join(format!("{name}-x86_64-linux.tar.gz")),
        deb: dir.join(format!("escrow_{VERSION}_amd64.deb")),
        kernel: dir.join(format!("escrow-kernel-{VERSION}")),
        guest_deb: dir.join(format!("escrow-guest_{VERSION}_amd64.deb")),
    };
    pack(&root, &control()?, &dist.deb)?;
    let ([(_, kernel), _, (_, tx)], guest) = (build::payload()?, scratch.path().join("guest"));
    copy(&kernel, &dist.kernel)?;
    stage_guest(&tx, &guest.join("usr"))?;
    pack(&guest, &guest_control(), &dist.guest_deb)?;
    fs::rename(root.join("usr"), scratch.path().join(&name))?;
    let mut tar = TAR.command()?;
    tar.args(["--owner=root:0", "--group=root:0", "--sort=name", "-czf"]).arg(&dist.tarball);
    tar.arg("-C").arg(scratch.path()).arg(name).run()?;
    Ok(dist)
}

fn pack(root: &Path, control: &str, deb: &Path) -> Result<()> {
    fs::write(with_folder(&root.join("DEBIAN/control"))?, control)?;
    // The user's umask must not reach the package.
    Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(root).run()?;
    DPKG_DEB.command()?.args(["--root-owner-group", "-Zgzip", "--build"]).arg(root).arg(deb).read().map(drop)
}

fn stage_guest(tx: &Path, prefix: &Path) -> Result<()> {
    let (share, page) = (workspace().join("userspace/share"), prefix.join("share/man/man1/tx.1"));
    copy(tx, &prefix.join("bin/tx"))?;
    copy(&share.join("tx.bash"), &prefix.join("share/bash-completion/completions/tx"))?;
    copy(&share.join("tx.1"), &page)?;
    GZIP.command()?.args(["-9", "--no-name"]).arg(page).run()
}

fn stage(escrow: &Path, prefix: &Path) -> Result<()> {
    copy(&build::c_library()?, prefix)?;
    copy(escrow, &prefix.join("bin/escrow"))?;
    for name in ["docs", "README.md", "LICENSE-APACHE", "LICENSE-MIT"] {
        copy(&workspace().join(name), &prefix.join("share/doc/escrow").join(name))?;
    }
    for (shell, path) in COMPLETIONS {
        fs::write(
            with_folder(&prefix.join(path))?,
            Command::new(escrow).args(["completions", shell]).read()?,
        )?;
    }
    let pages = prefix.join("share/man/man1");
    Command::new(escrow).arg("man-pages").arg(&pages).run()?;
    // The host has no `tx` of ours, so the page must not take that name.
    copy(&workspace().join("userspace/share/tx.1"), &pages.join("escrow-tx.1"))?;
    GZIP.command()?.args(["-9", "--no-name", "--recursive"]).arg(pages).run()
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        return fs::read_dir(from)?.try_for_each(|entry| {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(name))
        });
    }
    fs::copy(from, with_folder(to)?).map(drop).with_context(|| format!("cannot copy {}", from.display()))
}

fn with_folder(file: &Path) -> Result<&Path> {
    fs::create_dir_all(file.parent().unwrap_or(file))?;
    Ok(file)
}

/// The launcher is linked against this machine's C library, so it needs one at least as new.
fn control() -> Result<String> {
    let libc = Command::new("getconf").arg("GNU_LIBC_VERSION").read()?;
    let libc = libc.trim().trim_start_matches("glibc ");
    Ok(format!(
        "\
Package: escrow
Version: {VERSION}
Architecture: amd64
Maintainer: The Escrow developers
Section: devel
Priority: optional
Depends: libc6 (>= {libc}), libgcc-s1, qemu-system-x86, e2fsprogs
Recommends: mmdebstrap, debian-archive-keyring, fakeroot, uidmap
Description: run Linux programs on a kernel with system-call transactions
 Boots the Escrow kernel in QEMU on an ext4 image. There any command, such as
 dpkg, can run as one atomic transaction, and can be tried against power cuts.
"
    ))
}

fn guest_control() -> String {
    format!(
        "\
Package: escrow-guest
Version: {VERSION}
Architecture: amd64
Maintainer: The Escrow developers
Section: admin
Priority: optional
Description: run a command as one transaction, on the Escrow kernel
 The program tx, for a system that boots the Escrow kernel without its launcher.
"
    )
}
