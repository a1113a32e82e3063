//! The calls that mount by way of descriptors: a file system is set up, becomes a detached tree, and is then attached.

use alloc::boxed::Box;
use alloc::string::String;

use escrow_abi::Errno;
use escrow_vfs::{DetachedTree, Handle, MountAttributes, MountFlags, OpenOptions};
use linux_raw_sys::general::{self as linux, fsconfig_command};

use super::anon_inode::{add_anon_file, ops_of};
use super::mount::{PROPAGATIONS, mount_flags};
use super::open::read_extensible;
use super::require_only;
use super::signature::Text;
use super::user_path::{EMPTY_PATH, NO_FOLLOW, Target};
use crate::Result;
use crate::file::{self, Fd, OpenFile, OpenFlags, fd_table};
use crate::fs::mount_context::{MountContext, TreeFile};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::namespace::mount::may_mount;

/// Of a key or a value, with its end.
const MAX_WORD: usize = 256;
/// Nothing here mounts by itself, so `AT_NO_AUTOMOUNT` changes nothing.
const TREE_FLAGS: u32 = EMPTY_PATH | NO_FOLLOW | linux::AT_NO_AUTOMOUNT | linux::AT_RECURSIVE;

/// For each pair whose first is among `flags`, the second.
fn translate(flags: u32, pairs: &[(u32, u32)]) -> u32 {
    pairs.iter().filter(|pair| flags & pair.0 != 0).fold(0, |all, pair| all | pair.1)
}

fn word(caller: &Caller, at: Text) -> Result<String> {
    let bytes = caller.read_string(at.0, MAX_WORD);
    let bytes = bytes.map_err(|errno| if errno == Errno::ENAMETOOLONG { Errno::EINVAL } else { errno })?;
    String::from_utf8(bytes).map_err(|_| Errno::EINVAL)
}

fn add_context(caller: &Caller, context: MountContext, flags: u32) -> Result<Fd> {
    add_anon_file(
        caller,
        "[fscontext]",
        translate(flags, &[(linux::FSOPEN_CLOEXEC, linux::O_CLOEXEC)]),
        context,
    )
}

fn add_tree(caller: &Caller, (tree, top): (DetachedTree, Handle), flags: u32) -> Result<Fd> {
    let file = OpenFile::new(caller, top, OpenFlags::PATH, Some(Box::new(TreeFile { _tree: tree })));
    fd_table::install(caller, file, OpenFlags::from_bits_truncate(flags & linux::O_CLOEXEC))
}

pub fn fsopen(caller: &mut Caller, kind: Text, flags: u32) -> Result<Fd> {
    may_mount(caller).and(require_only(flags, linux::FSOPEN_CLOEXEC))?;
    add_context(caller, MountContext::open(caller, &word(caller, kind)?)?, flags)
}

pub fn fspick(caller: &mut Caller, dir: Fd, path: Text, flags: u32) -> Result<Fd> {
    let lookup = [(linux::FSPICK_SYMLINK_NOFOLLOW, NO_FOLLOW), (linux::FSPICK_EMPTY_PATH, EMPTY_PATH)];
    let known = linux::FSPICK_CLOEXEC | linux::FSPICK_NO_AUTOMOUNT | lookup[0].0 | lookup[1].0;
    may_mount(caller).and(require_only(flags, known))?;
    let target = Target::at(caller, dir, path, translate(flags, &lookup))?;
    let root = caller
        .context()
        .open(target.path(), OpenOptions { follow: target.follow, ..OpenOptions::default() })?;
    add_context(caller, MountContext::pick(caller, &root)?, flags)
}

pub fn fsconfig(caller: &mut Caller, fd: Fd, command: u32, key: Text, value: Text, aux: i32) -> Result<()> {
    use fsconfig_command::*;
    let commands = [
        FSCONFIG_SET_FLAG,
        FSCONFIG_SET_STRING,
        FSCONFIG_SET_BINARY,
        FSCONFIG_SET_PATH,
        FSCONFIG_SET_PATH_EMPTY,
        FSCONFIG_SET_FD,
        FSCONFIG_CMD_CREATE,
        FSCONFIG_CMD_RECONFIGURE,
    ];
    if fd < 0 {
        return Err(Errno::EINVAL);
    }
    let command = commands.into_iter().find(|&known| known as u32 == command).ok_or(Errno::EOPNOTSUPP)?;
    let (has_key, has_value, is_aux_right) = match command {
        FSCONFIG_SET_FLAG => (true, false, aux == 0),
        FSCONFIG_SET_STRING => (true, true, aux == 0),
        FSCONFIG_SET_BINARY => (true, true, (1..=1 << 20).contains(&aux)),
        FSCONFIG_SET_PATH | FSCONFIG_SET_PATH_EMPTY => (true, true, aux >= 0 || aux == linux::AT_FDCWD),
        FSCONFIG_SET_FD => (true, false, aux >= 0),
        _ => (false, false, aux == 0),
    };
    if (key.0 != 0, value.0 != 0, true) != (has_key, has_value, is_aux_right) {
        return Err(Errno::EINVAL);
    }
    let file = caller.file(fd)?;
    let context = ops_of::<MountContext>(&file)?;
    match command {
        FSCONFIG_SET_FLAG => context.set(caller, &word(caller, key)?, None),
        FSCONFIG_SET_STRING => context.set(caller, &word(caller, key)?, Some(&word(caller, value)?)),
        FSCONFIG_CMD_CREATE => may_mount(caller).and_then(|()| context.create(caller)),
        FSCONFIG_CMD_RECONFIGURE => may_mount(caller).and_then(|()| context.reconfigure(caller)),
        // No type has an option of the other kinds.
        _ => Err(Errno::EOPNOTSUPP),
    }
}

/// From `MOUNT_ATTR_` bits to those of `mount`. The way of keeping access times is a number among them.
fn flags_of(attributes: u64) -> Result<u32> {
    const FLAGS: [(u32, u32); 8] = [
        (linux::MOUNT_ATTR_RDONLY, linux::MS_RDONLY),
        (linux::MOUNT_ATTR_NOSUID, linux::MS_NOSUID),
        (linux::MOUNT_ATTR_NODEV, linux::MS_NODEV),
        (linux::MOUNT_ATTR_NOEXEC, linux::MS_NOEXEC),
        (linux::MOUNT_ATTR_NODIRATIME, linux::MS_NODIRATIME),
        (linux::MOUNT_ATTR_NOSYMFOLLOW, linux::MS_NOSYMFOLLOW),
        (linux::MOUNT_ATTR_NOATIME, linux::MS_NOATIME),
        (linux::MOUNT_ATTR_STRICTATIME, linux::MS_STRICTATIME),
    ];
    let attributes = u32::try_from(attributes).map_err(|_| Errno::EINVAL)?;
    require_only(attributes, FLAGS.iter().fold(0, |all, pair| all | pair.0))?;
    if (attributes & linux::MOUNT_ATTR__ATIME).count_ones() > 1 {
        return Err(Errno::EINVAL);
    }
    Ok(translate(attributes, &FLAGS))
}

pub fn fsmount(caller: &mut Caller, fd: Fd, flags: u32, attributes: u32) -> Result<Fd> {
    may_mount(caller).and(require_only(flags, linux::FSMOUNT_CLOEXEC))?;
    let (own_flags, file) = (mount_flags(flags_of(attributes.into())?)?, caller.file(fd)?);
    fd_table::require_free_fd(caller)?;
    let mounted = ops_of::<MountContext>(&file)?.mount(caller, own_flags)?;
    add_tree(caller, mounted, translate(flags, &[(linux::FSMOUNT_CLOEXEC, linux::O_CLOEXEC)]))
}

pub fn open_tree(caller: &mut Caller, dir: Fd, path: Text, flags: u32) -> Result<Fd> {
    let (copies, recursive) = (flags & linux::OPEN_TREE_CLONE != 0, flags & linux::AT_RECURSIVE != 0);
    require_only(flags, TREE_FLAGS | linux::OPEN_TREE_CLONE | linux::OPEN_TREE_CLOEXEC)?;
    if copies {
        may_mount(caller)?;
    } else if recursive {
        return Err(Errno::EINVAL);
    }
    let source = Target::at(caller, dir, path, flags)?;
    if copies {
        let copy =
            caller.context().bind_detached(&caller.fs.namespace, source.path(), source.follow, recursive)?;
        return add_tree(caller, copy, flags);
    }
    let flags =
        translate(flags, &[(NO_FOLLOW, linux::O_NOFOLLOW), (linux::OPEN_TREE_CLOEXEC, linux::O_CLOEXEC)]);
    let flags = OpenFlags::from_bits_truncate(flags) | OpenFlags::PATH;
    fd_table::install(caller, file::open(caller, source.path(), flags, 0)?, flags)
}

pub fn move_mount(
    caller: &mut Caller,
    from_dir: Fd,
    from: Text,
    to_dir: Fd,
    to: Text,
    flags: u32,
) -> Result<()> {
    /// The same flags for the target are this far to the left.
    const TO: u32 = (linux::MOVE_MOUNT_T_SYMLINKS / linux::MOVE_MOUNT_F_SYMLINKS).ilog2();
    const FROM: u32 =
        linux::MOVE_MOUNT_F_SYMLINKS | linux::MOVE_MOUNT_F_AUTOMOUNTS | linux::MOVE_MOUNT_F_EMPTY_PATH;
    may_mount(caller).and(require_only(flags, FROM | FROM << TO))?;
    let lookup = [(linux::MOVE_MOUNT_F_SYMLINKS, NO_FOLLOW), (linux::MOVE_MOUNT_F_EMPTY_PATH, EMPTY_PATH)];
    let at = |dir, path, flags| Target::at(caller, dir, path, translate(flags, &lookup) ^ NO_FOLLOW);
    let (from, to) = (at(from_dir, from, flags)?, at(to_dir, to, flags >> TO)?);
    caller.context().move_mount(&caller.fs.namespace, (from.path(), from.follow), (to.path(), to.follow))
}

/// `at` is a `struct mount_attr`. Its last field is for `MOUNT_ATTR_IDMAP`, which no file system here takes.
pub fn mount_setattr(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    flags: u32,
    at: Pointer<[u64; 4]>,
    len: u64,
) -> Result<()> {
    const ATIME: u64 = linux::MOUNT_ATTR__ATIME as u64;
    require_only(flags, TREE_FLAGS)?;
    let [set, clear, propagation, _] = read_extensible(caller, at, len)?;
    may_mount(caller)?;
    if [set, clear, propagation] == [0; 3] {
        return Ok(());
    }
    let kind = PROPAGATIONS.into_iter().find(|&(flag, _)| u64::from(flag) == propagation).map(|pair| pair.1);
    let changes_atime = clear & ATIME == ATIME;
    if kind.is_none() && propagation != 0 || !changes_atime && (set | clear) & ATIME != 0 {
        return Err(Errno::EINVAL);
    }
    let ways = MountFlags::RELATIME | MountFlags::STRICTATIME;
    let (replaced, kept) =
        if changes_atime { (ways, MountFlags::empty()) } else { (MountFlags::empty(), ways) };
    let attributes = MountAttributes {
        clear: MountFlags::from_bits_truncate(flags_of(clear & !ATIME)?) | replaced,
        set: mount_flags(flags_of(set)?)? - kept,
        propagation: kind,
        recursive: flags & linux::AT_RECURSIVE != 0,
    };
    let target = Target::at(caller, dir, path, flags)?;
    caller.context().set_mount_attributes(&caller.fs.namespace, target.path(), target.follow, attributes)
}
