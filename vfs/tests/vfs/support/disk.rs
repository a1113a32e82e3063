//! An image file as a block device, and e2fsprogs as its judge.

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use escrow_fs_api::{BlockDevice, Result, Transfer};

use super::Errno;
use super::scratch::Scratch;

pub struct Disk {
    image: Scratch,
    /// After this many more transfers and flushes, writing fails.
    pub writes_left: AtomicU64,
    pub fails_reads: AtomicBool,
}

impl Disk {
    fn blank() -> Self {
        Self {
            image: Scratch::new(),
            writes_left: AtomicU64::new(u64::MAX),
            fails_reads: AtomicBool::new(false),
        }
    }

    pub fn format(options: &str, bytes: u64) -> Arc<Self> {
        let disk = Self::blank();
        disk.image.file.set_len(bytes).unwrap();
        let arguments: Vec<_> = ["-q", "-F"].into_iter().chain(options.split_whitespace()).collect();
        let (succeeded, output) = disk.run("mke2fs", &arguments);
        assert!(succeeded, "{output}");
        Arc::new(disk)
    }

    pub fn ext4() -> Arc<Self> {
        Self::format("-t ext4 -b 4096", 32 << 20)
    }

    /// The disk as a power cut at this moment would leave it.
    pub fn copy(&self) -> Arc<Self> {
        let copy = Self::blank();
        std::fs::copy(self.image.path(), copy.image.path()).unwrap();
        Arc::new(copy)
    }

    pub fn bytes(&self) -> Vec<u8> {
        std::fs::read(self.image.path()).unwrap()
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> (bool, String) {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let output = Command::new(program).env("PATH", path).args(arguments).arg(self.image.path()).output();
        let output =
            output.unwrap_or_else(|error| panic!("cannot run {program} ({error}); install e2fsprogs"));
        (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        let (succeeded, output) = self.run("e2fsck", &["-fn"]);
        assert!(succeeded && !output.contains("Fix? no"), "e2fsck complains:\n{output}");
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.image.file.metadata().unwrap().len()
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        if self.fails_reads.load(SeqCst) {
            return Err(Errno::EIO);
        }
        for Transfer { disk_offset, page, range } in transfers {
            let mut bytes = vec![0; range.len()];
            self.image.file.read_exact_at(&mut bytes, *disk_offset).unwrap();
            page.write(range.start, &bytes);
        }
        Ok(())
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        for Transfer { disk_offset, page, range } in transfers {
            self.flush()?;
            let mut bytes = vec![0; range.len()];
            page.read(range.start, &mut bytes);
            self.image.file.write_all_at(&bytes, *disk_offset).unwrap();
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.writes_left
            .fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
            .map(drop)
            .or(Err(Errno::EIO))
    }
}
