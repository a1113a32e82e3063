//! The QEMU process: its command line, and its end.
//!
//! Its standard input and output are the guest's virtio console. Its standard error carries the
//! serial log beside QEMU's own messages.

use std::ffi::OsString;
use std::fs::File;
use std::io::{PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use anyhow::{Context, Result};
use escrow_host::program::{Checked, QEMU, qemu_option};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{getpid, getppid};

use super::boot::{Boot, share_tag};
use super::{Accelerator, Disk, Machine, Nvdimm, Writes};

/// The firmware spends time on each of these devices, and the guest uses none.
const MACHINE: &str = "q35,sata=off,smbus=off,usb=off,vmport=off,smm=off";

/// QEMU's ends of the three pipes.
pub struct Pipes {
    pub console_input: PipeReader,
    pub console_output: PipeWriter,
    pub log: PipeWriter,
}

/// Killed when dropped, and by the kernel if the thread that started it dies.
pub struct Qemu(Child);

impl Qemu {
    pub fn start(machine: &Machine, boot: &Boot, may_reboot: bool, pipes: Pipes) -> Result<Self> {
        let mut command = command_line(machine, boot)?;
        command.args((!may_reboot).then_some("-no-reboot"));
        command.stdin(pipes.console_input).stdout(pipes.console_output).stderr(pipes.log);
        // Ctrl-C is for the guest's command.
        command.process_group(0);
        let (launcher, inherited) = (getpid(), [boot.kernel.as_raw_fd(), boot.initrd.as_raw_fd()]);
        let prepare = move || {
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            if getppid() != launcher {
                return Err(std::io::ErrorKind::Interrupted.into());
            }
            for fd in inherited {
                // SAFETY: `boot` keeps both open until `spawn` returns.
                fcntl(unsafe { BorrowedFd::borrow_raw(fd) }, FcntlArg::F_SETFD(FdFlag::empty()))?;
            }
            Ok(())
        };
        // SAFETY: `prepare` only makes system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(prepare) };
        Ok(Self(command.spawn().context("cannot start QEMU")?))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn wait(mut self) -> Result<ExitStatus> {
        self.0.wait().context("cannot wait for QEMU")
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        // Both do nothing once it has been waited for.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn command_line(machine: &Machine, boot: &Boot) -> Result<Command> {
    let mut qemu = QEMU.command()?;
    qemu.args(["-machine", MACHINE, "-cpu", "max", "-nodefaults", "-no-user-config"]);
    qemu.args(["-display", &display(machine)?, "-smp", &format!("{0},sockets={0}", machine.cpus)]);
    if let Some(firmware) = quick_firmware().filter(|_| !machine.has_window) {
        qemu.arg("-bios").arg(firmware);
    }
    qemu.args(nodes(machine));
    qemu.args(memory(machine));
    qemu.args(match machine.accelerator {
        _ if machine.icount => &["-accel", "tcg", "-icount", "shift=0"][..],
        Accelerator::Kvm => &["-accel", "kvm"],
        Accelerator::Auto if kvm_works() => &["-accel", "kvm", "-accel", "tcg"],
        Accelerator::Auto | Accelerator::Tcg => &["-accel", "tcg"],
    });
    if qemu.get_args().any(|argument| argument == "kvm") {
        // The profiler's ticks arrive as NMIs, which are never acknowledged.
        qemu.args(["-global", "kvm-pit.lost_tick_policy=discard"]);
    }
    qemu.args(["-kernel", &format!("/proc/self/fd/{}", boot.kernel.as_raw_fd())]);
    qemu.args(["-initrd", &format!("/proc/self/fd/{}", boot.initrd.as_raw_fd())]);
    qemu.args(["-append", &boot.arguments, "-serial", "file:/proc/self/fd/2"]);
    qemu.args(["-device", "isa-debug-exit,iobase=0xf4,iosize=4"]);
    for (index, disk) in machine.disks.iter().enumerate() {
        qemu.arg("-drive").arg(drive(index, disk));
        // A full disk on the host must not pause the guest for ever.
        qemu.args(["-device", &format!("virtio-blk-pci,drive=disk{index},werror=report")]);
    }
    // With one port, Linux has `/dev/hvc0` as soon as its driver is loaded, and not after a handshake.
    let serial_bus = format!("virtio-serial-pci,max_ports={}", if machine.linux.is_some() { 1 } else { 2 });
    qemu.args(["-chardev", "stdio,id=launcher,signal=off", "-device", &serial_bus]);
    qemu.args(["-device", "virtconsole,chardev=launcher", "-device", "virtio-rng-pci"]);
    for (index, share) in machine.shares.iter().enumerate() {
        let tag = share_tag(index);
        let read_only = if share.is_writable { "off" } else { "on" };
        let options =
            format!("local,id={tag},security_model=none,readonly={read_only},multidevs=remap,path=");
        qemu.arg("-fsdev").arg(qemu_option(options, &share.dir));
        qemu.args(["-device", &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}")]);
    }
    if let Some(network) = &machine.network {
        qemu.args(network.qemu_arguments()?);
    }
    if machine.has_window {
        qemu.args(["-device", "VGA"]);
    }
    qemu.args(&machine.qemu_args);
    Ok(qemu)
}

/// qboot, if this QEMU has it. It starts sooner than the default, since it sets up no device, not even a screen.
fn quick_firmware() -> Option<PathBuf> {
    let qemu = QEMU.find().ok()?.canonicalize().ok()?;
    Some(qemu.parent()?.with_file_name("share/qemu/qboot.rom")).filter(|file| file.is_file())
}

/// The guest's stores to an NVDIMM go straight to the host's cache of its file, so they outlive QEMU.
fn memory(machine: &Machine) -> Vec<OsString> {
    let (mebibytes, slots) = (machine.memory >> 20, machine.nvdimms.len());
    if slots == 0 {
        return vec!["-m".into(), format!("{mebibytes}M").into()];
    }
    let most = mebibytes + machine.nvdimms.iter().map(|nvdimm| nvdimm.size.div_ceil(1 << 20)).sum::<u64>();
    let sizes = format!("{mebibytes}M,slots={slots},maxmem={most}M");
    let device = |(index, Nvdimm { image, size, .. }): (usize, &Nvdimm)| {
        let backend = format!("memory-backend-file,id=pmem{index},share=on,size={size},mem-path=");
        [
            "-object".into(),
            qemu_option(backend, image),
            "-device".into(),
            format!("nvdimm,memdev=pmem{index}").into(),
        ]
    };
    let devices = machine.nvdimms.iter().enumerate().flat_map(device);
    ["-machine", "nvdimm=on", "-m", &sizes].map(OsString::from).into_iter().chain(devices).collect()
}

fn nodes(machine: &Machine) -> Vec<String> {
    let share = |total: u64, node: u64| total * node / u64::from(machine.nodes);
    let describe = |node: u64| {
        let mebibytes = share(machine.memory >> 20, node + 1) - share(machine.memory >> 20, node);
        let [first, end] = [node, node + 1].map(|node| share(machine.cpus.into(), node));
        [
            "-object".into(),
            format!("memory-backend-ram,id=node{node},size={mebibytes}M"),
            "-numa".into(),
            format!("node,nodeid={node},cpus={first}-{},memdev=node{node}", end - 1),
        ]
    };
    (0..machine.nodes.into()).filter(|_| machine.nodes > 1).flat_map(describe).collect()
}

/// Left to choose, a QEMU that cannot show windows would serve the screen over VNC, to any user of the host.
fn display(machine: &Machine) -> Result<String> {
    if !machine.has_window || machine.qemu_args.iter().any(|argument| argument == "-display") {
        return Ok("none".into());
    }
    let kinds = QEMU.command()?.args(["-display", "help"]).read()?;
    let kind = kinds.lines().find(|kind| ["gtk", "sdl"].contains(kind));
    let kind = kind.context("--window needs a QEMU that can show windows; install qemu-system-gui")?;
    // Closing the window would cut the power.
    Ok(format!("{kind},window-close=off"))
}

/// Some cloud machines offer a `/dev/kvm` with no hardware behind it, which runs only guests made for it.
fn kvm_works() -> bool {
    let has_hardware = |info: String| info.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    File::options().read(true).write(true).open("/dev/kvm").is_ok()
        && std::fs::read_to_string("/proc/cpuinfo").is_ok_and(has_hardware)
}

fn drive(index: usize, disk: &Disk) -> OsString {
    let common = format!("if=none,id=disk{index},driver={}", if disk.is_qcow2 { "qcow2" } else { "raw" });
    let mode = match &disk.writes {
        Writes::Keep => "cache=writeback",
        Writes::Discard => "snapshot=on",
        Writes::Refuse => "read-only=on",
        Writes::KeepUnsynced => "cache=unsafe",
        Writes::Served(socket) => {
            return qemu_option(format!("{common},{}", escrow_host::nbd::DRIVE_OPTIONS), socket);
        }
    };
    // The launcher holds the locks.
    let driver = if disk.image.is_file() { "file" } else { "host_device" };
    qemu_option(format!("{common},{mode},file.driver={driver},file.locking=off,file.filename="), &disk.image)
}
