//! Finding a name: in the dcache, or failing that on the disk.

use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Kind};
use escrow_sync::{Ref, memory};
use escrow_txn::{Call, Error, Result};

use super::{Binding, Cursor, Dentry, DentryCounts, Directory, Sweep};
use crate::dcache::{Key, Record, Target, Update};
use crate::inode::Location;
use crate::{Inode, Vfs};

/// What a name stands for.
pub(crate) struct Bound {
    /// Always there if it was asked for.
    pub dentry: Option<Ref<Dentry>>,
    pub inode: Option<Ref<Inode>>,
}

impl Vfs {
    /// Reads a name, which is neither `.` nor `..`. A plain call reads only its own node's replica.
    #[inline]
    pub(crate) fn look_up(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        directory: &Directory,
        name: &[u8],
        wants_dentry: bool,
    ) -> Result<Bound> {
        if dir.sb.is_remote() {
            self.revalidate_name(dir, directory, name)?;
        }
        let key = self.dcache.key(dir, name);
        if call.transaction().is_none() {
            call.depend_on_stripe(key.hash.stripe());
            let seen = self.dcache.find(&key, |record: &Record| {
                let dentry = if wants_dentry { record.dentry.upgrade() } else { None };
                match &record.target {
                    Target::Absent => (true, Bound { dentry, inode: None }),
                    Target::Unloaded => (false, Bound { dentry, inode: None }),
                    Target::Inode(inode) => {
                        let inode = inode.upgrade();
                        (inode.is_some(), Bound { dentry, inode })
                    }
                }
            });
            if let Some((true, bound)) = seen.filter(|(_, bound)| bound.dentry.is_some() == wants_dentry) {
                return Ok(bound);
            }
        }
        self.look_up_by_dentry(call, dir, directory, &key, name)
    }

    fn look_up_by_dentry(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        directory: &Directory,
        key: &Key<'_>,
        name: &[u8],
    ) -> Result<Bound> {
        let dentry = match self.cached_dentry(key) {
            Some(dentry) if call.transaction().is_none() => self.undivert(dentry),
            Some(dentry) => dentry,
            None => self.load_dentry(dir, directory, name)?,
        };
        let inode = match call.get(&dentry)? {
            Binding::Absent => None,
            Binding::Inode(inode) | Binding::Phantom(inode) => Some(inode),
            Binding::Stored(ino, kind) => Some(self.load_bound(call, dir, &dentry, ino, kind)?),
        };
        Ok(Bound { dentry: Some(dentry), inode })
    }

    /// Has the table answer for a name again, once the commit that diverted its lookups has tidied up.
    fn undivert(&self, dentry: Ref<Dentry>) -> Ref<Dentry> {
        // Under the dentry's lock, so that it precedes in the log any later change.
        if let Some(binding) =
            dentry.binding.unmarked().filter(|binding| !matches!(**binding, Binding::Stored(..)))
        {
            self.dcache.update(Update::bind(&dentry, &binding));
        }
        dentry
    }

    #[inline]
    pub(super) fn cached_dentry(&self, key: &Key<'_>) -> Option<Ref<Dentry>> {
        self.dcache.find(key, |record| record.dentry.upgrade())?
    }

    fn load_dentry(&self, dir: &Ref<Inode>, directory: &Directory, name: &[u8]) -> Result<Ref<Dentry>> {
        let evictions = self.evictions.load(SeqCst);
        if directory.dentry_counts.lock().is_crowded() {
            self.sweep(directory, Sweep::Crowded);
            return Err(Error::Stale);
        }
        memory::require(Dentry::BYTES)?;
        let stored =
            if directory.is_complete.load(SeqCst) { None } else { dir.sb.fs.lookup(dir.ino, name)? };
        let mut dentry_counts = directory.dentry_counts.lock();
        self.require_no_eviction_since(evictions)?;
        Ok(self.get_or_insert(dir, directory, &mut dentry_counts, name, stored))
    }

    /// Brings every stored name into the table.
    pub(crate) fn load_dentries(&self, dir: &Ref<Inode>, directory: &Directory) -> Result<()> {
        let evictions = self.evictions.load(SeqCst);
        if directory.is_complete.load(SeqCst) {
            return Ok(());
        }
        let load = |name: &[u8], ino, kind| {
            memory::require(Dentry::BYTES)?;
            let mut dentry_counts = directory.dentry_counts.lock();
            self.require_no_eviction_since(evictions)?;
            self.get_or_insert(dir, directory, &mut dentry_counts, name, Some((ino, kind)));
            Ok(())
        };
        let mut outcome: Result<()> = Ok(());
        dir.sb.fs.list(dir.ino, &mut |name, ino, kind| {
            outcome = load(name, ino, kind);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome.and_then(|()| self.mark_complete(directory, evictions))
    }

    /// Every stored name has been seen to have a dentry, since the count of evictions was read.
    fn mark_complete(&self, directory: &Directory, evictions: u64) -> Result<()> {
        let _no_sweep = directory.dentry_counts.lock();
        self.require_no_eviction_since(evictions).map(|()| directory.is_complete.store(true, SeqCst))
    }

    /// A name could have been loaded, changed, stored and evicted since the disk answered.
    fn require_no_eviction_since(&self, evictions: u64) -> Result<()> {
        if self.evictions.load(SeqCst) == evictions { Ok(()) } else { Err(Error::Stale) }
    }

    /// Whether the caller sees any name in a directory whose listing it has read. It loads none.
    pub(crate) fn has_names(&self, call: &Call<'_>, dir: &Ref<Inode>, directory: &Directory) -> Result<bool> {
        let transaction = call.transaction().map(|transaction| &**transaction);
        let stop_if = |exists| if exists { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        let (evictions, is_complete) = (self.evictions.load(SeqCst), directory.is_complete());
        let cached = directory
            .scan(&mut Cursor::default(), |_, dentry| stop_if(dentry.visible_to(transaction).is_some()));
        let mut exists = cached.is_break();
        if !exists && !is_complete {
            dir.sb.fs.list(dir.ino, &mut |name, _, _| {
                let dentry = self.cached_dentry(&self.dcache.key(dir, name));
                exists = dentry.is_none_or(|dentry| dentry.visible_to(transaction).is_some());
                stop_if(exists)
            })?;
            if !exists {
                // Once it is removed, the disk may give its number to another inode, and must not be asked again.
                self.mark_complete(directory, evictions)?;
            }
        }
        Ok(exists)
    }

    fn get_or_insert(
        &self,
        dir: &Ref<Inode>,
        directory: &Directory,
        dentry_counts: &mut DentryCounts,
        name: &[u8],
        stored: Option<(Ino, Kind)>,
    ) -> Ref<Dentry> {
        let key = self.dcache.key(dir, name);
        self.cached_dentry(&key).unwrap_or_else(|| {
            let binding = stored.map_or(Binding::Absent, |(ino, kind)| Binding::Stored(ino, kind));
            let dentry = Ref::new(Dentry::new(dir, name, key.hash, binding.clone()));
            // It is on a list before anyone can find it and move it.
            directory.dentries.write(|section| section.put(&dentry, binding.list()));
            self.dcache.update(Update::add(&dentry, &binding));
            dentry_counts.dentries += 1;
            self.shrinker.note_evictable(1);
            dentry
        })
    }

    fn load_bound(
        &self,
        call: &Call<'_>,
        dir: &Ref<Inode>,
        dentry: &Ref<Dentry>,
        ino: Ino,
        kind: Kind,
    ) -> Result<Ref<Inode>> {
        let inode = self.load_inode(call, &dir.sb, ino, dentry.location())?;
        let is_here = |location: &mut Location| {
            // Someone may have held it while it and its parent were evicted.
            if location.parent.is_gone() && location.name == dentry.name {
                location.parent = dentry.dir.clone();
            }
            location.parent.ptr_eq(&dentry.dir) && location.name == dentry.name
        };
        // A directory with two names would put a cycle in the tree.
        if inode.kind != kind || inode.is_directory() && !inode.location.with_committed(is_here) {
            return Err(Errno::EUCLEAN.into());
        }
        dentry.binding.with_committed(|binding| {
            if matches!(binding, Binding::Stored(stored, _) if *stored == ino) {
                *binding = Binding::Inode(inode.clone());
                // Under the dentry's lock, so that it precedes in the log any later change.
                self.dcache.update(Update::bind(dentry, binding));
            }
        });
        Ok(inode)
    }
}
