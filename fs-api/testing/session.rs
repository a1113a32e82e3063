//! A small VFS: it changes a model, and commits the difference to a real file system.
//!
//! The tests of each file system include this folder, and name their `Disk`, `Tested` and `ROOT`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use escrow_fs_api::*;
use escrow_sync::{PAGE_SIZE, Page};

use super::model::{Node, Tree, read_tree};
use super::{Disk, ROOT, Tested};

pub const PAGE: u64 = PAGE_SIZE as u64;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Fresh,
    InPlace,
    Staged,
}

#[derive(Default)]
struct Touched {
    truncated_to: Option<u64>,
    pages: BTreeMap<u64, Way>,
    parent: Option<Ino>,
    unwritten: Vec<Range<u64>>,
}

pub struct Session {
    pub disk: Arc<Disk>,
    pub fs: Arc<Tested>,
    pub committed: Tree,
    pub tree: Tree,
    touched: BTreeMap<Ino, Touched>,
}

impl Session {
    pub fn on(disk: Arc<Disk>, fs: Tested) -> Self {
        let tree = read_tree(&fs).unwrap();
        Self { disk, fs: Arc::new(fs), committed: tree.clone(), tree, touched: BTreeMap::new() }
    }

    pub fn node(&mut self, ino: Ino) -> &mut Node {
        self.touched.entry(ino).or_default();
        self.tree.get_mut(&ino).unwrap()
    }

    pub fn find(&self, path: &str) -> Ino {
        path.split('/').fold(ROOT, |dir, name| self.tree[&dir].entries[name.as_bytes()])
    }

    pub fn create(&mut self, dir: Ino, name: impl AsRef<[u8]>, kind: Kind) -> Ino {
        let (ino, time) = (self.fs.reserve_ino(dir, kind).unwrap(), Timestamp::default());
        let (links, device) = ((kind == Kind::Directory).into(), Device::default());
        let (accessed, modified, changed, born) = (time, time, time, time);
        let attributes = Attributes {
            kind,
            mode: 0o644,
            uid: 0,
            gid: 0,
            links,
            size: 0,
            device,
            accessed,
            modified,
            changed,
            born,
        };
        assert!(self.tree.insert(ino, Node::new(attributes)).is_none());
        self.link(dir, name, ino);
        ino
    }

    pub fn create_file(&mut self, dir: Ino, name: impl AsRef<[u8]>, bytes: &[u8]) -> Ino {
        let ino = self.create(dir, name, Kind::File);
        self.write(ino, 0, bytes, Way::Fresh);
        ino
    }

    pub fn link(&mut self, dir: Ino, name: impl AsRef<[u8]>, ino: Ino) {
        assert!(self.node(dir).entries.insert(name.as_ref().into(), ino).is_none());
        self.node(ino).attributes.links += 1;
        if self.tree[&ino].attributes.kind == Kind::Directory {
            self.node(dir).attributes.links += 1;
            self.touched.get_mut(&ino).unwrap().parent = Some(dir);
        }
    }

    /// Takes a name away, and leaves its inode for the caller to link elsewhere, keep open or forget.
    pub fn detach(&mut self, dir: Ino, name: impl AsRef<[u8]>) -> Ino {
        let ino = self.node(dir).entries.remove(name.as_ref()).unwrap();
        self.node(ino).attributes.links -= 1;
        if self.tree[&ino].attributes.kind == Kind::Directory {
            self.node(dir).attributes.links -= 1;
        }
        ino
    }

    /// Removes a name, and all that is left with none.
    pub fn remove(&mut self, dir: Ino, name: impl AsRef<[u8]>) {
        let ino = self.detach(dir, name);
        for name in self.tree[&ino].entries.clone().keys() {
            self.remove(ino, name);
        }
        let Attributes { kind, links, .. } = self.tree[&ino].attributes;
        if links == 0 || kind == Kind::Directory {
            self.forget(ino);
        }
    }

    pub fn forget(&mut self, ino: Ino) {
        self.tree.remove(&ino);
        if !self.committed.contains_key(&ino) {
            self.fs.release_ino(ino);
            self.touched.remove(&ino);
        } else {
            self.touched.entry(ino).or_default();
        }
    }

    pub fn write(&mut self, ino: Ino, mut offset: u64, mut bytes: &[u8], way: Way) {
        while !bytes.is_empty() {
            let (node, index, at) = (self.node(ino), offset / PAGE, (offset % PAGE) as usize);
            let part = bytes.split_off(..bytes.len().min(PAGE_SIZE - at)).unwrap();
            let mut page = node.pages.remove(&index).unwrap_or_else(|| vec![0; PAGE_SIZE]);
            page[at..at + part.len()].copy_from_slice(part);
            node.set_page(index, page);
            offset += part.len() as u64;
            node.attributes.size = node.attributes.size.max(offset);
            self.touched.get_mut(&ino).unwrap().pages.insert(index, way);
        }
    }

    /// Gives pages blocks, if the file can have unwritten extents. The model does not show them.
    pub fn preallocate(&mut self, ino: Ino, pages: Range<u64>) {
        let has_extents = || self.fs.read_inode(ino).is_ok_and(|it| it.flags.contains(FileFlags::EXTENTS));
        if self.fs.can_preallocate() && (!self.committed.contains_key(&ino) || has_extents()) {
            self.touched.entry(ino).or_default().unwritten.push(pages);
        }
    }

    pub fn truncate(&mut self, ino: Ino, size: u64) {
        let node = self.node(ino);
        let shrinks = size < std::mem::replace(&mut node.attributes.size, size);
        if let Some(mut page) = node.pages.split_off(&(size / PAGE)).remove(&(size / PAGE)) {
            page[(size % PAGE) as usize..].fill(0);
            node.set_page(size / PAGE, page);
        }
        let touched = self.touched.get_mut(&ino).unwrap();
        touched.pages.split_off(&size.div_ceil(PAGE));
        if shrinks {
            touched.truncated_to = Some(touched.truncated_to.map_or(size, |before| before.min(size)));
        }
    }

    fn page_change(&self, ino: Ino, index: u64, way: Way) -> Result<PageChange> {
        let (node, page) = (&self.tree[&ino], Page::zeroed().unwrap());
        node.pages.get(&index).inspect(|bytes| page.write(0, bytes));
        let live = (node.attributes.size - index * PAGE).min(PAGE) as usize;
        page.write(live, &[0xee; PAGE_SIZE][live..]);
        let data = match way {
            Way::Fresh => PageData::Fresh(page),
            Way::InPlace => PageData::InPlace(page),
            Way::Staged => PageData::Staged(self.fs.stage(ino, &[page])?[0]),
        };
        Ok(PageChange { index, data })
    }

    /// The difference from the committed tree, and a bound on it.
    pub fn changes(&self) -> Result<(ChangeSet, ChangeCounts)> {
        self.difference(|way| way)
    }

    /// The bound alone, with nothing staged.
    pub fn counts(&self) -> ChangeCounts {
        self.difference(|_| Way::Fresh).unwrap().1
    }

    fn difference(&self, choose: impl Fn(Way) -> Way) -> Result<(ChangeSet, ChangeCounts)> {
        let (mut changes, mut counts) = (ChangeSet::default(), ChangeCounts::default());
        for (&ino, touched) in &self.touched {
            let old = self.committed.get(&ino);
            *if old.is_some() { &mut counts.changed_inodes } else { &mut counts.new_inodes } += 1;
            let Some(new) = self.tree.get(&ino) else {
                changes.freed.push(ino);
                continue;
            };
            let blank = Node::new(new.attributes);
            let (created, old) = (old.is_none(), old.unwrap_or(&blank));
            for name in old.entries.keys().chain(new.entries.keys()).collect::<BTreeSet<_>>() {
                let (before, after) = (old.entries.get(name), new.entries.get(name));
                if before != after {
                    let target = after.map(|ino| (*ino, self.tree[ino].attributes.kind));
                    changes.names.push(NameChange {
                        dir: ino,
                        name: name[..].into(),
                        existed: before.is_some(),
                        target,
                    });
                    *if before.is_some() { &mut counts.changed_names } else { &mut counts.new_names } += 1;
                    counts.new_name_bytes += if before.is_some() { 0 } else { name.len() as u64 };
                }
            }
            let xattrs =
                new.xattrs.iter().map(|(name, value)| Xattr { name: name.clone(), value: value.clone() });
            counts.new_directories += u64::from(created && new.attributes.kind == Kind::Directory);
            counts.external_blocks += u64::from(new.xattrs != old.xattrs)
                + u64::from(created && new.target.len() > ChangeCounts::SHORT_LINK);
            counts.pages += touched.pages.len() as u64;
            counts.unwritten_pages +=
                touched.unwritten.iter().map(|pages| pages.end - pages.start).sum::<u64>();
            counts.split_extents += touched.unwritten.len() as u64;
            changes.unwritten.extend(touched.unwritten.iter().map(|pages| (ino, pages.clone())));
            changes.inodes.push(InodeChange {
                flags: FileFlags::empty(),
                ino,
                created,
                attributes: new.attributes,
                parent: touched.parent,
                link_target: (new.target != old.target).then(|| new.target[..].into()),
                xattrs: (new.xattrs != old.xattrs).then(|| xattrs.collect()),
                truncated_to: touched.truncated_to,
                pages: touched
                    .pages
                    .iter()
                    .map(|(&index, &way)| self.page_change(ino, index, choose(way)))
                    .collect::<Result<_>>()?,
            });
        }
        Ok((changes, counts))
    }

    pub fn roll_back(&mut self) {
        for ino in std::mem::take(&mut self.touched).into_keys() {
            match self.committed.get(&ino) {
                Some(node) => _ = self.tree.insert(ino, node.clone()),
                None => {
                    self.tree.remove(&ino);
                    self.fs.release_ino(ino);
                }
            }
        }
    }

    /// Leaves a stored orphan out of the model.
    pub fn hide(&mut self, ino: Ino) {
        self.tree.remove(&ino);
        self.committed.remove(&ino);
    }

    pub fn mark_committed(&mut self) {
        for ino in std::mem::take(&mut self.touched).into_keys() {
            match self.tree.get(&ino) {
                Some(node) => self.committed.insert(ino, node.clone()),
                None => self.committed.remove(&ino),
            };
        }
    }

    /// Also checks that the commit takes no more blocks than were reserved for it.
    pub fn try_commit(&mut self) -> Result<()> {
        let (changes, counts) = self.changes()?;
        self.fs.reserve(counts)?;
        let floor = self.fs.statistics().free_blocks;
        let outcome = self.fs.commit(&changes);
        self.fs.release(counts);
        assert_eq!(outcome?.len(), changes.inodes.len());
        assert!(
            self.fs.is_read_only() || self.fs.statistics().free_blocks >= floor,
            "{counts:?} was not enough"
        );
        self.mark_committed();
        Ok(())
    }

    #[track_caller]
    pub fn commit(&mut self) {
        self.try_commit().unwrap();
    }
}
