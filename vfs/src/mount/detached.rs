//! Trees of mounts that are in nobody's namespace yet, as `open_tree` and `fsmount` make them.
//!
//! As on Linux, each is the tree of an anonymous namespace, and dissolves with that. Once it is attached, another
//! namespace has *adopted* all its mounts. They stay the same mounts, so handles on them go on working.

use alloc::sync::{Arc, Weak};

use escrow_sync::Ref;
use escrow_txn::{Call, Result, Transaction, Var};

use super::{Attachment, Edit, Mount, MountEvents, MountFlags, MountNamespace, view_of};
use crate::{Context, Handle, Path};

/// The namespace that has adopted a tree. It is set once, and all mounts of the tree share it.
pub(super) type Adopter = Var<Option<Adoption>>;
pub(super) type Adoption = (Weak<MountNamespace>, Arc<MountEvents>);

/// Unless it has been attached, its mounts come apart when this is dropped.
pub struct DetachedTree {
    _namespace: Arc<MountNamespace>,
}

impl Mount {
    /// The one that it is in, or was in last. It leaves no mark.
    pub(super) fn namespace(&self, view: Option<&Transaction>) -> Weak<MountNamespace> {
        let adopter = self.adopter.as_ref().and_then(|adopter| adopter.glance(view));
        adopter.map_or_else(|| self.first_namespace.clone(), |(namespace, _)| namespace)
    }

    /// Tells whoever polls the list of its namespace's mounts.
    pub(super) fn note_change(&self) {
        let adopter = self.adopter.as_ref().and_then(|adopter| adopter.glance(None));
        adopter
            .as_ref()
            .map(|(_, events)| events)
            .or(self.events.as_ref())
            .inspect(|events| events.note_change());
    }

    /// Whether it is part of a detached tree.
    pub(super) fn awaits_adoption(&self, view: Option<&Transaction>) -> bool {
        self.adopter.as_ref().is_some_and(|adopter| adopter.peek(view, Option::is_none))
    }

    /// In any version.
    pub(super) fn has_adopter(&self) -> bool {
        let is_alive =
            |adopter: &Option<Adoption>| adopter.as_ref().is_some_and(|it| it.0.strong_count() != 0);
        self.adopter.as_ref().is_some_and(|adopter| adopter.is_marked() || adopter.peek(None, is_alive))
    }
}

impl Context<'_> {
    /// A detached mount of `root`, from [`Vfs::new_superblock`](crate::Vfs::new_superblock), and its top. No remount
    /// can clear the flags that are `locked`.
    pub fn mount_detached(
        &self,
        root: &Handle,
        [flags, locked]: [MountFlags; 2],
    ) -> crate::Result<(DetachedTree, Handle)> {
        let made = self.make_detached(root.sb.options.owner, |_, edit, anonymous| {
            edit.add(&root.sb, root.path.mountpoint(), anonymous, flags)
                .inspect(|mount| mount.lock_flags(locked))
        })?;
        // Until it has a place, reports name its files by their source.
        let mut place = root.sb.last_mounted_at.lock();
        if place.is_empty() {
            *place = root.sb.options.source_name.as_bytes().into();
        }
        Ok(made)
    }

    /// What [`Context::bind_mount`] would attach, and its top.
    pub fn bind_detached(
        &self,
        namespace: &Arc<MountNamespace>,
        source: Path<'_>,
        follow: bool,
        recursive: bool,
    ) -> crate::Result<(DetachedTree, Handle)> {
        self.make_detached(namespace.owner, |call, edit, anonymous| {
            let source = self.resolve_path(call, source, follow)?;
            Ok(edit.copy_to_bind(call, namespace, &source, recursive, anonymous)?.swap_remove(0).0)
        })
    }

    fn make_detached(
        &self,
        owner: u64,
        make: impl Fn(&mut Call<'_>, &mut Edit<'_>, &Weak<MountNamespace>) -> Result<Ref<Mount>>,
    ) -> crate::Result<(DetachedTree, Handle)> {
        self.run_making_mounts(|call| {
            let (mut edit, anonymous) = (Edit::new(self), Arc::new(MountNamespace::anonymous(owner)));
            let top = make(call, &mut edit, &Arc::downgrade(&anonymous))?;
            let handle = Handle::new(Mount::root_path(&top));
            edit.make_namespace_root(&anonymous, top);
            edit.finish(call).map(|()| (DetachedTree { _namespace: anonymous }, handle))
        })
    }
}

impl Edit<'_> {
    /// Whether `mount` is the top of a detached tree. If not, `EINVAL` unless it is part of `namespace`.
    pub(super) fn is_detached_or_in(
        &self,
        call: &mut Call<'_>,
        namespace: &Arc<MountNamespace>,
        mount: &Ref<Mount>,
    ) -> Result<bool> {
        let is_top = self.is_attached(call, mount)?
            && matches!(self.attachment(call, mount)?, Attachment::NamespaceRoot);
        if is_top && mount.awaits_adoption(view_of(call)) {
            return Ok(true);
        }
        self.require_in(call, namespace, mount).map(|()| false)
    }
}
