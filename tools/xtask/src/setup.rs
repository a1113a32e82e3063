//! Installs what a fresh Debian or Ubuntu machine lacks, and says so. Elsewhere it names what is missing.
//!
//! It never removes a package.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use escrow_host::debian;
use escrow_host::program::{self, APT_GET, Checked, DPKG_DEB, Program, QEMU};

/// Starts an unpacked QEMU with its own libraries, modules and firmware.
const QEMU_WRAPPER: &str = r#"#!/bin/sh
usr=${0%/*}/..
export LD_LIBRARY_PATH="$usr/lib/x86_64-linux-gnu:$usr/../lib/x86_64-linux-gnu${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
export QEMU_MODULE_DIR="$usr/lib/x86_64-linux-gnu/qemu"
exec "$usr/bin/qemu-system-x86_64" -L "$usr/share/qemu" -L "$usr/share/seabios" -L "$usr/lib/ipxe/qemu" \
    -L /usr/share/seabios -L /usr/lib/ipxe/qemu "$@"
"#;

/// Everything that booting and judging a Debian guest takes.
pub fn guest_tools() -> Result<()> {
    let mut programs = vec![
        program::QEMU,
        program::E2FSCK,
        program::MMDEBSTRAP,
        program::GPG,
        program::CC,
        program::PKG_CONFIG,
    ];
    if !program::is_root() {
        // mmdebstrap works in a user namespace where it may, and otherwise with fakechroot.
        programs.extend([
            program::FAKEROOT,
            Program { name: "newuidmap", package: "uidmap" },
            Program { name: "fakechroot", package: "fakechroot" },
        ]);
    }
    let mut missing: Vec<_> = programs.iter().filter(|p| p.find().is_err()).map(|p| p.package).collect();
    if !Path::new(debian::KEYRING).exists() {
        missing.push("debian-archive-keyring");
    }
    install(&missing)
}

/// Installs those that are missing.
pub fn require(programs: &[Program]) -> Result<()> {
    install(&Vec::from_iter(programs.iter().filter(|it| it.find().is_err()).map(|it| it.package)))
}

pub fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    let Ok(apt_get) = APT_GET.find() else {
        bail!("install your system's counterparts of these Debian packages, and try again: {names}");
    };
    // Cargo hides what a build script prints, so nobody would see this, or sudo's question.
    ensure!(
        std::env::var_os("XTASK_IN_BUILD_SCRIPT").is_none(),
        "as root, run `apt-get install {names}`, and try again"
    );
    eprintln!("xtask: installing with apt-get: {names}");
    let apt = |arguments: &[&str]| {
        let mut command = Command::new(if program::is_root() { "env" } else { "sudo" });
        command.arg("DEBIAN_FRONTEND=noninteractive").arg(&apt_get).arg("-qq").args(arguments);
        command.stdout(std::io::stderr()).run()
    };
    // One unreachable source fails the update, though the others may have all that we need.
    if let Err(error) = apt(&["update"]) {
        eprintln!("xtask: {error:#}; trying the package lists as they are");
    }
    let mut packages = packages.to_vec();
    if packages.contains(&QEMU.package) {
        let (apt, root) = (|| APT_GET.command(), program::unpacked_root()?);
        if unpack_qemu_if_it_would_remove(apt, &root)? {
            packages.retain(|&package| package != QEMU.package);
        }
    }
    if packages.is_empty() {
        return Ok(());
    }
    apt(&[&["install", "--yes", "--no-remove", "--no-install-recommends"], &packages[..]].concat())
        .with_context(|| format!("as root, run `apt-get install {}`, and try again", packages.join(" ")))
}

/// Says whether it did. Debian's QEMU breaks the `qemu-utils` of its backports, for one.
fn unpack_qemu_if_it_would_remove(apt: impl Fn() -> Result<Command>, root: &Path) -> Result<bool> {
    let install = ["install", "--yes", "--no-install-recommends", QEMU.package];
    let plan = apt()?.arg("--simulate").args(install).read()?;
    let removed: Vec<_> =
        plan.lines().filter_map(|line| line.strip_prefix("Remv ")?.split(' ').next()).collect();
    if removed.is_empty() {
        return Ok(false);
    }
    eprintln!(
        "xtask: apt would remove {} for QEMU, so that is unpacked in {}",
        removed.join(", "),
        root.display()
    );
    let cache = root.parent().unwrap_or(root);
    let scratch = fs::create_dir_all(cache).and_then(|()| tempfile::tempdir_in(cache))?;
    let (archives, tree) = (scratch.path().join("archives"), scratch.path().join("tree"));
    fs::create_dir_all(archives.join("partial"))?;
    let mut download = apt()?;
    download.args([
        "-o",
        "Debug::NoLocking=1",
        "-o",
        &format!("Dir::Cache::Archives={}", archives.display()),
    ]);
    download.arg("--download-only").args(install).read()?;
    for entry in fs::read_dir(archives)? {
        let package = entry?.path();
        if package.extension().is_some_and(|extension| extension == "deb") {
            DPKG_DEB.command()?.arg("--extract").arg(package).arg(&tree).run()?;
        }
    }
    let wrapper = tree.join(program::WRAPPERS).join(QEMU.name);
    fs::create_dir_all(tree.join(program::WRAPPERS))?;
    fs::write(&wrapper, QEMU_WRAPPER)?;
    fs::set_permissions(&wrapper, Permissions::from_mode(0o755))?;
    fs::rename(tree, root).with_context(|| format!("cannot make {}", root.display()))?;
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With an apt of its own, whose one source is a folder. It only simulates and downloads.
    #[test]
    fn a_qemu_that_breaks_an_installed_package_is_unpacked() {
        let dir = tempfile::tempdir().unwrap();
        let script = r#"mkdir -p deb/DEBIAN deb/usr/bin lists/partial; chmod -R 755 deb
            fields='Version: 1\nArchitecture: all\nMaintainer: m\nDescription: d\n'
            printf "Package: qemu-system-x86\nConflicts: qemu-utils\n$fields" | tee deb/DEBIAN/control >Packages
            printf '#!/bin/sh\necho unpacked' >deb/usr/bin/qemu-system-x86_64; chmod +x deb/usr/bin/*
            dpkg-deb --build deb q.deb
            printf "Filename: ./q.deb\nSize: $(wc -c <q.deb)\nSHA256: $(sha256sum <q.deb | cut -c-64)\n" >>Packages
            printf "Package: qemu-utils\nStatus: install ok installed\n$fields" >with; : >without
            echo "deb [trusted=yes] copy:$PWD ./" >sources.list
            echo "Dir::Etc \"$PWD\"; Dir::State \"$PWD\"; Dir::Cache \"$PWD\"; Dir::Log \"$PWD\";" >apt.conf"#;
        Command::new("sh").current_dir(&dir).args(["-ec", script]).read().unwrap();
        let apt = |status: &str| {
            let mut apt = APT_GET.command()?;
            apt.env("APT_CONFIG", dir.path().join("apt.conf"));
            apt.args(["-o", &format!("Dir::State::Status={}", dir.path().join(status).display())]);
            Ok(apt)
        };
        apt("without").unwrap().arg("update").read().unwrap();
        let root = dir.path().join("unpacked");
        assert!(!unpack_qemu_if_it_would_remove(|| apt("without"), &root).unwrap() && !root.exists());
        assert!(unpack_qemu_if_it_would_remove(|| apt("with"), &root).unwrap());
        let wrapper = root.join(program::WRAPPERS).join(QEMU.name);
        assert_eq!(Command::new("sh").arg(wrapper).read().unwrap(), "unpacked\n");
    }
}
