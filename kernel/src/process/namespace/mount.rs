//! Mount namespaces, and `pivot_root`.
//!
//! The namespace is part of the [`FsContext`], so entering one rolls back as a change of directory does.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Deref;

use escrow_abi::Capabilities;
use escrow_sync::{cond_resched, memory};
use escrow_txn::{Call, Sealed};
use escrow_vfs::{Handle, MountNamespace, Path};

use super::{Namespace, NsCommon, NsKind};
use crate::Result;
use crate::process::{Caller, FsContext, SharedFsContext, table};

/// A tree of mounts, with its owner.
pub struct MntNamespace {
    common: NsCommon,
    mounts: Arc<MountNamespace>,
}

impl Namespace for MntNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

impl Deref for MntNamespace {
    type Target = Arc<MountNamespace>;

    fn deref(&self) -> &Self::Target {
        &self.mounts
    }
}

impl MntNamespace {
    /// With its `/`.
    pub fn initial(root: &Handle) -> Result<(Arc<Self>, Handle)> {
        let (mounts, root) = MountNamespace::new(root)?;
        Ok((Arc::new(Self { common: NsCommon::initial(NsKind::Mount), mounts }), root))
    }
}

/// `EPERM` unless the caller may change the mounts of its namespace.
pub fn may_mount(caller: &Caller) -> Result<()> {
    caller.credentials.require_in(caller.fs.namespace.common.owner(), Capabilities::SYS_ADMIN)
}

/// Whether its root is not that of its namespace.
pub(super) fn is_chrooted(caller: &Caller) -> Result<bool> {
    Ok(!caller.context().namespace_root(&caller.fs.namespace)?.is_same_path(&caller.fs.root))
}

/// The caller's context, moved to a copy of its namespace.
pub(super) fn copy(caller: &Caller, common: NsCommon) -> Result<Arc<FsContext>> {
    let FsContext { root, directory, umask, namespace } = &*caller.fs;
    let (mounts, [root, directory]) =
        caller.context().copy_namespace(namespace, common.owner().id(), [root, directory])?;
    Ok(Arc::new(FsContext {
        root,
        directory,
        umask: *umask,
        namespace: Arc::new(MntNamespace { common, mounts }),
    }))
}

/// The caller's context, moved to the root of `namespace`.
pub(super) fn at_root_of(caller: &Caller, namespace: Arc<MntNamespace>) -> Result<Arc<FsContext>> {
    let root = caller.context().namespace_root(&namespace)?;
    Ok(Arc::new(FsContext { directory: root.clone(), root, umask: caller.fs.umask, namespace }))
}

/// A context, its old value, which is dropped after the call, and its new one.
type Move = (Arc<SharedFsContext>, [Arc<FsContext>; 2]);

/// Every root and working directory that was at the old root moves to the new, in the same instant as the mounts.
pub fn pivot_root(caller: &Caller, new_root: Path<'_>, put_old: Path<'_>) -> Result<()> {
    may_mount(caller)?;
    let old = &caller.fs.root;
    let claim = |call: &mut Call<'_>, new: &Handle| {
        memory::require(table::thread_count() * (size_of::<Move>() + 2 * size_of::<FsContext>()))?;
        let (mut moves, moved) =
            (Vec::<Move>::new(), |at: &Handle| if at.is_same_path(old) { new } else { at }.clone());
        for shared in all_contexts() {
            let seen = shared.get(caller.tx()).0;
            if seen.root.is_same_path(old) || seen.directory.is_same_path(old) {
                let before = shared.claim(call)?;
                let (root, directory) = (moved(&before.root), moved(&before.directory));
                let after = Arc::new(FsContext { root, directory, ..FsContext::clone(&before) });
                moves.push((shared, [before, after]));
            }
            cond_resched();
        }
        Ok(moves)
    };
    let apply = |sealed: &Sealed<'_, '_>, moves: &Vec<Move>| {
        moves.iter().for_each(|(shared, [_, after])| shared.set(sealed, after.clone()));
    };
    caller.context().pivot_root(&caller.fs.namespace, new_root, put_old, claim, apply)
}

fn all_contexts() -> impl Iterator<Item = Arc<SharedFsContext>> {
    let threads = table::processes().into_iter().flat_map(|process| process.threads());
    let contexts = threads.filter_map(|thread| thread.fs.lock().upgrade());
    contexts.map(|shared| (Arc::as_ptr(&shared), shared)).collect::<BTreeMap<_, _>>().into_values()
}
