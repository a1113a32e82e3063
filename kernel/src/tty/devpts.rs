//! `devpts`: the file system that names the slaves of pseudo-terminals, by number.
//!
//! The table is versioned, so a terminal that a transaction has made is hidden from everybody else until the
//! commit. Nobody conflicts on it: a lookup leaves no mark, and a new terminal takes a number that is unclaimed.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::ToString;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{Device, Kind};
use escrow_sync::Once;
use escrow_txn::{MapView, VarMap};
use escrow_vfs::{Context, Handle, Listed, Node, OpenOptions, Path, Source, Synthetic};

use super::Tty;
use crate::file::{FileOps, OpenFlags, anon_inode};
use crate::process::Caller;
use crate::{Result, system};

pub const SLAVE_MAJOR: u32 = 136;
const MAGIC: u64 = 0x1cd1;
const MAX_PTYS: u32 = 1024;
/// Other users leave this many to root.
const RESERVED: u32 = 64;

/// Each is with the inode of its slave.
type Ptys = BTreeMap<u32, (Arc<Tty>, Handle)>;

fn ptys() -> &'static VarMap<Ptys> {
    static PTYS: Once<VarMap<Ptys>> = Once::new();
    PTYS.call_once(|| VarMap::new("/dev/pts", None, BTreeMap::new(), ()))
}

/// What a new slave gets in place of its opener's ids and mode 600. Those of the mount at `/dev/pts` apply.
#[derive(Clone, Copy, Default)]
pub struct SlaveOptions {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mode: Option<u32>,
}

struct Directory(SlaveOptions);

/// It never leads to a later terminal with the same number.
struct SlaveNode(Weak<Tty>, Device);

pub fn source(options: SlaveOptions) -> Source {
    let root = Node {
        ino: 1,
        kind: Kind::Directory,
        mode: 0o755,
        uid: 0,
        gid: 0,
        source: Arc::new(Directory(options)),
    };
    Source::Synthetic(root, MAGIC)
}

/// Gives a `new` terminal the lowest number that is free. `ENOSPC` if there is none.
pub(super) fn add(caller: &Caller, new: impl FnOnce(Device) -> Arc<Tty>) -> Result<Arc<Tty>> {
    let limit = MAX_PTYS - if caller.credentials.has(Capabilities::SYS_RESOURCE) { 0 } else { RESERVED };
    let lowest_free = |view: &MapView<'_, Ptys>| {
        (0..limit)
            .find(|&minor| view.get(minor).is_none() && !view.is_claimed_by_other(minor))
            .ok_or(Errno::ENOSPC)
    };
    let (mut added, SlaveOptions { uid, gid, mode }) = (None, slave_options(caller)?);
    ptys().update(system::domain(), caller.actor(), lowest_free, |_, minor| {
        let tty = added.insert(new(Device { major: SLAVE_MAJOR, minor }));
        let source = Arc::new(SlaveNode(Arc::downgrade(tty), tty.device));
        let (user, group) = (caller.credentials.user.fs, caller.credentials.group.fs);
        let (uid, gid, mode) = (uid.unwrap_or(user), gid.unwrap_or(group), mode.unwrap_or(0o600) as u16);
        let node = Node { ino: anon_inode::next_ino(), kind: Kind::CharDevice, mode, uid, gid, source };
        Some((tty.clone(), node.into_handle(&system::get().anon_fs)))
    })?;
    added.ok_or(Errno::ENOSPC)
}

fn slave_options(caller: &Caller) -> Result<SlaveOptions> {
    let how = OpenOptions { follow: true, ..OpenOptions::default() };
    let dir = match caller.context().open(Path::new(&caller.fs.root, b"/dev/pts"), how) {
        Err(Errno::ENOENT | Errno::ENOTDIR | Errno::EACCES) => return Ok(SlaveOptions::default()),
        dir => dir?,
    };
    let directory = dir.synthetic().and_then(|source| (&**source as &dyn Any).downcast_ref::<Directory>());
    Ok(directory.map(|directory| directory.0).unwrap_or_default())
}

pub(super) fn remove(tty: &Tty) {
    let mut dropped_unlocked = Vec::new();
    ptys().change_all_versions(tty.device.minor, |pty| {
        dropped_unlocked.extend(pty.take_if(|(known, _)| known.id == tty.id))
    });
}

/// `EIO` for a node that is not from `devpts`, or whose master has closed.
pub fn open_slave(caller: &Caller, node: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    let source = node.synthetic().and_then(|source| (&**source as &dyn Any).downcast_ref::<SlaveNode>());
    source.and_then(|source| source.0.upgrade()).ok_or(Errno::EIO)?.open_slave(caller, flags)
}

pub(super) fn node_of(tty: &Tty) -> Result<Handle> {
    ptys()
        .peek(None, |view| view.get_latest(tty.device.minor).map(|(_, node)| node.clone()))
        .ok_or(Errno::EIO)
}

fn visible_to<R>(caller: &Context<'_>, visit: impl FnOnce(&MapView<'_, Ptys>) -> R) -> R {
    ptys().peek(caller.vfs_tx.map(|vfs_tx| &*vfs_tx.transaction), visit)
}

impl Synthetic for Directory {
    fn lasting(&self, caller: &Context<'_>, name: &[u8]) -> Option<Handle> {
        let minor = str::from_utf8(name)
            .ok()?
            .parse()
            .ok()
            .filter(|minor: &u32| minor.to_string().as_bytes() == name)?;
        visible_to(caller, |view| view.get(minor).map(|(_, node)| node.clone()))
    }

    fn list(&self, caller: &Context<'_>) -> Result<Vec<Listed>> {
        let listed = |(minor, (_, node)): (u32, &(Arc<Tty>, Handle))| Listed {
            position: u64::from(minor) + 2,
            name: minor.to_string().as_bytes().into(),
            ino: node.ino,
            kind: node.kind,
        };
        let mut all: Vec<_> = visible_to(caller, |view| view.iter().map(listed).collect());
        all.sort_unstable_by_key(|listed| listed.position);
        Ok(all)
    }
}

impl Synthetic for SlaveNode {
    fn label(&self) -> Option<Vec<u8>> {
        Some(format!("/dev/pts/{}", self.1.minor).into())
    }

    fn device(&self) -> Device {
        self.1
    }
}
