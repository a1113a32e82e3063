//! A thread and its mount namespace: `unshare`, `setns` and `pivot_root`.
//!
//! The namespace is part of the [`FsContext`], so entering one rolls back as a change of directory does.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::{cond_resched, memory};
use escrow_txn::{Call, Sealed};
use escrow_vfs::{Handle, MountNamespace, Path};

use super::fs_context::SharedFsContext;
use super::{Caller, FsContext, table};
use crate::Result;
use crate::tx;

/// The caller's context, moved to a copy of its namespace.
pub(super) fn copy(caller: &Caller) -> Result<FsContext> {
    caller.credentials.require(Capabilities::SYS_ADMIN)?;
    let FsContext { root, directory, umask, namespace } = &*caller.fs;
    let (namespace, [root, directory]) = caller.context().copy_namespace(namespace, [root, directory])?;
    Ok(FsContext { root, directory, umask: *umask, namespace })
}

/// Gives the caller a context that it shares with nobody, and if `new_namespace` a copy of its namespace.
pub fn unshare(caller: &mut Caller, new_namespace: bool) -> Result<()> {
    let copy = new_namespace.then(|| copy(caller)).transpose()?;
    if SharedFsContext::has_other_users(&caller.shared_fs) {
        let context = copy.map_or_else(|| caller.fs.clone(), Arc::new);
        tx::unshare_fs(caller, SharedFsContext::new(context, caller.tx_id()));
        return Ok(());
    }
    copy.map_or(Ok(()), |copy| caller.update_fs(|fs| *fs = copy.clone()))
}

pub fn enter(caller: &mut Caller, namespace: &Arc<MountNamespace>) -> Result<()> {
    caller.credentials.require(Capabilities::SYS_ADMIN)?;
    caller.credentials.require(Capabilities::SYS_CHROOT)?;
    if SharedFsContext::has_other_users(&caller.shared_fs) {
        return Err(Errno::EINVAL);
    }
    let root = caller.context().namespace_root(namespace)?;
    caller.update_fs(|fs| {
        (fs.root, fs.directory, fs.namespace) = (root.clone(), root.clone(), namespace.clone())
    })
}

/// A context, its old value, which is dropped after the call, and its new one.
type Move = (Arc<SharedFsContext>, [Arc<FsContext>; 2]);

/// Every root and working directory that was at the old root moves to the new, in the same instant as the mounts.
pub fn pivot_root(caller: &Caller, new_root: Path<'_>, put_old: Path<'_>) -> Result<()> {
    caller.credentials.require(Capabilities::SYS_ADMIN)?;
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
