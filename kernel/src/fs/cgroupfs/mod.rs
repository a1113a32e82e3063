//! The type `cgroup2`. Every mount shows the one tree of control groups, through one superblock.
//!
//! A group keeps its inodes, so the VFS versions their modes, owners and extended attributes as it does any other's.

mod files;
mod open_file;

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_txn::Call;
use escrow_vfs::{
    Context, Handle, Listed, MountInfo, Node, Path, Rights, Source, SuperblockOptions, Synthetic,
};
pub(super) use open_file::open;

use self::files::{FILES, File};
use super::options::OptionSpec::Always;
use super::types::FileSystemType;
use crate::process::cgroup::{self, Cgroup, CgroupNamespace, Creator};
use crate::process::{Caller, Credentials, Process};
use crate::{Result, system};

const MAGIC: u64 = 0x6367_7270;
/// A group has this many inode numbers, and its files come before this position in a listing.
const NUMBERS_FOR_EACH: u64 = 32;

pub(super) static TYPE: FileSystemType = FileSystemType {
    name: "cgroup2",
    needs_device: false,
    // No group has protected memory, so it is all one whether the protection is recursive.
    options: &[Always("nsdelegate"), Always("memory_recursiveprot")],
    open: |request| inode(&visible_root(request.caller), None),
};

/// A group's directory, or one of its files.
#[derive(Clone)]
struct Entry {
    cgroup: Weak<Cgroup>,
    file: Option<&'static File>,
}

fn ino(cgroup: &Cgroup, file: Option<&File>) -> u64 {
    let index = file.and_then(|file| FILES.iter().position(|other| other.name == file.name));
    cgroup.id * NUMBERS_FOR_EACH + index.map_or(1, |index| index as u64 + 2)
}

/// It is on a mount of the kernel's own, which keeps the superblock open.
fn inode(cgroup: &Arc<Cgroup>, file: Option<&'static File>) -> Result<Handle> {
    let key = file.map_or("", |file| file.name);
    if let Some(known) = cgroup.inodes.lock().get(key) {
        return Ok(known.clone());
    }
    let Creator { uid, gid, mode } = cgroup.creator;
    let (kind, mode) = file.map_or((Kind::Directory, mode), |file| (Kind::File, file.mode()));
    let source = Arc::new(Entry { cgroup: Arc::downgrade(cgroup), file });
    let node = Node { ino: ino(cgroup, file), kind, mode, uid, gid, source };
    let new = match (file, &cgroup.parent) {
        (Some(file), _) => node.into_handle_in(&inode(cgroup, None)?, file.name.as_bytes()),
        (None, Some(parent)) => node.into_handle_in(&inode(parent, None)?, &cgroup.name),
        (None, None) => {
            let [source_name, type_name, data] = [TYPE.name, TYPE.name, "nsdelegate"].map(Into::into);
            let options = SuperblockOptions { source_name, type_name, data, ..Default::default() };
            system::vfs().new_superblock(Source::Synthetic(node, MAGIC), options)?
        }
    };
    Ok(cgroup.inodes.lock().entry(key).or_insert_with(|| new.clone()).clone())
}

impl Entry {
    fn of(handle: &Handle) -> Option<&Self> {
        (&**handle.synthetic()? as &dyn Any).downcast_ref()
    }

    fn directory(&self) -> Result<Arc<Cgroup>> {
        if self.file.is_some() { Err(Errno::ENOTDIR) } else { self.cgroup.upgrade().ok_or(Errno::ENOENT) }
    }
}

impl Synthetic for Entry {
    fn is_kept(&self) -> bool {
        true
    }

    fn lasting(&self, caller: &Context<'_>, name: &[u8]) -> Option<Handle> {
        let (cgroup, tx) = (self.directory().ok()?, caller.view());
        match FILES.iter().find(|file| file.name.as_bytes() == name && file.is_in(&cgroup, tx)) {
            Some(file) => inode(&cgroup, Some(file)).ok(),
            None => inode(&cgroup.child(tx, name)?, None).ok(),
        }
    }

    fn list(&self, caller: &Context<'_>) -> Result<Vec<Listed>> {
        let (cgroup, tx) = (self.directory()?, caller.view());
        let files =
            (2..).zip(FILES).filter(|(_, file)| file.is_in(&cgroup, tx)).map(|(position, file)| Listed {
                position,
                name: file.name.as_bytes().into(),
                ino: ino(&cgroup, Some(file)),
                kind: Kind::File,
            });
        let mut children = cgroup.children(tx);
        children.sort_unstable_by_key(|child| child.id);
        let children = children.iter().map(|child| Listed {
            position: NUMBERS_FOR_EACH + child.id,
            name: child.name.clone(),
            ino: ino(child, None),
            kind: Kind::Directory,
        });
        Ok(files.chain(children).collect())
    }

    fn create_directory(
        &self,
        caller: &Context<'_>,
        call: &mut Call<'_>,
        name: &[u8],
        mode: u16,
    ) -> escrow_txn::Result<Handle> {
        // The name of a controller's file is taken even while the controller is off.
        if FILES.iter().any(|file| file.name.as_bytes() == name) {
            return Err(Errno::EEXIST.into());
        }
        let creator = Creator { uid: caller.credentials.uid, gid: caller.credentials.gid, mode };
        Ok(inode(&self.directory()?.create_child(call, name, creator)?, None)?)
    }

    fn remove_directory(&self, call: &mut Call<'_>) -> escrow_txn::Result<()> {
        self.directory()?.remove(call)
    }
}

/// The root of the caller's namespace.
fn visible_root(caller: &Caller) -> Arc<Cgroup> {
    caller.namespaces.get::<CgroupNamespace>().root()
}

/// The rights that a write goes by. They are those of whoever opened the file, so that a program with more cannot be
/// tricked into making it.
struct Opener {
    credentials: Arc<Credentials>,
    root: Arc<Cgroup>,
}

impl Opener {
    fn new(caller: &Caller) -> Self {
        Self { credentials: caller.credentials.clone(), root: visible_root(caller) }
    }

    /// Whether it may write the list of processes of `cgroup`.
    fn require_delegated(&self, caller: &Caller, cgroup: &Arc<Cgroup>) -> Result<()> {
        let context = Context { credentials: self.credentials.for_files(), ..caller.context() };
        context.access(Path::of(&inode(cgroup, Some(&files::PROCS))?), false, Rights::WRITE)
    }

    /// Its rights and its namespace must reach over both groups.
    fn migrate(&self, caller: &Caller, process: &Arc<Process>, to: &Arc<Cgroup>) -> Result<()> {
        cgroup::attach(caller.actor(), process, to, |from| {
            let common = to.common_ancestor(from);
            self.require_delegated(caller, common)?;
            if self.root.contains(common) { Ok(()) } else { Err(Errno::ENOENT) }
        })
    }
}

/// What `CLONE_INTO_CGROUP` does to a new process, given a group's directory. `EBADF` for any other file.
pub fn placement(caller: &Caller, directory: &Handle) -> Result<cgroup::Placement> {
    let to = Entry::of(directory).filter(|entry| entry.file.is_none()).ok_or(Errno::EBADF)?;
    let to = to.cgroup.upgrade().filter(|to| to.is_online(caller.tx())).ok_or(Errno::ENOENT)?;
    Opener::new(caller).require_delegated(caller, &to)?;
    Ok(cgroup::Placement { to, migrate: |caller, child, to| Opener::new(caller).migrate(caller, child, to) })
}

/// `/proc/PID/cgroup`
pub(super) fn of_process(caller: &Caller, process: &Process) -> Vec<u8> {
    let (tx, is_zombie) = (caller.tx(), process.thread_count() == 0);
    let own = if is_zombie { process.cgroup.recorded(tx) } else { process.cgroup.get(tx) };
    let end: &[u8] = if own.is_online(tx) { b"\n" } else { b" (deleted)\n" };
    [b"0::", &relative(&own.path(), &visible_root(caller).path())[..], end].concat()
}

/// A list of mounts names the group at the root of each from the reader's namespace, as `/proc/PID/cgroup` does.
pub(super) fn as_seen_by(caller: &Caller, mut mount: MountInfo) -> MountInfo {
    if mount.sb.options.type_name == TYPE.name {
        mount.root = relative(&mount.root, &visible_root(caller).path());
    }
    mount
}

/// The way to `path` from `top`, which may lead upward.
fn relative(path: &[u8], top: &[u8]) -> Vec<u8> {
    let [path, top] = [path, top].map(|it| it.split(|&byte| byte == b'/').skip(1).collect::<Vec<_>>());
    let common = path.iter().zip(&top).take_while(|(own, other)| own == other).count();
    let upward = top[common..].iter().filter(|name| !name.is_empty()).map(|_| &b".."[..]);
    let names: Vec<_> =
        upward.chain(path[common..].iter().copied().filter(|name| !name.is_empty())).collect();
    [&b"/"[..], &names.join(&b'/')].concat()
}

/// `/proc/cgroups`
pub(super) fn summary(caller: &Caller) -> Vec<u8> {
    let count = cgroup::root().descendants(caller.tx()).len() + 1;
    let rows = files::CONTROLLERS.map(|(name, _)| alloc::format!("{name}\t0\t{count}\t1\n"));
    ["#subsys_name\thierarchy\tnum_cgroups\tenabled\n", &rows.concat()].concat().into()
}
