//! Mount namespaces. Each is a tree of mounts, which leave it as its last reference goes.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use escrow_sync::{Once, Ref, WaitQueue};

use super::{Adopter, Attachment, Edit, Mount, MountFlags, Propagation};
use crate::{Context, Handle, Result};

#[derive(Default)]
pub struct MountNamespace {
    pub(super) root: Once<Ref<Mount>>,
    /// Only an anonymous one has this.
    pub(super) adopter: Option<Adopter>,
    /// A number for the user namespace that owns it. The initial one's is zero.
    pub owner: u64,
    pub events: Arc<MountEvents>,
}

/// Tells of the committed changes to the mounts of one namespace.
#[derive(Default)]
pub struct MountEvents {
    count: AtomicU64,
    pub waiters: WaitQueue,
}

impl MountEvents {
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub(super) fn note_change(&self) {
        self.count.fetch_add(1, SeqCst);
        self.waiters.wake_all();
    }
}

impl MountNamespace {
    /// One whose only mount shows `root`, from [`Vfs::new_superblock`](crate::Vfs::new_superblock), and its `/`.
    pub fn new(root: &Handle) -> Result<(Arc<Self>, Handle)> {
        let namespace = Arc::new(Self::default());
        let (mount, _in_use) =
            Mount::new(&root.sb, root.path.mountpoint(), Arc::downgrade(&namespace), MountFlags::empty())?;
        mount.attachment.with_committed(|attachment| *attachment = Attachment::NamespaceRoot);
        let root = Handle::new(Mount::root_path(namespace.root.call_once(|| mount)));
        Ok((namespace, root))
    }

    /// For a detached tree.
    pub(super) fn anonymous(owner: u64) -> Self {
        Self {
            root: Once::new(),
            adopter: Some(Adopter::new("a detached tree of mounts", None, None)),
            owner,
            events: Arc::default(),
        }
    }

    pub(super) fn root(&self) -> &Ref<Mount> {
        self.root.get().expect("it is set before anyone else has the namespace")
    }

    /// False while the transaction that made it is open.
    pub(super) fn is_committed(&self) -> bool {
        self.root.get().is_some_and(|root| root.is_attached(None))
    }
}

impl Drop for MountNamespace {
    fn drop(&mut self) {
        self.root.get().filter(|root| !root.has_adopter()).inspect(|root| Ref::retire(root));
    }
}

impl Context<'_> {
    /// A copy of `namespace`, with each of `handles` moved to the copy of its mount. If `owner` is another, its
    /// mounts are locked, and nothing propagates back from them.
    pub fn copy_namespace<const N: usize>(
        &self,
        namespace: &MountNamespace,
        owner: u64,
        handles: [&Handle; N],
    ) -> Result<(Arc<MountNamespace>, [Handle; N])> {
        self.run_making_mounts(|call| {
            let (mut edit, copy, root) = (
                Edit::new(self),
                Arc::new(MountNamespace { root: Once::new(), adopter: None, owner, events: Arc::default() }),
                namespace.root(),
            );
            let tree = edit.whole_tree(call, root)?;
            let is_less_privileged = owner != namespace.owner;
            let copies = edit.copy(call, &tree, &root.root, &Arc::downgrade(&copy), is_less_privileged)?;
            for (mount, _) in copies.iter().filter(|_| is_less_privileged) {
                if let Propagation::Shared(group) = edit.propagation(call, mount)? {
                    edit.set_propagation(mount, Propagation::Slave(group));
                }
            }
            edit.make_namespace_root(&copy, copies[0].0.clone());
            let moved =
                handles.map(|handle| match tree.iter().position(|(old, _)| old.id == handle.mount().id) {
                    Some(index) => Handle::new(handle.path.mountpoint().in_mount(copies[index].0.clone())),
                    None => handle.clone(),
                });
            edit.finish(call).map(|()| (copy, moved))
        })
    }

    /// The `/` of a process that enters `namespace`.
    pub fn namespace_root(&self, namespace: &MountNamespace) -> Result<Handle> {
        self.run(|call| Edit::new(self).topmost(call, Mount::root_path(namespace.root())).map(Handle::new))
    }
}
