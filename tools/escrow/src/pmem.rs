//! Images of persistent memory on the host: formatting one, checking it, and reading its tree.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind, Read};
use std::ops::ControlFlow;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use escrow_fs_api::{Attributes, DiskId, FileSystem, Ino, Kind, PersistentMemory, Timestamp, Unresolved};
use escrow_fs_pmem::{MountError, Pmem};
use escrow_host::fsck::Damage;
use escrow_host::sparse;
use escrow_host::tree::{Node, Tree};
use escrow_sync::{PAGE_SIZE, Page};

use crate::disk::Claim;
use crate::vm::Nvdimm;

const PAGE: u64 = PAGE_SIZE as u64;

/// A file in place of a device. Memory cannot fail, so the first error waits for [`Self::outcome`].
struct Image {
    file: File,
    size: u64,
    error: Mutex<Option<io::Error>>,
}

impl Image {
    fn new(file: File) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { size: file.metadata()?.len(), file, error: Mutex::default() }))
    }

    fn note(&self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            self.error.lock().expect("nothing panics with it").get_or_insert(error);
        }
    }

    fn outcome(&self) -> io::Result<()> {
        self.error.lock().expect("nothing panics with it").take().map_or(Ok(()), Err)
    }
}

impl PersistentMemory for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        self.note(self.file.read_exact_at(into, offset));
    }

    fn write(&self, offset: u64, from: &[u8]) {
        self.note(self.file.write_all_at(from, offset));
    }

    /// The fence writes the whole file back.
    fn flush(&self, _: Range<u64>) {}

    fn fence(&self) {
        self.note(self.file.sync_data());
    }
}

/// A file system as recovery would find it, with no write to its image.
pub struct Inspected {
    image: Arc<Image>,
    fs: Pmem,
    /// The disk that must be attached too, if a commit over several is in doubt.
    pub awaits: Option<DiskId>,
}

pub fn inspect(path: &Path) -> Result<Result<Inspected, MountError>> {
    let image = Image::new(File::open(path)?)?;
    let inspected = Pmem::inspect(image.clone());
    image.outcome()?;
    Ok(inspected.map(|(fs, awaits)| Inspected { image, fs, awaits }))
}

/// What a sound image holds, or the damage. `None` if it is something else.
pub fn check(path: &Path) -> Result<Option<Result<String, Damage>>> {
    let Inspected { fs, awaits, .. } = match inspect(path)? {
        Ok(inspected) => inspected,
        Err(MountError::NotPmem) => return Ok(None),
        Err(error @ MountError::Version(_)) => bail!(error),
        Err(damage) => return Ok(Some(Err(damage.to_string()))),
    };
    let statistics = fs.statistics();
    let (inodes, pages) = (statistics.inodes - statistics.free_inodes, statistics.blocks);
    let doubt = awaits.map(|peer| format!(", but {}", Unresolved::InDoubt { peer })).unwrap_or_default();
    Ok(Some(Ok(format!(
        "sound, with {inodes} inodes in {} of {pages} pages{doubt}",
        pages - statistics.free_blocks
    ))))
}

/// Ends the doubt about a commit over several disks without the others, as e2fsck does for ext.
pub fn settle_alone(path: &Path) -> Result<()> {
    let _claim = Claim::new(path, true)?;
    ensure!(inspect(path)??.awaits.is_some(), "no commit is in doubt");
    let image = Image::new(File::options().read(true).write(true).open(path)?)?;
    escrow_fs_pmem::recovery_participant(image.clone())
        .context("cannot read its journal")?
        .clear_prepare_record()?;
    Ok(image.outcome()?)
}

impl Inspected {
    pub fn tree(&self) -> Result<Tree> {
        let (mut tree, mut pending) = (Tree::default(), vec![(OsString::new(), self.fs.root())]);
        while let Some((path, ino)) = pending.pop() {
            let path_of = |name: &[u8]| [&path, OsStr::from_bytes(name)].join(OsStr::new("/"));
            self.fs.list(ino, &mut |name, ino, _| {
                pending.push((path_of(name), ino));
                ControlFlow::Continue(())
            })?;
            tree.0.insert(path, self.node(ino)?);
        }
        self.image.outcome()?;
        Ok(tree)
    }

    fn node(&self, ino: Ino) -> Result<Node> {
        let Attributes { kind, mode, uid, gid, links, size, device, modified, .. } =
            self.fs.read_inode(ino)?.attributes;
        let attributes = format!("{:?}", (kind, mode, uid, gid, links, device, self.fs.read_xattrs(ino)?));
        let mut content = DefaultHasher::new();
        match kind {
            Kind::File => self.hash_data(ino, &mut content)?,
            Kind::Symlink => self.fs.read_link(ino)?.hash(&mut content),
            _ => {}
        }
        let size = if kind == Kind::Directory { 0 } else { size };
        Ok(Node { attributes, size, content: content.finish(), modified: format!("{modified:?}") })
    }

    /// Pages of zeros are left out, so that they equal holes.
    fn hash_data(&self, ino: Ino, hasher: &mut impl Hasher) -> Result<()> {
        let (page, mut bytes) = ([Page::unfilled().ok().context("out of memory")?], [0; PAGE_SIZE]);
        let mut start = 0;
        while start != u64::MAX {
            let (is_hole, end) = self.fs.hole_or_data_at(ino, start)?;
            for index in (start..end).take_while(|_| !is_hole) {
                self.fs.read_pages(ino, index, &page)?;
                page[0].read(0, &mut bytes);
                if bytes != [0; PAGE_SIZE] {
                    (index, bytes).hash(hasher);
                }
            }
            start = end;
        }
        Ok(())
    }
}

/// A sound file system for a guest, which no other run uses for as long as the value lives.
pub struct Attached {
    pub nvdimm: Nvdimm,
    /// What the guest writes to: the user's file, or a copy with no name.
    file: File,
    keeps_writes: bool,
    _claim: Option<Claim>,
}

impl Attached {
    /// Formats a file that holds nothing, with `new_size` if it has none. Without `keeps_writes`, the file
    /// stays as it is, or missing.
    pub fn new(path: &Path, target: PathBuf, new_size: u64, keeps_writes: bool) -> Result<Self> {
        if keeps_writes && let Err(error) = File::create_new(path) {
            ensure!(error.kind() == ErrorKind::AlreadyExists, "cannot create it: {error}");
        }
        let claim =
            (keeps_writes || path.try_exists()?).then(|| Claim::new(path, keeps_writes)).transpose()?;
        ensure!(claim.is_none() || path.is_file(), "persistent memory needs a regular file");
        let file = if keeps_writes {
            File::options().read(true).write(true).open(path)?
        } else {
            tempfile::tempfile()?
        };
        let image = PathBuf::from(format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()));
        if claim.is_some() && !keeps_writes {
            sparse::copy(path, &image)?;
        }
        if holds_nothing(&file)? {
            format(&file, new_size, keeps_writes)?;
        }
        match inspect(&image)? {
            Err(error @ MountError::NotPmem) => bail!("{error}; only a new or blank file is formatted"),
            outcome => outcome?,
        };
        let size = file.metadata()?.len() / PAGE * PAGE;
        Ok(Self { nvdimm: Nvdimm { image, size, target }, file, keeps_writes, _claim: claim })
    }

    pub fn sync(&self) -> Result<()> {
        let synced = if self.keeps_writes { self.file.sync_data() } else { Ok(()) };
        synced.with_context(|| {
            format!("cannot store the persistent memory at {}", self.nvdimm.target.display())
        })
    }
}

fn holds_nothing(file: &File) -> Result<bool> {
    let mut bytes = [0; PAGE_SIZE];
    for range in sparse::data_ranges(file)? {
        for start in range.clone().step_by(PAGE_SIZE) {
            file.read_exact_at(&mut bytes[..(range.end - start).min(PAGE) as usize], start)?;
            if bytes != [0; PAGE_SIZE] {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn format(file: &File, new_size: u64, allocates: bool) -> Result<()> {
    let old_size = file.metadata()?.len();
    let size = if old_size == 0 { new_size } else { old_size };
    // A store to a hole would kill QEMU once the host's disk is full.
    let grown = match allocates {
        true => nix::fcntl::posix_fallocate(file, 0, size.try_into()?).map_err(io::Error::from),
        false => file.set_len(size),
    };
    grown
        .inspect_err(|_| _ = file.set_len(old_size))
        .with_context(|| format!("cannot give it {size} bytes"))?;
    let (image, mut id) = (Image::new(file.try_clone()?)?, DiskId::default());
    File::open("/dev/urandom")?.read_exact(&mut id)?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?;
    escrow_fs_pmem::format(
        &*image,
        id,
        Timestamp { seconds: now.as_secs() as i64, nanoseconds: now.subsec_nanos() },
    )?;
    image.outcome().context("cannot format it")
}
