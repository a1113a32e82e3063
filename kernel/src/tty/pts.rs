//! Pseudo-terminals by number: `/dev/ptmx`, and the file system `devpts`.
//!
//! The names are in no transaction, so a terminal that comes or goes conflicts with nobody. One that
//! a transaction has made is hidden from everybody else until the commit.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::ToString;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::{Device, Kind};
use escrow_sync::SpinLock;
use escrow_vfs::{Context, Handle, Listed, Node, Source, Synthetic};

use super::ends::Master;
use super::{State, Terminal};
use crate::file::{FileOps, OpenFlags};
use crate::process::Caller;
use crate::{Result, system, tx};

pub const SLAVE_MAJOR: u32 = 136;
const MAGIC: u64 = 0x1cd1;
const MAX_TERMINALS: u32 = 1024;
/// What a terminal with full queues is taken to cost.
const TERMINAL_BYTES: usize = 48 << 10;
/// Other users leave this many to root.
const RESERVED: usize = 64;

/// Each is with the inode of its slave.
static OPEN: SpinLock<BTreeMap<u32, (Arc<Terminal>, Handle)>> = SpinLock::new(BTreeMap::new());

struct Directory;

/// It never leads to a later terminal with the same number.
struct SlaveNode(Weak<Terminal>, Device);

pub fn source() -> Source {
    let root =
        Node { ino: 1, kind: Kind::Directory, mode: 0o755, uid: 0, gid: 0, source: Arc::new(Directory) };
    Source::Synthetic(root, MAGIC)
}

pub fn open_master(caller: &Caller, _: OpenFlags) -> Result<Box<dyn FileOps>> {
    let charge = caller.charge(TERMINAL_BYTES, Errno::ENOSPC)?;
    let mut open = OPEN.lock();
    let has_room =
        caller.credentials.has(Capabilities::SYS_RESOURCE) || open.len() + RESERVED < MAX_TERMINALS as usize;
    let minor =
        (0..MAX_TERMINALS).find(|minor| has_room && !open.contains_key(minor)).ok_or(Errno::ENOSPC)?;
    let terminal = Arc::new(Terminal {
        device: Device { major: SLAVE_MAJOR, minor },
        born_in: caller.transaction_id(),
        state: SpinLock::new(State { is_locked: true, ..State::default() }),
        events: Arc::default(),
        _charge: Some(charge),
    });
    let source = Arc::new(SlaveNode(Arc::downgrade(&terminal), terminal.device));
    let node = system::nameless_node(caller, system::nameless_ino(), Kind::CharDevice, source);
    open.insert(minor, (terminal.clone(), node));
    Ok(Box::new(Master(terminal)))
}

/// `EIO` for a node that is not from `devpts`, or whose master has closed.
pub fn open_slave(caller: &Caller, node: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    let source = node.synthetic().and_then(|source| (&**source as &dyn Any).downcast_ref::<SlaveNode>());
    source.and_then(|source| source.0.upgrade()).ok_or(Errno::EIO)?.open_slave(caller, flags)
}

pub(super) fn node_of(terminal: &Terminal) -> Result<Handle> {
    OPEN.lock().get(&terminal.device.minor).map(|(_, node)| node.clone()).ok_or(Errno::EIO)
}

pub(super) fn remove(terminal: &Terminal) {
    let _dropped_unlocked = OPEN.lock().remove(&terminal.device.minor);
}

fn visible_to(caller: &Context<'_>) -> Vec<Handle> {
    let own = caller.vfs_tx.map_or(0, |vfs_tx| vfs_tx.transaction.id.raw());
    let others: Vec<_> =
        tx::open_transactions().iter().map(|open| open.id()).filter(|&id| id != own).collect();
    let open = OPEN.lock();
    open.values()
        .filter(|(terminal, _)| !others.contains(&terminal.born_in))
        .map(|(_, node)| node.clone())
        .collect()
}

fn name_of(node: &Handle) -> Vec<u8> {
    node.device.minor.to_string().into()
}

impl Synthetic for Directory {
    fn lasting(&self, caller: &Context<'_>, name: &[u8]) -> Option<Handle> {
        visible_to(caller).into_iter().find(|node| name_of(node) == name)
    }

    fn list(&self, caller: &Context<'_>) -> Result<Vec<Listed>> {
        let listed = |node: Handle| Listed {
            position: u64::from(node.device.minor) + 2,
            name: name_of(&node).as_slice().into(),
            ino: node.ino,
            kind: node.kind,
        };
        Ok(visible_to(caller).into_iter().map(listed).collect())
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
