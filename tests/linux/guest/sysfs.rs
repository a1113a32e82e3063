//! `/sys`, uevents and the kernel's log.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use escrow_guest_tests::kernel_files::*;
use escrow_guest_tests::mounts::mount;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sockets, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_device_is_found_by_its_class_and_by_its_number,
    a_mount_shows_the_interfaces_of_its_mounter,
    util_linux_describes_the_machine,
    a_write_to_uevent_reaches_the_kernels_group,
    only_root_passes_uevents_on_and_they_say_who_did,
    the_log_gives_each_reader_whole_records,
    a_reader_that_falls_behind_is_told_once,
    syslog_reads_and_clears,
    users_read_the_log_only_if_allowed,
];

const NOBODY: u32 = 65534;
const UDEV_UEVENTS: u32 = 2;

fn a_device_is_found_by_its_class_and_by_its_number() {
    for (name, class, kind) in [("null", "mem", "char"), ("ptmx", "tty", "char"), ("vda", "block", "block")] {
        let node = fs::metadata(format!("/dev/{name}")).unwrap().rdev();
        let (number, path) =
            (format!("{}:{}", major(node), minor(node)), format!("/sys/class/{class}/{name}"));
        assert_eq!(get(&format!("{path}/dev")), number);
        assert!(get(&format!("{path}/uevent")).lines().any(|line| line == format!("DEVNAME={name}")));
        let real = |path: String| fs::canonicalize(path).unwrap();
        assert_eq!(real(format!("{path}/subsystem")), Path::new("/sys/class").join(class));
        assert!(real(path.clone()).starts_with("/sys/devices"));
        assert_eq!(real(format!("/sys/dev/{kind}/{number}")), real(path));
    }
    let size = File::open("/dev/vda").unwrap().seek(SeekFrom::End(0)).unwrap();
    assert_eq!(get("/sys/block/vda/size"), (size / 512).to_string());
    assert_eq!(set("/sys/block/vda/size", "1"), Err(Errno::EACCES));
    assert_eq!(["ifindex", "mtu"].map(|name| get(&format!("/sys/class/net/lo/{name}"))), ["1", "65536"]);
}

fn a_mount_shows_the_interfaces_of_its_mounter() {
    let outside = uevent_socket(KERNEL_UEVENTS);
    sys!(SYS_unshare, CLONE_NEWNS | CLONE_NEWNET);
    fs::create_dir("sys").unwrap();
    mount("sysfs", "sys", "sysfs", 0, "").unwrap();
    assert_eq!(["/sys", "sys"].map(|top| get(&format!("{top}/class/net/lo/flags"))), ["0x9", "0x8"]);
    let inside = uevent_socket(KERNEL_UEVENTS);
    set("sys/class/net/lo/uevent", "change").unwrap();
    assert_eq!(uevents(inside), ["change@/devices/virtual/net/lo"]);
    assert_eq!(uevents(outside), [""; 0]);
}

fn util_linux_describes_the_machine() {
    let run =
        |script| String::from_utf8(Command::new("sh").args(["-c", script]).output().unwrap().stdout).unwrap();
    let cpus: String =
        (0..std::thread::available_parallelism().unwrap().get()).map(|cpu| format!("{cpu},0\n")).collect();
    assert_eq!(run("lscpu -p=cpu,node | grep -v '^#'"), cpus);
    assert_eq!(run("lsblk -nro name,type,mountpoint /dev/vda"), "vda disk /\n");
    assert_eq!(run("echo '<7>for dmesg' >/dev/kmsg; dmesg -t -f user | tail -1"), "for dmesg\n");
}

fn a_write_to_uevent_reaches_the_kernels_group() {
    const UUID: &str = "01234567-89ab-cdef-0123-456789abcdef";
    let [listener, other] = [KERNEL_UEVENTS, UDEV_UEVENTS].map(uevent_socket);
    for wrong in ["vanish", "change 0123", &format!("change {UUID} A")] {
        assert_eq!(set(NULL_UEVENT, wrong), Err(Errno::EINVAL), "{wrong}");
    }
    set(NULL_UEVENT, &format!("change {UUID} A=1\n")).unwrap();
    let (path, sequence) = ("/devices/virtual/mem/null", get("/sys/kernel/uevent_seqnum"));
    let expected = format!(
        "change@{path} ACTION=change DEVPATH={path} SUBSYSTEM=mem SYNTH_UUID={UUID} SYNTH_ARG_A=1 MAJOR=1 MINOR=3 \
         DEVNAME=null DEVMODE=0666 SEQNUM={sequence} "
    );
    assert_eq!(sockets::receive(listener, 4096), Ok(expected.replace(' ', "\0")));
    assert_eq!([uevents(listener), uevents(other)], [[""; 0]; 2]);
}

fn only_root_passes_uevents_on_and_they_say_who_did() {
    let [listener, sender] = [UDEV_UEVENTS; 2].map(uevent_socket);
    sys!(SYS_setsockopt, listener, SOL_SOCKET, SO_PASSCRED, &[1], 4);
    let (mut address, mut len) = ([0u32; 3], 12);
    sys!(SYS_getsockname, listener, &raw mut address, &raw mut len);
    let send = |(port, groups): (u32, u32)| {
        try_sys!(SYS_sendto, sender, c"news", 4, 0, &[AF_NETLINK as u32, port, groups], 12)
    };
    for to in [(0, UDEV_UEVENTS), (address[1], 0)] {
        let user = fork(|| {
            sys!(SYS_setresuid, NOBODY, NOBODY, NOBODY);
            assert_eq!(send(to), Err(Errno::EPERM));
        });
        user.succeeds();
        assert_eq!(send(to), Ok(4));
        let (len, credentials, _) = sockets::receive_control(listener, 4).unwrap();
        assert_eq!((len, credentials), (4, vec![std::process::id() as i32, 0, 0]));
    }
    assert_eq!([uevents(listener), uevents(sender)], [[""; 0]; 2]);
}

fn the_log_gives_each_reader_whole_records() {
    let [first, second] = [(); 2].map(|()| follow_log());
    assert_eq!(sockets::readiness(first.as_raw_fd()) & POLLIN, 0);
    // No program can pass for the kernel.
    for line in ["<7>one\n", "<31>two\\\x01\n"] {
        set("/dev/kmsg", line).unwrap();
    }
    assert_eq!(sockets::readiness(first.as_raw_fd()) & POLLIN, POLLIN);
    let expected = [(15, "one".to_string()), (31, r"two\x5c\x01".into())];
    assert_eq!([logged(&first), logged(&second)], [expected.clone(), expected]);
    assert_eq!(try_sys!(SYS_lseek, &first, 1, SEEK_SET), Err(Errno::ESPIPE));
    assert_eq!(set("/dev/kmsg", &"long".repeat(300)), Err(Errno::EINVAL));
    sys!(SYS_lseek, &first, 0, SEEK_SET);
    assert_eq!(try_sys!(SYS_read, &first, [0u8; 4].as_mut_ptr(), 4), Err(Errno::EINVAL));
    assert!(logged(&first).contains(&(15, "one".into())));
}

fn a_reader_that_falls_behind_is_told_once() {
    let (log, line) = (follow_log(), format!("<7>{}\n", "x".repeat(900)));
    // Linux limits the rate of each open file.
    for _ in 0..sys!(SYS_syslog, 10, 0, 0) / 800 {
        File::create("/dev/kmsg").unwrap().write_all(line.as_bytes()).unwrap();
    }
    let read = || try_sys!(SYS_read, &log, [0u8; 2048].as_mut_ptr(), 2048);
    assert_eq!(read(), Err(Errno::EPIPE));
    assert!(read().is_ok());
}

fn syslog(action: i32, room: usize) -> Result<String, Errno> {
    let mut bytes = vec![0u8; room];
    let len = try_sys!(SYS_syslog, action, bytes.as_mut_ptr(), room)?;
    Ok(String::from_utf8_lossy(&bytes[..len]).into())
}

fn syslog_reads_and_clears() {
    let [read, read_all, read_clear, clear, unread] = [2, 3, 4, 5, 9];
    while sys!(SYS_syslog, unread, 0, 0) != 0 {
        syslog(read, 1 << 20).unwrap();
    }
    sys!(SYS_syslog, clear, 0, 0);
    set("/dev/kmsg", "<7>older\n").and(set("/dev/kmsg", "<7>newer\n")).unwrap();
    let both = syslog(read_all, 4096).unwrap();
    assert!(both.starts_with("<15>[") && both.contains("] older\n") && both.ends_with("] newer\n"), "{both}");
    assert_eq!(syslog(read_all, both.len() - 1).unwrap(), both[both.len() / 2..]);
    assert_eq!([syslog(read_clear, 4096).unwrap(), syslog(read_all, 4096).unwrap()], [&both, ""]);
    assert_eq!(sys!(SYS_syslog, unread, 0, 0), both.len());
    assert_eq!(syslog(read, 3).unwrap() + &syslog(read, 4096).unwrap(), both);
}

fn users_read_the_log_only_if_allowed() {
    for (value, expected) in [("1", Err(Errno::EPERM)), ("0", Ok(()))] {
        let _set = tune("kernel.dmesg_restrict", value);
        let user = fork(|| {
            sys!(SYS_setresuid, NOBODY, NOBODY, NOBODY);
            assert_eq!(
                [syslog(3, 64).map(drop), try_sys!(SYS_open, c"/dev/kmsg", O_RDONLY).map(drop)],
                [expected; 2]
            );
            assert_eq!(try_sys!(SYS_syslog, 5, 0, 0), Err(Errno::EPERM));
        });
        user.succeeds();
    }
}
