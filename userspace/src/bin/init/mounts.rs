//! The guest's file tree.
//!
//! On Escrow, building it writes nothing to a disk: a missing mount point is a phantom.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{PermissionsExt, chroot, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use escrow_abi::MS_PHANTOM_TARGET;
use escrow_abi::launch::{MODULES_DIR, TX_FILE};
use nix::errno::Errno;
use nix::kmod::{ModuleInitFlags, finit_module};
use nix::mount::{MsFlags, mount};

use crate::Kernel;
use crate::settings::Settings;

pub const TX_DIR: &str = "/run/escrow/bin";
/// Both `man` and bash-completion look beside each folder on `PATH`.
const TX_SHARE_DIR: &str = "/run/escrow/share";
const TX_COMPANIONS: [(&str, &str); 2] = [
    ("man/man1/tx.1", include_str!("../../../share/tx.1")),
    ("bash-completion/completions/tx", include_str!("../../../share/tx.bash")),
];
/// Where the root disk mounts in the initrd.
const NEW_ROOT: &str = "/disk";
const NONE: Option<&str> = None;

pub struct Mounts {
    pub kernel: Kernel,
    writable_disks: Vec<PathBuf>,
}

impl Mounts {
    /// Makes the virtio devices appear in the initrd's `/dev`.
    pub fn with_devices(kernel: Kernel) -> Result<Self> {
        if kernel == Kernel::Linux {
            load_modules().context("cannot load the Linux modules")?;
        }
        let mounts = Self { kernel, writable_disks: Vec::new() };
        mounts.mount_virtual("devtmpfs", "/dev")?;
        if kernel == Kernel::Linux {
            mounts.start_cpus().context("cannot start the other CPUs")?;
        }
        Ok(mounts)
    }

    /// The launcher boots Linux on one, until its devices are set up.
    fn start_cpus(&self) -> Result<()> {
        self.mount_virtual("sysfs", "/sys")?;
        let switches = (1..).map(|cpu| PathBuf::from(format!("/sys/devices/system/cpu/cpu{cpu}/online")));
        switches.take_while(|switch| switch.exists()).try_for_each(|switch| fs::write(switch, "1"))?;
        Ok(nix::mount::umount("/sys")?)
    }

    /// Makes the first disk the root, and mounts everything else inside it.
    pub fn enter_root(&mut self, settings: &Settings) -> Result<()> {
        let tx = fs::read(TX_FILE).context("cannot read tx in the initrd")?;
        let root = settings.disks.first().context("there is no root disk")?;
        fs::create_dir(NEW_ROOT).context("cannot make a mount point in the initrd")?;
        self.mount_disk(0, NEW_ROOT.as_ref(), root.read_only).context("the root disk")?;
        switch_root().context("cannot enter the root disk")?;
        self.writable_disks.push("/".into());

        self.mount_virtual("proc", "/proc")?;
        self.mount_virtual("sysfs", "/sys")?;
        self.populate_dev().context("cannot set up /dev")?;
        self.populate_run(&tx).context("cannot set up /run")?;
        for (index, disk) in settings.disks.iter().enumerate().skip(1) {
            self.mount_disk(index, &disk.target, disk.read_only)?;
            if !disk.read_only {
                self.writable_disks.push(disk.target.clone());
            }
        }
        for (index, target) in settings.pmems.iter().enumerate() {
            self.mount("pmemfs", format!("/dev/pmem{index}").as_ref(), target, MsFlags::empty())?;
        }
        for (tag, target) in &settings.shares {
            self.mount("9p", tag, target.as_ref(), MsFlags::MS_RDONLY)?;
        }
        for (tag, target) in &settings.writable_shares {
            self.mount("9p", tag, target.as_ref(), MsFlags::empty())?;
        }
        Ok(())
    }

    /// Leaves the disks with nothing to recover. Escrow does that itself when it powers off.
    pub fn close(self) -> Result<()> {
        if self.kernel == Kernel::Linux {
            for target in &self.writable_disks {
                mount(NONE, target, NONE, MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, NONE)
                    .with_context(|| format!("cannot close the disk at {}", target.display()))?;
            }
        }
        Ok(())
    }

    /// Shows the file `source` at `target`, which need not exist.
    pub fn bind_file(&self, source: &Path, target: &Path) -> Result<()> {
        let mut flags = MsFlags::MS_BIND;
        match self.kernel {
            Kernel::Escrow => flags |= MsFlags::from_bits_retain(MS_PHANTOM_TARGET),
            Kernel::Linux if !target.exists() => fs::write(target, "")?,
            Kernel::Linux => {}
        }
        Ok(mount(Some(source), target, NONE, flags, NONE)?)
    }

    fn populate_dev(&self) -> Result<()> {
        self.mount_virtual("devtmpfs", "/dev")?;
        symlink("/proc/self/fd", "/dev/fd")?;
        for (fd, name) in ["stdin", "stdout", "stderr"].into_iter().enumerate() {
            symlink(format!("/proc/self/fd/{fd}"), format!("/dev/{name}"))?;
        }
        self.mount_virtual("tmpfs", "/dev/shm")?;
        set_mode("/dev/shm", 0o1777)?;
        match self.mount_virtual("devpts", "/dev/pts") {
            // Without pseudo-terminals the command gets pipes.
            Err(error) if error.downcast_ref() == Some(&Errno::ENODEV) => Ok(()),
            outcome => outcome,
        }
    }

    fn populate_run(&self, tx: &[u8]) -> Result<()> {
        self.mount_virtual("tmpfs", "/run")?;
        set_mode("/run", 0o755)?;
        fs::create_dir("/run/lock")?;
        set_mode("/run/lock", 0o1777)?;
        fs::create_dir_all(TX_DIR)?;
        let path = format!("{TX_DIR}/tx");
        fs::write(&path, tx)?;
        for (name, text) in TX_COMPANIONS {
            let path = Path::new(TX_SHARE_DIR).join(name);
            fs::create_dir_all(path.parent().unwrap_or(&path)).and_then(|()| fs::write(&path, text))?;
        }
        set_mode(&path, 0o755)
    }

    fn mount_virtual(&self, fs_type: &str, target: &str) -> Result<()> {
        self.mount(fs_type, fs_type.as_ref(), target.as_ref(), MsFlags::empty())
    }

    fn mount_disk(&self, index: usize, target: &Path, read_only: bool) -> Result<()> {
        let device = format!("/dev/vd{}", char::from(b'a' + index as u8));
        let flags = if read_only { MsFlags::MS_RDONLY } else { MsFlags::empty() };
        self.mount("ext4", device.as_ref(), target, flags)
    }

    fn mount(&self, fs_type: &str, source: &OsStr, target: &Path, mut flags: MsFlags) -> Result<()> {
        let failed = || format!("cannot mount {} at {}", source.display(), target.display());
        let in_memory = target.parent().is_some_and(|dir| dir.starts_with("/run") || dir.starts_with("/dev"));
        if in_memory || self.kernel == Kernel::Linux {
            fs::create_dir_all(target).with_context(failed)?;
        } else {
            flags |= MsFlags::from_bits_retain(MS_PHANTOM_TARGET);
        }
        // So that a command which only reads writes nothing to the disks.
        mount(Some(source), target, Some(fs_type), flags | MsFlags::MS_NOATIME, NONE).with_context(failed)
    }
}

/// Covers the initrd with the disk, so that `/` of the namespace is `/` of every process.
fn switch_root() -> Result<()> {
    std::env::set_current_dir(NEW_ROOT)?;
    mount(Some("."), "/", NONE, MsFlags::MS_MOVE, NONE)?;
    Ok(chroot(".")?)
}

/// Has the host take all that was written to its folders.
pub fn sync_shares(settings: &Settings) -> Result<()> {
    for (_, target) in &settings.writable_shares {
        // One that cannot be opened has been unmounted.
        let Ok(dir) = File::open(target) else { continue };
        nix::unistd::syncfs(dir)
            .with_context(|| format!("cannot store the changes in {}", target.display()))?;
    }
    Ok(())
}

fn set_mode(path: &str, mode: u32) -> Result<()> {
    Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
}

fn load_modules() -> Result<()> {
    let entries = match fs::read_dir(MODULES_DIR) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries?,
    };
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        finit_module(File::open(&path)?, c"", ModuleInitFlags::empty())
            .with_context(|| path.display().to_string())?;
    }
    Ok(())
}
