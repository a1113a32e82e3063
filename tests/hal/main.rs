//! Boots the self-test kernel of the hardware layer and the drivers, with every device that it can test.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use escrow_host::program::{Checked, QEMU};
use escrow_tests::Run;

fn test_kernel() -> PathBuf {
    let selection = ["--package", "escrow-kernel", "--example", "selftest"];
    xtask::build::bare_metal(&selection).unwrap().join("examples/selftest")
}

#[test]
fn the_self_test_passes_on_one_cpu_and_on_two() {
    let (kernel, dir) = (test_kernel(), tempfile::tempdir().unwrap());
    let path = |name| dir.path().join(name);
    fs::write(path("initrd"), (0..20_000).map(|i| (i % 251) as u8).collect::<Vec<_>>()).unwrap();
    File::create(path("scratch")).unwrap().set_len(8 << 20).unwrap();
    File::create(path("read-only")).unwrap().set_len(1 << 20).unwrap();
    // QEMU opens it for both directions, so it reads back what it writes.
    Command::new("mkfifo").arg(path("echo")).run().unwrap();
    let machine =
        "-machine q35 -accel tcg -cpu max -m 256M -nodefaults -display none -no-reboot -serial stdio
        -device isa-debug-exit,iobase=0xf4,iosize=4 -device virtio-rng-pci -initrd initrd
        -drive if=virtio,format=raw,file=scratch -drive if=virtio,format=raw,file=read-only,read-only=on
        -chardev pipe,id=echo,path=echo -device virtio-serial-pci -device virtserialport,chardev=echo
        -virtfs local,path=.,security_model=none,mount_tag=first
        -virtfs local,path=.,security_model=none,mount_tag=second";

    for cpus in ["1", "2"] {
        let mut qemu = Command::new("timeout");
        qemu.current_dir(&dir).arg("300").arg(QEMU.find().unwrap()).args(machine.split_whitespace());
        qemu.args(["-smp", cpus, "-append", "initrd disks echo shares entropy", "-kernel"]).arg(&kernel);
        let log = String::from_utf8_lossy(&qemu.output().unwrap().stdout).into_owned();
        let passed = log.lines().find_map(|line| line.trim_end().strip_suffix(" passed, 0 failed"));
        assert!(passed.is_some_and(|count| count != "0"), "with {cpus} CPUs:\n{log}");
    }
}

#[test]
fn a_panic_exits_255_with_a_backtrace_of_function_names() {
    let output =
        Run::snapshot().option("--kernel", test_kernel()).option("--kernel-arg", "panic").command(["true"]);
    output.exits(255);
    for expected in ["KERNEL PANIC: ", "asked to panic", " selftest::", "selftest/main.rs:"] {
        assert!(output.stderr.contains(expected), "no `{expected}`\n{output}");
    }
}
