//! nsfs: the files that `/proc/PID/ns` leads to. One that is open, or bound to a name, keeps its namespace alive.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Once;
use escrow_txn::Actor;
use escrow_vfs::{Handle, Node, Source, SuperblockOptions, Synthetic};
use linux_raw_sys::ioctl::{NS_GET_NSTYPE, NS_GET_OWNER_UID, NS_GET_PARENT, NS_GET_USERNS};

use crate::file::{Fd, FileOps, Io, OpenFile, OpenFlags, fd_table};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::namespace::{Namespace, NsKind, PidNamespace, UserNamespace, downcast};
use crate::{Result, system};

const MAGIC: u64 = 0x6e73_6673;

/// The root of its one superblock.
static ROOT: Once<Handle> = Once::new();

struct EmptyDirectory;

impl Synthetic for EmptyDirectory {}

#[derive(Clone)]
pub struct NamespaceFile(pub Arc<dyn Namespace>);

pub fn start() -> Result<()> {
    let root =
        Node { ino: 1, kind: Kind::Directory, mode: 0, uid: 0, gid: 0, source: Arc::new(EmptyDirectory) };
    let options =
        SuperblockOptions { source_name: "nsfs".into(), type_name: "nsfs".into(), ..Default::default() };
    let root = system::vfs().new_superblock(Source::Synthetic(root, MAGIC), options)?;
    ROOT.call_once(|| root);
    Ok(())
}

/// Gives a new descriptor for `namespace`.
fn install(caller: &Caller, namespace: Arc<dyn Namespace>) -> Result<Fd> {
    let file = NamespaceFile(namespace);
    let file = OpenFile::new(caller, file.clone().into_handle(), OpenFlags::empty(), Some(Box::new(file)));
    fd_table::install(caller, file, OpenFlags::CLOSE_ON_EXEC)
}

impl NamespaceFile {
    /// `EPERM` unless that is the caller's own, or lies below it.
    fn owner(&self, caller: &Caller) -> Result<Arc<dyn Namespace>> {
        let (common, owner) = (self.0.common(), self.0.common().owner());
        let has_none = common.kind == NsKind::User && common.is_initial();
        if has_none || !owner.is_within(&caller.credentials.user_ns) {
            Err(Errno::EPERM)
        } else {
            Ok(owner.shared().clone())
        }
    }

    fn parent(&self, caller: &Caller) -> Result<Arc<dyn Namespace>> {
        if self.0.common().kind == NsKind::User {
            return self.owner(caller);
        }
        let parent = downcast::<PidNamespace>(&self.0).ok_or(Errno::EINVAL)?.parent.clone();
        Ok(parent.filter(|parent| parent.is_within(caller.process.pid_view())).ok_or(Errno::EPERM)?)
    }

    /// Two are equal by device and inode number if their namespace is the same.
    pub(super) fn into_handle(self) -> Handle {
        let ino = self.0.common().ino;
        let node = Node { ino, kind: Kind::File, mode: 0o444, uid: 0, gid: 0, source: Arc::new(self) };
        node.into_handle(ROOT.get().expect("it starts before any program"))
    }

    pub(super) fn of(handle: &Handle) -> Option<&Self> {
        (&**handle.synthetic()? as &dyn Any).downcast_ref()
    }
}

impl Synthetic for NamespaceFile {
    /// A mount namespace could so come to hold itself.
    fn can_be_bound(&self) -> bool {
        self.0.common().kind != NsKind::Mount
    }

    fn label(&self) -> Option<Vec<u8>> {
        let common = self.0.common();
        Some(format!("{}:[{}]", common.kind.name(), common.ino).into())
    }
}

impl FileOps for NamespaceFile {
    fn ioctl(&self, caller: &Caller, _: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        match request {
            NS_GET_USERNS => install(caller, self.owner(caller)?).map(|fd| fd as u64),
            NS_GET_PARENT => install(caller, self.parent(caller)?).map(|fd| fd as u64),
            NS_GET_NSTYPE => Ok(self.0.common().kind.flag().into()),
            NS_GET_OWNER_UID => {
                let owner = downcast::<UserNamespace>(&self.0).ok_or(Errno::EINVAL)?.owner;
                caller.write(Pointer::new(argument), &caller.uid_to_user(owner)).map(|()| 0)
            }
            _ => Err(Errno::ENOTTY),
        }
    }

    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }
}
