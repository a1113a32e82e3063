//! The options that describe a guest, and the checks that come before it boots.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser};
use escrow_host::program::QEMU;
use escrow_host::qcow2;
use nix::unistd::{AccessFlags, access};
use tempfile::TempDir;

use super::network::NetworkArgs;
use super::values::{self, Mapping};
use crate::disk::Claim;
use crate::image::{self, Source};
use crate::vm::{Accelerator, Disk, Job, Machine, Share, Writes};
use crate::{BuiltIn, pmem};

const DEFAULT_SHARE: &str = "/run/share";
/// Each takes a slot on the PCI bus, and disks are named `vda` to `vdz`.
const MAX_DEVICES: usize = 24;

#[derive(clap::Args)]
pub struct GuestArgs {
    /// An ext2, ext3 or ext4 image, raw or qcow2, bare or partitioned. The first is /, the others mount at PATH [default: a cached Debian image]
    #[arg(long = "disk", value_name = "IMG[:PATH]", value_parser = OsStringValueParser::new().map(values::mapping))]
    disks: Vec<Mapping>,
    /// A file system on persistent memory, at PATH. A file that is missing, empty or all zeros is formatted
    #[arg(long = "pmem", value_name = "FILE:PATH", conflicts_with = "linux", value_parser = OsStringValueParser::new().map(values::mapping))]
    pmems: Vec<Mapping>,
    /// The size for a --pmem file that is missing or empty
    #[arg(long, value_name = "SIZE", default_value = "256M", requires = "pmems", value_parser = values::size)]
    pmem_size: u64,
    /// A host folder, read-only in the guest, at PATH or /run/share
    #[arg(long = "share", value_name = "DIR[:PATH]", value_parser = OsStringValueParser::new().map(values::mapping))]
    shares: Vec<Mapping>,
    /// A host folder that the guest can write, at PATH or /run/share. --snapshot does not protect it
    #[arg(long = "share-rw", value_name = "DIR[:PATH]", conflicts_with = "linux", value_parser = OsStringValueParser::new().map(values::mapping))]
    writable_shares: Vec<Mapping>,
    #[command(flatten)]
    network: NetworkArgs,
    /// The number of CPUs
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=64))]
    cpus: u32,
    /// Divide the CPUs and the memory evenly among this many NUMA nodes
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=16))]
    numa: u32,
    /// The guest's memory
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size)]
    memory: u64,
    /// Boot the root disk's own /sbin/init as process 1, wait until the system is up, and shut it down in order
    #[arg(long)]
    boot: bool,
    #[command(flatten)]
    job: JobArgs,
    /// How QEMU runs the guest
    #[arg(long, value_enum, default_value = "auto", env = "ESCROW_ACCEL")]
    accel: Accelerator,
    /// Count instructions in place of time
    #[arg(long)]
    icount: bool,
    /// Boot this build of the kernel, not the built-in one
    #[arg(long, value_name = "ELF")]
    kernel: Option<PathBuf>,
    /// Boot Linux for comparison, from an unpacked Debian cloud kernel package
    #[arg(long, value_name = "DIR", conflicts_with_all = ["kernel", "trace"])]
    linux: Option<PathBuf>,
    /// An argument for the kernel
    #[arg(long = "kernel-arg", value_name = "K=V")]
    kernel_args: Vec<String>,
    /// An argument for QEMU
    #[arg(long = "qemu-arg", value_name = "ARG", allow_hyphen_values = true)]
    qemu_args: Vec<OsString>,
    /// Show the kernel log on standard error
    #[arg(long, short)]
    verbose: bool,
    /// Show every system call on standard error
    #[arg(long)]
    trace: bool,
}

#[derive(clap::Args)]
pub struct JobArgs {
    /// Run the command as this user of the guest, not as root
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A variable for the command
    #[arg(long = "env", value_name = "K=V", value_parser = OsStringValueParser::new().try_map(values::variable))]
    variables: Vec<OsString>,
    /// Kill the command after this long, and exit 124
    #[arg(long, value_name = "SECONDS", value_parser = values::seconds)]
    timeout: Option<Duration>,
}

impl JobArgs {
    pub fn job(&self, command: Vec<OsString>) -> Job {
        let (variables, user) = (self.variables.clone(), self.user.clone());
        Job { command, variables, user, timeout: self.timeout, power_cut: None }
    }
}

/// A machine that is ready to boot, for as long as this value lives.
pub struct Guest {
    pub machine: Machine,
    _claims: Vec<Claim>,
    pmems: Vec<pmem::Attached>,
    _packed_shares: Option<TempDir>,
}

impl Guest {
    /// Has the host store what the guest left in persistent memory.
    pub fn close(self) -> Result<()> {
        self.pmems.iter().try_for_each(pmem::Attached::sync)
    }
}

impl GuestArgs {
    pub fn has_pmem(&self) -> bool {
        !self.pmems.is_empty()
    }

    pub fn job(&self, command: Vec<OsString>) -> Job {
        let job = self.job.job(command);
        Job { variables: [self.network.variables(), job.variables].concat(), ..job }
    }

    pub fn prepare(self, built_in: Option<BuiltIn>, writes: Writes) -> Result<Guest> {
        let built_in =
            built_in.context("this escrow has no kernel inside; build it with `cargo xtask build`")?;
        QEMU.find()?;
        let network = self.network.network()?;
        ensure!(
            self.disks.len() + self.pmems.len() + self.shares.len() + self.writable_shares.len()
                <= MAX_DEVICES,
            "at most {MAX_DEVICES} disks and shares fit"
        );
        let writable_shares = self.writable_shares.into_iter().map(|mapping| share(mapping, true));
        let shares = self.shares.into_iter().map(|mapping| share(mapping, false)).chain(writable_shares);
        let mut shares = shares.collect::<Result<Vec<_>>>()?;
        let mut disks = disks(self.disks, &writes)?;
        let pmems =
            self.pmems.into_iter().map(|mapping| with_target("pmem", mapping)).collect::<Result<Vec<_>>>()?;
        let targets = disks.iter().map(|d| &d.target).chain(shares.iter().map(|s| &s.target));
        let mut targets: Vec<_> = targets.chain(pmems.iter().map(|(_, target)| target)).collect();
        targets.sort();
        if let Some(pair) = targets.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!("two disks or shares would mount at {}; give each its own :PATH", pair[0].display());
        }

        let claim = |disk: &mut Disk| {
            let claim = Claim::new(&disk.image, matches!(writes, Writes::Keep))?;
            disk.is_qcow2 = qcow2::size(&disk.image)?.is_some();
            // Only QEMU can read qcow2, so there the kernel says what is wrong.
            if self.linux.is_none() && !disk.is_qcow2 {
                claim.inspect()?;
            }
            anyhow::Ok(claim)
        };
        let claims =
            disks.iter_mut().map(|disk| claim(disk).with_context(|| disk.image.display().to_string()));
        let claims = claims.collect::<Result<_>>()?;
        let packed_shares = self.linux.as_ref().map(|_| pack_shares(&mut shares, &mut disks)).transpose()?;

        anyhow::ensure!(self.numa <= self.cpus, "--numa {} needs at least as many --cpus", self.numa);
        let attach = |(file, target): (PathBuf, PathBuf)| {
            pmem::Attached::new(&file, target, self.pmem_size, matches!(writes, Writes::Keep))
                .with_context(|| file.display().to_string())
        };
        let pmems = pmems.into_iter().map(attach).collect::<Result<Vec<_>>>()?;
        let mut kernel_args = self.kernel_args;
        if self.trace {
            kernel_args.insert(0, "trace=1".into());
        }
        if self.verbose && self.linux.is_none() && !kernel_args.iter().any(|arg| arg.starts_with("log=")) {
            kernel_args.insert(0, "log=info".into());
        }
        let machine = Machine {
            built_in,
            kernel: self.kernel,
            linux: self.linux,
            disks,
            nvdimms: pmems.iter().map(|attached| attached.nvdimm.clone()).collect(),
            shares,
            network,
            cpus: self.cpus,
            nodes: self.numa,
            memory: self.memory,
            accelerator: self.accel,
            icount: self.icount,
            kernel_args,
            qemu_args: self.qemu_args,
            show_log: self.verbose || self.trace,
            has_window: false,
            boots_system: self.boot,
        };
        Ok(Guest { machine, _claims: claims, pmems, _packed_shares: packed_shares })
    }
}

fn share(mapping: Mapping, is_writable: bool) -> Result<Share> {
    std::fs::read_dir(&mapping.host).with_context(|| format!("cannot share {}", mapping.host.display()))?;
    if is_writable {
        access(&mapping.host, AccessFlags::W_OK)
            .with_context(|| format!("cannot write to {}", mapping.host.display()))?;
    }
    Ok(Share {
        is_writable,
        dir: mapping.host.canonicalize()?,
        target: mapping.guest.unwrap_or(DEFAULT_SHARE.into()),
    })
}

fn with_target(option: &str, Mapping { host, guest }: Mapping) -> Result<(PathBuf, PathBuf)> {
    let target =
        guest.with_context(|| format!("{0} needs a mount point: --{option} {0}:/PATH", host.display()))?;
    Ok((host, target))
}

fn disks(mut mappings: Vec<Mapping>, writes: &Writes) -> Result<Vec<Disk>> {
    if mappings.is_empty() {
        mappings.push(Mapping { host: image::default_image()?, guest: None });
    }
    let root = mappings[0].guest.get_or_insert("/".into());
    ensure!(root.parent().is_none(), "the first disk is the root, and cannot mount at {}", root.display());
    let disk = |mapping| {
        let (host, target) = with_target("disk", mapping)?;
        Ok(Disk { image: host, is_qcow2: false, target, writes: writes.clone() })
    };
    mappings.into_iter().map(disk).collect()
}

/// Debian's cloud kernel has no 9p, so there each share becomes a read-only disk.
fn pack_shares(shares: &mut Vec<Share>, disks: &mut Vec<Disk>) -> Result<TempDir> {
    let scratch = tempfile::tempdir()?;
    for (index, share) in shares.drain(..).enumerate() {
        let image = scratch.path().join(format!("{index}.img"));
        image::create(&image, Source::Tree(&share.dir), None)?;
        disks.push(Disk { image, is_qcow2: false, target: share.target, writes: Writes::Refuse });
    }
    Ok(scratch)
}
