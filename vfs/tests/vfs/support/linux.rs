//! The random calls on the host's own kernel, in a scratch directory.

use std::io::IoSlice;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use escrow_fs_api::Kind;
use escrow_vfs::{Allocation, RenameMode};
use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags, XattrFlags};
use rustix::io::{self, Errno, ReadWriteFlags, Result};
use tempfile::TempDir;

use super::op::{DIRECTORY_SLOT, Op, Path, Reply, SLOTS, Where, XATTR, digest};

pub struct Linux {
    root: OwnedFd,
    files: [Option<OwnedFd>; SLOTS],
    pub scratch: TempDir,
}

impl Linux {
    pub fn new() -> Self {
        let scratch = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let root = fs::open(scratch.path(), OFlags::DIRECTORY, Mode::empty()).unwrap();
        fs::fchmod(&root, Mode::from(0o755)).unwrap();
        rustix::process::umask(Mode::from(0o022));
        Self { root, files: Default::default(), scratch }
    }

    fn file(&self, slot: usize) -> Result<BorrowedFd<'_>> {
        Ok(self.files[slot].as_ref().ok_or(Errno::BADF)?.as_fd())
    }

    fn start(&self, path: &Path) -> Result<BorrowedFd<'_>> {
        path.start.map_or(Ok(self.root.as_fd()), |slot| self.file(slot))
    }

    pub fn apply(&mut self, op: &Op) -> escrow_vfs::Result<Reply> {
        self.call(op).map_err(|errno| super::Errno(errno.raw_os_error() as u16))
    }

    fn call(&mut self, op: &Op) -> Result<Reply> {
        match op {
            &Op::Open { slot, ref path, create, exclusive, truncate, .. } => {
                let mut flags = if slot == DIRECTORY_SLOT { OFlags::DIRECTORY } else { OFlags::RDWR };
                flags.set(OFlags::CREATE, create);
                flags.set(OFlags::EXCL, exclusive);
                flags.set(OFlags::TRUNC, truncate);
                self.files[slot] = Some(fs::openat(self.start(path)?, &path.text, flags, Mode::from(0o644))?);
            }
            Op::Close(slot) => self.files[*slot] = None,
            Op::Write { slot, at, data } => {
                let offset = if let Where::Offset(offset) = *at { offset } else { u64::MAX };
                let flags = if *at == Where::End { ReadWriteFlags::APPEND } else { ReadWriteFlags::empty() };
                return Ok(Reply::Moved(io::pwritev2(
                    self.file(*slot)?,
                    &[IoSlice::new(&data.bytes())],
                    offset,
                    flags,
                )?));
            }
            &Op::Copy { from, to, at, len } => {
                let (from, to) = (self.file(from)?, self.file(to)?);
                if fs::fstat(from)?.st_ino == fs::fstat(to)?.st_ino {
                    return Err(io::Errno::INVAL);
                }
                let [mut source, mut target] =
                    at.map(|at| if let Where::Offset(offset) = at { Some(offset) } else { None });
                return Ok(Reply::Moved(fs::copy_file_range(
                    from,
                    source.as_mut(),
                    to,
                    target.as_mut(),
                    len,
                )?));
            }
            Op::Read { slot, at, len } => {
                let mut bytes = vec![0; *len];
                let len = match *at {
                    Where::Offset(offset) => io::pread(self.file(*slot)?, &mut bytes, offset)?,
                    _ => io::read(self.file(*slot)?, &mut bytes)?,
                };
                return Ok(Reply::Data(digest(&bytes[..len])));
            }
            Op::Resize(slot, size) => fs::ftruncate(self.file(*slot)?, *size)?,
            &Op::Allocate { slot, how, offset, len } => {
                let mut flags = fs::FallocateFlags::empty();
                flags.set(fs::FallocateFlags::KEEP_SIZE, how != Allocation::Extend);
                flags.set(fs::FallocateFlags::PUNCH_HOLE, how == Allocation::PunchHole);
                fs::fallocate(self.file(slot)?, flags, offset, len)?;
            }
            Op::Truncate(path, size) => {
                fs::ftruncate(
                    fs::openat(self.start(path)?, &path.text, OFlags::WRONLY, Mode::empty())?,
                    *size,
                )?;
            }
            Op::Mkdir(path, _) => fs::mkdirat(self.start(path)?, &path.text, Mode::from(0o755))?,
            Op::Symlink(path, target, _) => fs::symlinkat(target, self.start(path)?, &path.text)?,
            Op::Link(old, new) => {
                fs::linkat(self.start(old)?, &old.text, self.start(new)?, &new.text, AtFlags::empty())?;
            }
            Op::Unlink(path) => fs::unlinkat(self.start(path)?, &path.text, AtFlags::empty())?,
            Op::Rmdir(path) => fs::unlinkat(self.start(path)?, &path.text, AtFlags::REMOVEDIR)?,
            Op::Rename(from, to, mode) => {
                let flags = match mode {
                    RenameMode::Replace => RenameFlags::empty(),
                    RenameMode::NoReplace => RenameFlags::NOREPLACE,
                    RenameMode::Exchange => RenameFlags::EXCHANGE,
                };
                fs::renameat_with(self.start(from)?, &from.text, self.start(to)?, &to.text, flags)?;
            }
            Op::Chmod(path, mode) => {
                fs::chmodat(self.start(path)?, &path.text, Mode::from(u32::from(*mode)), AtFlags::empty())?;
            }
            Op::SetXattr(slot, Some(value)) => {
                fs::fsetxattr(self.file(*slot)?, XATTR, value, XattrFlags::empty())?
            }
            Op::SetXattr(slot, None) => fs::fremovexattr(self.file(*slot)?, XATTR)?,
            Op::GetXattr(slot) => {
                let mut value = [0; 512];
                let len = fs::fgetxattr(self.file(*slot)?, XATTR, &mut value)?;
                return Ok(Reply::Data(digest(&value[..len])));
            }
            Op::Stat(path, follow) => {
                let flags = if *follow { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW };
                let stat = fs::statat(self.start(path)?, &path.text, flags)?;
                let (kind, mode) = (Kind::from_mode(stat.st_mode).unwrap(), stat.st_mode as u16 & 0o7777);
                return Ok(Reply::stat(kind, mode, stat.st_nlink as u32, stat.st_size as u64));
            }
            Op::List => {
                let (dir, mut buffer) = (self.file(DIRECTORY_SLOT)?, Vec::with_capacity(4096));
                fs::seek(dir, fs::SeekFrom::Start(0))?;
                let (mut entries, mut names) =
                    (fs::RawDir::new(dir, buffer.spare_capacity_mut()), Vec::new());
                while let Some(entry) = entries.next() {
                    names.push(entry?.file_name().to_str().unwrap().to_owned());
                }
                names.sort();
                return Ok(Reply::Names(names.split_off(2)));
            }
        }
        Ok(Reply::Done)
    }
}
