//! What the tests, the demo and the benchmarks run on. Each is made once, and kept in the user's cache.
//!
//! Packages come from the image's own Debian sources, so they fit it on any host.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use escrow_host::program::{APT_CACHE, APT_GET, Checked, DEBUGFS, DPKG_DEB, DPKG_SCANPACKAGES, Program};
use escrow_host::tree::Tree;
use escrow_host::{debian, fsck};

use crate::{cached, fingerprint};

/// With these, `dpkg -i` of openssh-client needs nothing else.
const SSH_DEPENDENCIES: &str = "libedit2,libfido2-1,libgssapi-krb5-2,libssl3";
const SERVER_PACKAGES: &str = "systemd-sysv,udev,dbus,libpam-systemd,cron,openssh-server,iproute2,\
    strace,gdb-minimal,bubblewrap,e2fsprogs";
const LINUX_PACKAGE: &str = "linux-image-cloud-amd64";

/// Later versions of openssh-client, and the line that ends each one's `postinst`.
const UPGRADES: [(&str, &str); 3] =
    [("upgrade", "exit 0"), ("failing-upgrade", "exit 1"), ("killed-upgrade", "kill -KILL $PPID")];

/// A command for the guest, whose image has no `mount`.
pub const TMPFS_OVER_VAR_TMP: &str =
    "perl -e '@names = qw(tmpfs /var/tmp tmpfs); syscall(165, @names, 0, 0) and die $!'";

/// Services with users of their own, alternatives, set-id programs, file capabilities, Python modules, triggers.
pub const POPULAR_PACKAGES: &str = "acl anacron at bash-completion bc busybox bzip2 ca-certificates cron \
    curl dbus ed file fontconfig gawk git htop install-info iputils-ping jq less logrotate lsof lua5.4 \
    make man-db memcached nano netcat-openbsd nginx-light openssh-server patch plocate psmisc python3 \
    python3-jinja2 python3-requests python3-yaml redis-server rsync rsyslog screen sqlite3 sudo tmux tree \
    unzip vim-tiny wget zstd";

/// The command that makes [`Fixtures::repository`], shared with a guest, apt's only source.
pub const USE_REPOSITORY: &str =
    "echo 'deb [trusted=yes] file:/run/share ./' >/etc/apt/sources.list; apt-get update";

pub struct Fixtures {
    pub escrow: PathBuf,
    /// A Debian root without openssh-client. Never written: work on a copy, or with `--snapshot`.
    pub image: PathBuf,
    /// Has Debian's `openssh-client.deb`, `hello.deb` and `nano.deb`, and a package for each of [`UPGRADES`].
    pub packages: PathBuf,
}

impl Fixtures {
    /// Does all set-up, and builds the launcher unless `ESCROW` names one.
    pub fn prepare() -> Result<Self> {
        crate::setup::guest_tools()?;
        let escrow = std::env::var_os("ESCROW").map_or_else(crate::build::escrow, |path| Ok(path.into()))?;
        let image = cached("debian.img", |image| {
            Command::new(&escrow).args(["image", "create", "--include", SSH_DEPENDENCIES]).arg(image).run()
        })?;
        let packages = cached("packages", |dir| make_packages(&image, dir))?;
        Ok(Self { escrow, image, packages })
    }

    /// Debian's Linux, unpacked, for `escrow run --linux`.
    pub fn linux(&self) -> Result<PathBuf> {
        cached("linux", |dir| {
            let apt = Apt::new(&self.image)?;
            let depends = apt.command(APT_CACHE)?.args(["depends", LINUX_PACKAGE]).read()?;
            let name = depends.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
            let package = dir.with_file_name("linux.deb");
            apt.download(name.context("Debian has no cloud kernel")?, &package)?;
            DPKG_DEB.command()?.arg("--extract").arg(package).arg(dir).run()
        })
    }

    /// A larger Debian root, with compilers, interpreters, `stress-ng`, `fio` and Postmark.
    pub fn workbench(&self) -> Result<PathBuf> {
        let packages = format!("{SSH_DEPENDENCIES},{},fio,postmark,stress-ng", crate::programs::PACKAGES);
        self.image_with("workbench", &packages)
    }

    /// A Debian root with `packages`, which are between commas.
    pub fn image_with(&self, name: &str, packages: &str) -> Result<PathBuf> {
        cached(&format!("{name}-{}.img", fingerprint(packages)), |image| {
            Command::new(&self.escrow).args(["image", "create", "--include", packages]).arg(image).run()
        })
    }

    /// A server of that Debian release, with systemd, sshd and the tools that look into a running system.
    pub fn systemd(&self, suite: &str) -> Result<PathBuf> {
        cached(&format!("{suite}-{}.img", fingerprint(SERVER_PACKAGES)), |image| {
            let create = ["image", "create", "--suite", suite, "--include", SERVER_PACKAGES];
            Command::new(&self.escrow).args(create).arg(image).run()
        })
    }

    /// An apt repository of [`POPULAR_PACKAGES`], and all that they need beyond the image.
    pub fn repository(&self) -> Result<PathBuf> {
        self.repository_of("repository", POPULAR_PACKAGES)
    }

    /// The same for `packages`, which are between spaces. It has that `name` in the cache.
    pub fn repository_of(&self, name: &str, packages: &str) -> Result<PathBuf> {
        cached(name, |dir| {
            crate::setup::require(&[DPKG_SCANPACKAGES])?;
            let apt = Apt::new(&self.image)?;
            fs::write(apt.0.path().join("status"), read_file(&self.image, "/var/lib/dpkg/status")?)?;
            fs::create_dir_all(dir.join("partial"))?;
            let mut download = apt.command(APT_GET)?;
            download.args(["-o", &format!("Dir::Cache::Archives={}", dir.display())]);
            download.args(["install", "--download-only", "--yes", "--no-install-recommends"]);
            download.args(packages.split(' ')).read()?;
            // apt would take the `%3a` in a file's name for an escape.
            for file in fs::read_dir(dir)?.collect::<Result<Vec<_>, _>>()? {
                fs::rename(file.path(), dir.join(file.file_name().to_string_lossy().replace('%', "_")))?;
            }
            Ok(fs::write(
                dir.join("Packages"),
                DPKG_SCANPACKAGES.command()?.current_dir(dir).arg(".").read()?,
            )?)
        })
    }

    /// Fetches one package of the image's release.
    pub fn download(&self, package: &str, to: &Path) -> Result<()> {
        Apt::new(&self.image)?.download(package, to)
    }

    /// `escrow SUBCOMMAND` on `disk`, with the packages at `/run/share`.
    pub fn escrow(&self, subcommand: &str, disk: &Path) -> Command {
        let mut command = Command::new(&self.escrow);
        command.arg(subcommand).arg("--disk").arg(disk).arg("--share").arg(&self.packages);
        command.stdin(std::process::Stdio::null());
        command
    }

    /// A copy of the image, at `path`.
    pub fn fresh_disk(&self, path: PathBuf) -> Result<PathBuf> {
        escrow_host::sparse::copy(&self.image, &path).map(|()| path)
    }
}

pub fn require_clean(disk: &Path) -> Result<()> {
    match fsck::check(disk)? {
        Some(damage) => bail!("e2fsck finds damage: {damage}"),
        None => Ok(()),
    }
}

/// Fails unless `disk` has every file, and the free blocks and inodes, of the `image` that it is a copy of.
pub fn require_no_trace(image: &Path, disk: &Path) -> Result<()> {
    let traces = Tree::read(image)?.changes(&Tree::read(disk)?);
    ensure!(traces.is_empty(), "the rollback left: {}", traces.join(", "));
    let (before, after) = (fsck::free_counts(image)?, fsck::free_counts(disk)?);
    ensure!(before == after, "the rollback turned {before:?} into {after:?}");
    Ok(())
}

fn read_file(image: &Path, path: &str) -> Result<String> {
    DEBUGFS.command()?.args(["-R", &format!("cat {path}")]).arg(image).read()
}

fn make_packages(image: &Path, dir: &Path) -> Result<()> {
    fs::create_dir(dir)?;
    let apt = Apt::new(image)?;
    for name in ["openssh-client", "hello", "nano"] {
        apt.download(name, &dir.join(format!("{name}.deb")))?;
    }
    for (name, last_line) in UPGRADES {
        let tree = dir.with_file_name(name);
        DPKG_DEB.command()?.arg("--raw-extract").arg(dir.join("openssh-client.deb")).arg(&tree).run()?;
        edit(&tree.join("DEBIAN/control"), |text| text.replacen("\nVersion: 1:", "\nVersion: 2:", 1))?;
        edit(&tree.join("DEBIAN/postinst"), |text| {
            format!("{}\n{last_line}\n", text.trim_end().trim_end_matches("exit 0"))
        })?;
        fs::write(tree.join("usr/share/doc/openssh-client/upgraded"), name)?;
        let options = ["--root-owner-group", "-Zgzip", "--build"];
        DPKG_DEB.command()?.args(options).arg(tree).arg(dir.join(format!("{name}.deb"))).read()?;
    }
    Ok(())
}

fn edit(file: &Path, change: impl FnOnce(&str) -> String) -> Result<()> {
    Ok(fs::write(file, change(&fs::read_to_string(file)?))?)
}

/// The host's apt, with its proxy settings, but with an image's sources and with lists of its own.
struct Apt(tempfile::TempDir);

impl Apt {
    fn new(image: &Path) -> Result<Self> {
        let apt = Self(tempfile::tempdir()?);
        let dir = apt.0.path();
        fs::write(dir.join("sources.list"), read_file(image, "/etc/apt/sources.list")?)?;
        fs::write(dir.join("status"), "")?;
        for folder in ["lists/partial", "empty", "keys"] {
            fs::create_dir_all(dir.join(folder))?;
        }
        fs::copy(debian::KEYRING, dir.join("keys/debian.gpg"))?;
        apt.command(APT_GET)?
            .arg("update")
            .read()
            .map_err(|error| debian::with_remedy(error, debian::SUITE))?;
        Ok(apt)
    }

    fn command(&self, program: Program) -> Result<Command> {
        let mut command = program.command()?;
        for (option, path) in [
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "empty"),
            ("Etc::PreferencesParts", "empty"),
            ("Etc::TrustedParts", "keys"),
            ("State::Lists", "lists"),
            ("State::Status", "status"),
            ("Cache", ""),
        ] {
            command.args(["-o", &format!("Dir::{option}={}", self.0.path().join(path).display())]);
        }
        command.args(["-o", "APT::Architecture=amd64", "-o", "APT::Architectures=amd64"]);
        Ok(command)
    }

    fn download(&self, package: &str, to: &Path) -> Result<()> {
        let dir = tempfile::tempdir_in(self.0.path())?;
        self.command(APT_GET)?.current_dir(&dir).args(["download", package]).read()?;
        let file = fs::read_dir(&dir)?.next().with_context(|| format!("apt-get fetched no {package}"))??;
        fs::copy(file.path(), to)?;
        Ok(())
    }
}
