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
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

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
pub const PTMX: Device = Device { major: 5, minor: 2 };
const PTMX_INO: u64 = 2;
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

/// One mount's terminals. Their numbers are unique among those of all mounts.
#[derive(Clone, Copy, Default)]
pub struct Instance {
    /// Mounts that ask for no instance of their own share that of zero.
    pub id: u64,
    // What a new slave gets in place of its opener's ids and mode 600.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mode: Option<u32>,
    /// The mode, user and group of its own `ptmx`, if it has one.
    pub ptmx: Option<(u16, u32, u32)>,
}

struct Directory(Instance);

struct PtmxNode(Instance);

pub fn new_instance_id() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed) + 1
}

fn source_of<T: Synthetic>(node: &Handle) -> Option<&T> {
    (&**node.synthetic()? as &dyn Any).downcast_ref()
}

/// It never leads to a later terminal with the same number.
struct SlaveNode {
    tty: Weak<Tty>,
    device: Device,
    instance: u64,
}

pub fn source(instance: Instance) -> Source {
    let root = Node {
        ino: 1,
        kind: Kind::Directory,
        mode: 0o755,
        uid: 0,
        gid: 0,
        source: Arc::new(Directory(instance)),
    };
    Source::Synthetic(root, MAGIC)
}

/// Gives a `new` terminal the lowest number that is free. `ENOSPC` if there is none.
pub(super) fn add(
    caller: &Caller,
    instance: Instance,
    new: impl FnOnce(Device) -> Arc<Tty>,
) -> Result<Arc<Tty>> {
    let limit = MAX_PTYS - if caller.credentials.has(Capabilities::SYS_RESOURCE) { 0 } else { RESERVED };
    let lowest_free = |view: &MapView<'_, Ptys>| {
        (0..limit)
            .find(|&minor| view.get(minor).is_none() && !view.is_claimed_by_other(minor))
            .ok_or(Errno::ENOSPC)
    };
    let (mut added, Instance { id, uid, gid, mode, .. }) = (None, instance);
    ptys().update(system::domain(), caller.actor(), lowest_free, |_, minor| {
        let tty = added.insert(new(Device { major: SLAVE_MAJOR, minor }));
        let source = Arc::new(SlaveNode { tty: Arc::downgrade(tty), device: tty.device, instance: id });
        let (user, group) = (caller.credentials.user.fs, caller.credentials.group.fs);
        let (uid, gid, mode) = (uid.unwrap_or(user), gid.unwrap_or(group), mode.unwrap_or(0o600) as u16);
        let node = Node { ino: anon_inode::next_ino(), kind: Kind::CharDevice, mode, uid, gid, source };
        Some((tty.clone(), node.into_handle(&system::get().anon_fs)))
    })?;
    added.ok_or(Errno::ENOSPC)
}

/// The one that `/dev/ptmx` adds to.
pub fn at_dev_pts(caller: &Caller) -> Result<Instance> {
    let how = OpenOptions { follow: true, ..OpenOptions::default() };
    let dir = match caller.context().open(Path::new(&caller.fs.root, b"/dev/pts"), how) {
        Err(Errno::ENOENT | Errno::ENOTDIR | Errno::EACCES) => return Ok(Instance::default()),
        dir => dir?,
    };
    Ok(source_of::<Directory>(&dir).map(|directory| directory.0).unwrap_or_default())
}

/// The one that `node` is the `ptmx` of.
pub fn of_ptmx(node: &Handle) -> Option<Instance> {
    source_of::<PtmxNode>(node).map(|ptmx| ptmx.0)
}

pub(super) fn remove(tty: &Tty) {
    let mut dropped_unlocked = Vec::new();
    ptys().change_all_versions(tty.device.minor, |pty| {
        dropped_unlocked.extend(pty.take_if(|(known, _)| known.id == tty.id))
    });
}

/// `EIO` for a node that is not from `devpts`, or whose master has closed.
pub fn open_slave(caller: &Caller, node: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    source_of::<SlaveNode>(node)
        .and_then(|source| source.tty.upgrade())
        .ok_or(Errno::EIO)?
        .open_slave(caller, flags)
}

pub(super) fn node_of(tty: &Tty) -> Result<Handle> {
    ptys()
        .peek(None, |view| view.get_latest(tty.device.minor).map(|(_, node)| node.clone()))
        .ok_or(Errno::EIO)
}

fn visible_to<R>(caller: &Context<'_>, visit: impl FnOnce(&MapView<'_, Ptys>) -> R) -> R {
    ptys().peek(caller.vfs_tx.map(|vfs_tx| &*vfs_tx.transaction), visit)
}

impl Directory {
    fn has(&self, slave: &Handle) -> bool {
        source_of::<SlaveNode>(slave).is_some_and(|slave| slave.instance == self.0.id)
    }
}

impl Synthetic for PtmxNode {
    fn device(&self) -> Device {
        PTMX
    }
}

impl Synthetic for Directory {
    fn lookup(&self, _: &Context<'_>, name: &[u8]) -> Result<Node> {
        let (mode, uid, gid) = self.0.ptmx.filter(|_| name == b"ptmx").ok_or(Errno::ENOENT)?;
        Ok(Node { ino: PTMX_INO, kind: Kind::CharDevice, mode, uid, gid, source: Arc::new(PtmxNode(self.0)) })
    }

    fn lasting(&self, caller: &Context<'_>, name: &[u8]) -> Option<Handle> {
        let minor = str::from_utf8(name)
            .ok()?
            .parse()
            .ok()
            .filter(|minor: &u32| minor.to_string().as_bytes() == name)?;
        visible_to(caller, |view| view.get(minor).map(|(_, node)| node.clone())).filter(|node| self.has(node))
    }

    fn list(&self, caller: &Context<'_>) -> Result<Vec<Listed>> {
        let listed = |(minor, (_, node)): (u32, &(Arc<Tty>, Handle))| Listed {
            position: u64::from(minor) + 2,
            name: minor.to_string().as_bytes().into(),
            ino: node.ino,
            kind: node.kind,
        };
        let mut all: Vec<_> = visible_to(caller, |view| {
            view.iter().filter(|(_, (_, node))| self.has(node)).map(listed).collect()
        });
        let position = u64::from(MAX_PTYS) + 2;
        all.extend(self.0.ptmx.map(|_| Listed {
            position,
            name: b"ptmx".as_slice().into(),
            ino: PTMX_INO,
            kind: Kind::CharDevice,
        }));
        all.sort_unstable_by_key(|listed| listed.position);
        Ok(all)
    }
}

impl Synthetic for SlaveNode {
    fn label(&self) -> Option<Vec<u8>> {
        Some(format!("/dev/pts/{}", self.device.minor).into())
    }

    fn device(&self) -> Device {
        self.device
    }
}
