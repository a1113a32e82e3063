//! Sysctls, the kernel's log and uevents.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

use libc::*;

use crate::sys::{Errno, errno_of};
use crate::{sockets, sys};

pub const KERNEL_UEVENTS: u32 = 1;
pub const NULL_UEVENT: &str = "/sys/class/mem/null/uevent";

/// Without the end of its last line.
#[track_caller]
pub fn get(path: &str) -> String {
    fs::read_to_string(path).expect(path).trim_end().into()
}

pub fn set(path: &str, value: &str) -> Result<(), Errno> {
    fs::write(path, value).map_err(errno_of)
}

/// Puts a sysctl back as it was, since all the tests share one boot.
pub struct Restore(String, String);

impl Drop for Restore {
    fn drop(&mut self) {
        set(&self.0, &self.1).unwrap();
    }
}

/// `name` is as `sysctl` takes it.
#[track_caller]
pub fn tune(name: &str, value: &str) -> Restore {
    let path = format!("/proc/sys/{}", name.replace('.', "/"));
    let old = get(&path);
    set(&path, value).expect(name);
    Restore(path, old)
}

/// `/dev/kmsg`, from now on. It never waits.
pub fn follow_log() -> File {
    let mut log = File::options().read(true).custom_flags(O_NONBLOCK).open("/dev/kmsg").unwrap();
    log.seek(SeekFrom::End(0)).unwrap();
    log
}

/// The priority and text of each record that programs have written since the last time.
pub fn logged(mut log: &File) -> Vec<(u32, String)> {
    let (mut bytes, mut records) = ([0; 8192], Vec::new());
    while let Ok(len) = log.read(&mut bytes) {
        let (fields, text) = str::from_utf8(&bytes[..len]).unwrap().split_once(';').unwrap();
        records.push((fields.split(',').next().unwrap().parse().unwrap(), text.trim_end().into()));
    }
    records.retain(|&(priority, _)| priority >= LOG_USER as u32);
    records
}

pub fn uevent_socket(groups: u32) -> i32 {
    let socket = sys!(SYS_socket, AF_NETLINK, SOCK_RAW, NETLINK_KOBJECT_UEVENT);
    sys!(SYS_bind, socket, &[AF_NETLINK as u32, 0, groups], 12);
    socket as i32
}

/// The first string of each that waits.
pub fn uevents(socket: i32) -> Vec<String> {
    let all = std::iter::from_fn(|| sockets::receive(socket, 8192).ok());
    all.map(|event| event.split('\0').next().unwrap().into()).collect()
}
