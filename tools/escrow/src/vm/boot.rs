//! What QEMU loads: a kernel, its arguments, and an initrd with `init`, `tx` and the run's settings.
//!
//! They live in memory files, so even a killed launcher leaves nothing behind.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use escrow_abi::launch::{self, Kind, MODULES_DIR, SETTINGS_FILE, TX_FILE};
use nix::sys::memfd::{MFdFlags, memfd_create};
use object::elf::FileHeader64;
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian, U16, U64, pod};

use super::network::Network;
use super::{Job, Machine, Writes};

/// In an order in which each finds what it needs. One that is absent is taken to be built in.
const LINUX_MODULES: [&str; 7] = [
    "virtio/virtio_ring.ko",
    "virtio/virtio.ko",
    "virtio/virtio_pci_legacy_dev.ko",
    "virtio/virtio_pci_modern_dev.ko",
    "virtio/virtio_pci.ko",
    "block/virtio_blk.ko",
    "char/virtio_console.ko",
];
const LINUX_NETWORK_MODULES: [&str; 3] =
    ["../net/core/failover.ko", "net/net_failover.ko", "net/virtio_net.ko"];
/// It slows the boot, so it is loaded only if a kernel argument is for it, such as `loop.max_loop=0`.
const LINUX_LOOP_MODULE: &str = "block/loop.ko";
const LINUX_ARGS: &str = "console=ttyS0 quiet mitigations=off no_timer_check panic=-1";
/// While a PCI device is set up, QEMU 7.2 can lose another CPU's end of interrupt, and that CPU then gets no more.
/// So the others wait until `init` has loaded the drivers.
const LINUX_ON_ONE_CPU: &str = "maxcpus=1 noreplace-smp";
const DIRECTORY: u32 = 0o040755;
const FILE: u32 = 0o100755;

pub struct Boot {
    pub kernel: File,
    pub initrd: File,
    pub arguments: String,
}

impl Boot {
    /// `elf` is Escrow's kernel. `settings` are the frames that [`settings`] began.
    pub fn new(machine: &Machine, elf: &[u8], settings: &[u8]) -> Result<Self> {
        let mut initrd = Vec::new();
        append(&mut initrd, "init", FILE, machine.built_in.init);
        append(&mut initrd, TX_FILE, FILE, machine.built_in.tx);
        append(&mut initrd, SETTINGS_FILE, FILE, settings);
        let mut arguments = machine.kernel_args.clone();
        let kernel = match &machine.linux {
            None => memory_file(&without_sections(elf).context("the kernel is not an x86-64 ELF file")?)?,
            Some(package) => {
                arguments.insert(0, LINUX_ARGS.into());
                if machine.cpus > 1 {
                    arguments.insert(1, LINUX_ON_ONE_CPU.into());
                }
                open_linux(package, machine, &mut initrd).with_context(|| {
                    format!("{} is not an unpacked Linux kernel package", package.display())
                })?
            }
        };
        append(&mut initrd, "TRAILER!!!", 0, &[]);
        Ok(Self { kernel, initrd: memory_file(&initrd)?, arguments: arguments.join(" ") })
    }
}

pub fn share_tag(index: usize) -> String {
    format!("share{index}")
}

/// The frames that tell `init` what to mount and what to run.
pub fn settings(machine: &Machine, job: &Job) -> Vec<u8> {
    let mut frames = job_settings(job);
    let mut add = |kind, payload: &[u8]| launch::encode(kind, payload, &mut frames);
    if !machine.qemu_args.iter().any(|argument| argument == "-rtc") {
        add(Kind::Clock, &[]);
    }
    if machine.boots_system {
        add(Kind::Boot, &[]);
    }
    for disk in &machine.disks {
        let kind = if matches!(disk.writes, Writes::Refuse) { Kind::ReadOnlyDisk } else { Kind::Disk };
        add(kind, disk.target.as_os_str().as_bytes());
    }
    machine.nvdimms.iter().for_each(|nvdimm| add(Kind::Pmem, nvdimm.target.as_os_str().as_bytes()));
    for (index, share) in machine.shares.iter().enumerate() {
        let kind = if share.is_writable { Kind::WritableShare } else { Kind::Share };
        add(kind, &[share_tag(index).as_bytes(), b"\0", share.target.as_os_str().as_bytes()].concat());
    }
    machine.network.iter().flat_map(Network::settings).for_each(|(kind, text)| add(kind, text.as_bytes()));
    frames
}

pub fn job_settings(job: &Job) -> Vec<u8> {
    let mut frames = Vec::new();
    let mut add = |kind, payload: &[u8]| launch::encode(kind, payload, &mut frames);
    job.command.iter().for_each(|word| add(Kind::Argument, word.as_bytes()));
    job.variables.iter().for_each(|variable| add(Kind::Variable, variable.as_bytes()));
    job.user.iter().for_each(|user| add(Kind::User, user.as_bytes()));
    frames
}

/// Cuts an ELF file off after its last segment. Symbols and debug sections stay on the host.
fn without_sections(elf: &[u8]) -> Option<Vec<u8>> {
    let header = FileHeader64::<LittleEndian>::parse(elf).ok()?;
    let segments = header.program_headers(LittleEndian, elf).ok()?;
    let ends = segments.iter().map(|s| s.file_range(LittleEndian)).map(|(at, len)| at.saturating_add(len));
    let mut loaded = elf.get(..usize::try_from(ends.max()?).ok()?)?.to_vec();
    let (header, _) = pod::from_bytes_mut::<FileHeader64<LittleEndian>>(&mut loaded).ok()?;
    (header.e_shoff, header.e_shnum, header.e_shstrndx) = (U64::default(), U16::default(), U16::default());
    Some(loaded)
}

fn open_linux(package: &Path, machine: &Machine, initrd: &mut Vec<u8>) -> Result<File> {
    let versions = fs::read_dir(package.join("lib/modules"))?.map(|entry| Ok(entry?.path()));
    let versions: Vec<PathBuf> = versions.collect::<Result<_>>()?;
    ensure!(versions.len() == 1, "expected one version in lib/modules");
    append(initrd, MODULES_DIR, DIRECTORY, &[]);
    let network = LINUX_NETWORK_MODULES.iter().filter(|_| machine.network.is_some());
    let has_loop = machine.kernel_args.iter().any(|argument| argument.starts_with("loop."));
    let modules = LINUX_MODULES.iter().chain(network).chain(has_loop.then_some(&LINUX_LOOP_MODULE));
    for (index, module) in modules.enumerate() {
        let path = versions[0].join("kernel/drivers").join(module);
        if path.exists() {
            append(initrd, &format!("{MODULES_DIR}/{index:02}.ko"), FILE, &fs::read(path)?);
        }
    }
    let version = versions[0].file_name().unwrap_or_default().display();
    Ok(File::open(package.join(format!("boot/vmlinuz-{version}")))?)
}

/// Adds one member, owned by root, to a cpio archive in the "newc" format.
fn append(archive: &mut Vec<u8>, name: &str, mode: u32, data: &[u8]) {
    let (inode, links) = (archive.len() as u32 + 1, 1);
    archive.extend(b"070701");
    for field in [inode, mode, 0, 0, links, 0, data.len() as u32, 0, 0, 0, 0, name.len() as u32 + 1, 0] {
        archive.extend(format!("{field:08X}").bytes());
    }
    for part in [format!("{name}\0").as_bytes(), data] {
        archive.extend(part);
        archive.resize(archive.len().next_multiple_of(4), 0);
    }
}

fn memory_file(bytes: &[u8]) -> Result<File> {
    let mut file = File::from(memfd_create("escrow", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(bytes)?;
    Ok(file)
}
