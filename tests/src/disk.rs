//! A scratch disk, and what e2fsprogs says about it from outside the kernel.

use std::fs;
use std::path::{Path, PathBuf};

use escrow_host::fsck::{self, FreeCounts};
use escrow_host::partition;
use escrow_host::program::{Checked, DEBUGFS, E2IMAGE, MKE2FS};
use escrow_host::tree::Tree;
use tempfile::TempDir;

use crate::{Run, fixtures};

pub struct Disk {
    dir: TempDir,
    path: PathBuf,
}

pub struct State {
    pub tree: Tree,
    pub free: FreeCounts,
}

impl Disk {
    /// A fresh copy of the Debian image.
    pub fn debian() -> Self {
        Self::copy_of(&fixtures().image)
    }

    pub fn copy_of(image: &Path) -> Self {
        let disk = Self::unmade();
        escrow_host::sparse::copy(image, &disk.path).unwrap();
        disk
    }

    /// An empty file system, such as `Disk::empty("-t ext4 -b 1024", "16M")`.
    pub fn empty(mke2fs_options: &str, size: &str) -> Self {
        let disk = Self::unmade();
        let mut mke2fs = MKE2FS.command().unwrap();
        mke2fs.args(mke2fs_options.split_whitespace()).arg(&disk.path).arg(size).read().unwrap();
        disk
    }

    /// The same file system in a qcow2 image, which e2fsprogs writes.
    pub fn into_qcow2(self) -> Self {
        let disk = Self::unmade();
        E2IMAGE.command().unwrap().arg("-Qa").arg(&self.path).arg(&disk.path).read().unwrap();
        disk
    }

    /// The same file system as the one partition of an MBR, at an offset that is not aligned to a page.
    pub fn into_partition(self) -> Self {
        Self::partitioned(&[fs::read(&self.path).unwrap()])
    }

    /// An MBR with up to four partitions, which hold these bytes.
    pub fn partitioned(contents: &[Vec<u8>]) -> Self {
        const FIRST_SECTOR: usize = 63;
        let (disk, mut image) = (Self::unmade(), vec![0; FIRST_SECTOR * 512]);
        for (index, bytes) in contents.iter().enumerate() {
            let entry =
                [0, 0x83, image.len() / 512, bytes.len() / 512].map(|field| (field as u32).to_le_bytes());
            image[446 + 16 * index..][..16].copy_from_slice(entry.as_flattened());
            image.extend(bytes);
        }
        image[510..512].copy_from_slice(&[0x55, 0xaa]);
        fs::write(&disk.path, image).unwrap();
        disk
    }

    /// A raw copy of the bare file system, which e2fsprogs can judge.
    pub fn unpacked(&self) -> Self {
        let disk = Self::unmade();
        partition::extract_file_system(&self.path, &disk.path).unwrap();
        disk
    }

    /// The name has the characters that QEMU's options treat specially.
    fn unmade() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { path: dir.path().join("a disk,1:2.img"), dir }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The value of `--disk` that mounts it at `target`.
    pub fn at(&self, target: &str) -> String {
        format!("{}:{target}", self.path.display())
    }

    /// `escrow run` with this as the root.
    pub fn run(&self) -> Run {
        Run::new("run", &self.path)
    }

    /// `escrow crash-test` with this as the root. It prints its seed.
    pub fn crash_test(&self, cuts: u32) -> Run {
        Run::new("crash-test", &self.path)
            .option("--cuts", cuts.to_string())
            .option("--keep", self.dir.path())
    }

    /// The images that a crash test has kept.
    pub fn kept_images(&self) -> Vec<PathBuf> {
        let files = self.dir.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        files.filter(|file| *file != self.path).collect()
    }

    /// The answer to a request, which may write.
    pub fn debugfs(&self, request: &str) -> String {
        DEBUGFS.command().unwrap().args(["-w", "-R", request]).arg(&self.path).read().unwrap()
    }

    /// The answer to a request that only reads, with no replay of the journal.
    pub fn debugfs_as_it_lies(&self, request: &str) -> String {
        DEBUGFS.command().unwrap().args(["-c", "-R", request]).arg(&self.path).read().unwrap()
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(fsck::check(&self.path).unwrap(), None, "e2fsck finds damage");
    }

    /// Also asserts that the disk is clean.
    #[track_caller]
    pub fn state(&self) -> State {
        self.assert_clean();
        State { tree: Tree::read(&self.path).unwrap(), free: fsck::free_counts(&self.path).unwrap() }
    }

    /// `A path`, `D path` or `M path` for each change.
    #[track_caller]
    pub fn changes_since(&self, before: &State) -> Vec<String> {
        before.tree.changes(&self.state().tree)
    }

    #[track_caller]
    pub fn assert_state(&self, expected: &State) {
        let actual = self.state();
        assert_eq!(expected.tree.changes(&actual.tree), [""; 0], "the tree has changed");
        assert_eq!(expected.free, actual.free, "the free counts have changed");
    }
}
