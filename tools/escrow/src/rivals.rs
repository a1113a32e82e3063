//! Who else may be using an image, though `flock` does not show them: a mount on the host, or another QEMU.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// The bytes on which QEMU takes shared locks, to say what it does to an image and what it forbids.
const READS: i64 = 100;
const WRITES: i64 = 101;
const FORBIDS_WRITES: i64 = 201;
/// Runs that only read, and udev, hold a device for a moment.
const EXCLUSIVE_TRIES: u32 = 10;

/// Takes the locks that our QEMU would. That one takes none, since on NFS they collide with our own `flock`.
pub fn exclude_qemu(image: &File, writable: bool) -> Result<()> {
    let byte =
        |kind: i32, at| libc::flock { l_type: kind as i16, l_whence: 0, l_start: at, l_len: 1, l_pid: 0 };
    for at in [READS, FORBIDS_WRITES].into_iter().chain(writable.then_some(WRITES)) {
        // It fails where there are no such locks, or where one already covers the whole file.
        let _ = fcntl(image, FcntlArg::F_OFD_SETLK(&byte(libc::F_RDLCK, at)));
    }
    for at in [WRITES].into_iter().chain(writable.then_some(FORBIDS_WRITES)) {
        let mut found = byte(libc::F_WRLCK, at);
        let is_locked =
            fcntl(image, FcntlArg::F_OFD_GETLK(&mut found)).is_ok() && found.l_type != libc::F_UNLCK as i16;
        ensure!(!is_locked || found.l_start < READS, "the disk is in use by another program, such as QEMU");
    }
    Ok(())
}

/// It fails while the device, or a partition of it, is mounted.
pub fn open_exclusively(device: &Path) -> Result<File> {
    for _ in 0..EXCLUSIVE_TRIES {
        match File::options().read(true).custom_flags(libc::O_EXCL).open(device) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                std::thread::sleep(Duration::from_millis(10))
            }
            outcome => return outcome.context("cannot open the disk"),
        }
    }
    bail!("the disk is in use on the host; unmount it first")
}

pub fn require_no_loop_device(image: &File, writable: bool) -> Result<()> {
    match loop_device(Path::new("/sys/block"), image, writable) {
        Some(name) => bail!("the disk is in use on the host, as /dev/{name}; unmount and detach it first"),
        None => Ok(()),
    }
}

/// The name of one that `image` is behind, unless both sides only read.
fn loop_device(block_devices: &Path, image: &File, writable: bool) -> Option<String> {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    let ours = identity(image.metadata().ok()?);
    let is_rival = |device: &Path| {
        let name = fs::read(device.join("loop/backing_file")).ok()?;
        let behind = fs::metadata(OsStr::from_bytes(name.strip_suffix(b"\n")?)).ok()?;
        Some(identity(behind) == ours && (writable || fs::read(device.join("ro")).ok()? != b"1\n"))
    };
    let rival =
        fs::read_dir(block_devices).ok()?.flatten().find(|device| is_rival(&device.path()) == Some(true))?;
    Some(rival.file_name().to_string_lossy().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_device_is_found_under_any_name_of_its_file() {
        let dir = tempfile::tempdir().unwrap();
        let [image, link, other, device] =
            ["image", "link", "other", "loop7"].map(|name| dir.path().join(name));
        let (opened, other) = (File::create(&image).unwrap(), File::create(other).unwrap());
        fs::hard_link(image, &link).unwrap();
        fs::create_dir_all(device.join("loop")).unwrap();
        fs::write(device.join("loop/backing_file"), format!("{}\n", link.display())).unwrap();
        for (read_only, writable, is_refused) in
            [("0\n", false, true), ("1\n", true, true), ("1\n", false, false)]
        {
            fs::write(device.join("ro"), read_only).unwrap();
            assert_eq!(loop_device(dir.path(), &opened, writable).as_deref(), is_refused.then_some("loop7"));
            assert_eq!(loop_device(dir.path(), &other, writable), None);
        }
    }
}
