//! Finding a name: in the name table, or failing that on the disk.

use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_store::{Ino, Kind};
use escrow_sync::{Ref, memory};
use escrow_txn::{Call, Error, Result};

use super::{Binding, Census, Cursor, Directory, Entry, Sweep};
use crate::inode::Place;
use crate::names::{Key, Record, Target, Update};
use crate::{Inode, Vfs};

/// What a name stands for.
pub(crate) struct Bound {
    /// Always there if it was asked for.
    pub entry: Option<Ref<Entry>>,
    pub inode: Option<Ref<Inode>>,
    pub is_mounted: bool,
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
        wants_entry: bool,
    ) -> Result<Bound> {
        let key = self.names.key(dir, name);
        if call.transaction().is_none() {
            call.depend_on_stripe(key.hash.stripe());
            let seen = self.names.find(&key, |record: &Record| {
                let entry = if wants_entry { record.entry.upgrade() } else { None };
                match &record.target {
                    Target::Absent => (true, Bound { entry, inode: None, is_mounted: false }),
                    Target::Unloaded => (false, Bound { entry, inode: None, is_mounted: false }),
                    &Target::Inode { ref inode, is_mounted } => {
                        let inode = inode.upgrade();
                        (inode.is_some(), Bound { entry, inode, is_mounted })
                    }
                }
            });
            if let Some((true, bound)) = seen.filter(|(_, bound)| bound.entry.is_some() == wants_entry) {
                return Ok(bound);
            }
        }
        self.look_up_by_entry(call, dir, directory, &key, name)
    }

    fn look_up_by_entry(
        &self,
        call: &mut Call<'_>,
        dir: &Ref<Inode>,
        directory: &Directory,
        key: &Key<'_>,
        name: &[u8],
    ) -> Result<Bound> {
        let entry = match self.cached_entry(key) {
            Some(entry) if call.transaction().is_none() => self.undivert(entry),
            Some(entry) => entry,
            None => self.load_entry(dir, directory, name)?,
        };
        let (inode, is_mounted) = match call.get(&entry)? {
            Binding::Absent => (None, false),
            Binding::Inode(inode) => (Some(inode), false),
            Binding::Mounted { root, .. } => (Some(root), true),
            Binding::Stored(ino, kind) => (Some(self.load_bound(call, dir, &entry, ino, kind)?), false),
        };
        Ok(Bound { entry: Some(entry), inode, is_mounted })
    }

    /// Has the table answer for a name again, once the commit that diverted its lookups has tidied up.
    fn undivert(&self, entry: Ref<Entry>) -> Ref<Entry> {
        // Under the entry's lock, so that it precedes in the log any later change.
        if let Some(binding) =
            entry.binding.unmarked().filter(|binding| !matches!(**binding, Binding::Stored(..)))
        {
            self.names.update(Update::bind(&entry, &binding));
        }
        entry
    }

    #[inline]
    pub(super) fn cached_entry(&self, key: &Key<'_>) -> Option<Ref<Entry>> {
        self.names.find(key, |record| record.entry.upgrade())?
    }

    fn load_entry(&self, dir: &Ref<Inode>, directory: &Directory, name: &[u8]) -> Result<Ref<Entry>> {
        let evictions = self.evictions.load(SeqCst);
        if directory.census.lock().is_crowded() {
            self.sweep(directory, Sweep::Crowded);
            return Err(Error::Stale);
        }
        memory::require(Entry::BYTES)?;
        let stored =
            if directory.is_complete.load(SeqCst) { None } else { dir.mount.store.lookup(dir.ino, name)? };
        let mut census = directory.census.lock();
        self.require_no_eviction_since(evictions)?;
        Ok(self.get_or_insert(dir, directory, &mut census, name, stored))
    }

    /// Brings every stored name into the table.
    pub(crate) fn load_entries(&self, dir: &Ref<Inode>, directory: &Directory) -> Result<()> {
        let evictions = self.evictions.load(SeqCst);
        if directory.is_complete.load(SeqCst) {
            return Ok(());
        }
        let load = |name: &[u8], ino, kind| {
            memory::require(Entry::BYTES)?;
            let mut census = directory.census.lock();
            self.require_no_eviction_since(evictions)?;
            self.get_or_insert(dir, directory, &mut census, name, Some((ino, kind)));
            Ok(())
        };
        let mut outcome: Result<()> = Ok(());
        dir.mount.store.list(dir.ino, &mut |name, ino, kind| {
            outcome = load(name, ino, kind);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome.and_then(|()| self.mark_complete(directory, evictions))
    }

    /// Every stored name has been seen to have an entry, since the count of evictions was read.
    fn mark_complete(&self, directory: &Directory, evictions: u64) -> Result<()> {
        let _no_sweep = directory.census.lock();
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
            .scan(&mut Cursor::default(), |_, entry| stop_if(entry.visible_to(transaction).is_some()));
        let mut exists = cached.is_break();
        if !exists && !is_complete {
            dir.mount.store.list(dir.ino, &mut |name, _, _| {
                let entry = self.cached_entry(&self.names.key(dir, name));
                exists = entry.is_none_or(|entry| entry.visible_to(transaction).is_some());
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
        census: &mut Census,
        name: &[u8],
        stored: Option<(Ino, Kind)>,
    ) -> Ref<Entry> {
        let key = self.names.key(dir, name);
        self.cached_entry(&key).unwrap_or_else(|| {
            let binding = stored.map_or(Binding::Absent, |(ino, kind)| Binding::Stored(ino, kind));
            let entry = Ref::new(Entry::new(dir, name, key.hash, binding.clone()));
            // It is on a list before anyone can find it and move it.
            directory.entries.write(|section| section.put(&entry, binding.list()));
            self.names.update(Update::add(&entry, &binding));
            census.entries += 1;
            self.shrinker.note_evictable(1);
            entry
        })
    }

    fn load_bound(
        &self,
        call: &Call<'_>,
        dir: &Ref<Inode>,
        entry: &Ref<Entry>,
        ino: Ino,
        kind: Kind,
    ) -> Result<Ref<Inode>> {
        let inode = self.load_inode(call, &dir.mount, ino, entry.place())?;
        let is_here = |place: &mut Place| {
            // Someone may have held it while it and its parent were evicted.
            if place.parent.is_gone() && place.name == entry.name {
                place.parent = entry.dir.clone();
            }
            place.parent.ptr_eq(&entry.dir) && place.name == entry.name
        };
        // A directory with two names would put a cycle in the tree.
        if inode.kind != kind || inode.is_directory() && !inode.place.with_committed(is_here) {
            return Err(Errno::EUCLEAN.into());
        }
        entry.binding.with_committed(|binding| {
            if matches!(binding, Binding::Stored(stored, _) if *stored == ino) {
                *binding = Binding::Inode(inode.clone());
                // Under the entry's lock, so that it precedes in the log any later change.
                self.names.update(Update::bind(entry, binding));
            }
        });
        Ok(inode)
    }
}
