//! A folder on the host, for `mke2fs -d` to pack and for `debugfs` to unpack into.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use escrow_fs_api::{Ino, Kind};
use fastrand::Rng;
use tempfile::TempDir;

use super::random::bytes;
use super::{Image, PAGE, ROOT, Tree, mke2fs};

pub struct Source(TempDir);

impl Source {
    /// Files, links and directories of the sizes at which their formats change.
    pub fn new(rng: &mut Rng) -> Self {
        let source = Self(TempDir::new().unwrap());
        let root = source.0.path();
        for size in [0, 1, 59, 60, 61, 120, 1024, 4097, 12 * 1024 + 1, 300_000] {
            fs::write(root.join(format!("file{size}")), bytes(rng, size)).unwrap();
        }
        let sparse = fs::File::create(root.join("sparse")).unwrap();
        (0..12).for_each(|piece| sparse.write_all_at(&bytes(rng, 4096), piece * 5 * PAGE).unwrap());
        for len in [1, 59, 60, 100, 900] {
            symlink("x".repeat(len), root.join(format!("link{len}"))).unwrap();
        }
        for count in [0, 2, 5, 200] {
            let dir = root.join(format!("dir{count}"));
            fs::create_dir(&dir).unwrap();
            (0..count).for_each(|n| {
                fs::write(dir.join(format!("{n}-é-{}", "n".repeat(n % 40))), bytes(rng, n)).unwrap()
            });
        }
        fs::hard_link(root.join("file61"), root.join("dir0/again")).unwrap();
        source
    }

    /// All that `debugfs` reads from a disk.
    pub fn unpack(image: &Image) -> Self {
        let source = Self(TempDir::new().unwrap());
        image.clone().debugfs(&format!("rdump / {}", source.0.path().display()));
        source
    }

    /// With an index for each directory that is large enough.
    pub fn pack(&self, options: &str, size: &str) -> Image {
        let mut image = mke2fs(&format!("{options} -d {}", self.0.path().display()), size);
        let (status, output) = image.run("e2fsck", &["-fyD"]);
        assert!(status <= 1, "{output}");
        image
    }

    #[track_caller]
    pub fn assert_is(&self, tree: &Tree) {
        compare(self.0.path(), tree, ROOT);
    }
}

fn compare(path: &Path, tree: &Tree, ino: Ino) {
    let node = &tree[&ino];
    match node.attributes.kind {
        Kind::Directory => {
            let mut names = node.entries.clone();
            for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
                compare(&entry.path(), tree, names.remove(entry.file_name().as_bytes()).unwrap());
            }
            assert!(names.keys().all(|name| name == b"lost+found"), "{path:?} lacks {names:?}");
        }
        Kind::Symlink => assert_eq!(fs::read_link(path).unwrap().as_os_str().as_bytes(), node.target),
        _ => {
            let pages = (0..node.attributes.size.div_ceil(PAGE))
                .flat_map(|index| node.pages.get(&index).cloned().unwrap_or(vec![0; PAGE as usize]));
            let (size, found) = (node.attributes.size as usize, fs::read(path).unwrap());
            // Of a short inline file, `debugfs` dumps all 60 bytes of the inode's body.
            let size = if found.len() == 60 { size.max(60) } else { size };
            assert!(pages.chain([0; 60]).take(size).eq(found), "{path:?} differs");
        }
    }
}
