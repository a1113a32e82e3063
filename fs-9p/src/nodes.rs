//! The host's files that the guest has met, and the names by which they are reached.
//!
//! An inode number stands for one file of the host, of one kind, for the whole mount. A directory has one name, so
//! one that the host has moved gets a new number. A node with no name left is stale.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{Attributes, Ino, Kind, Result, StoredInode};

/// The memory that a node takes, with its entries in the maps and a short name.
pub const NODE_BYTES: usize = size_of::<Node>() + 256;
/// Numbers from here on are given to files whose qid is taken, or not known yet.
const FIRST_OWN_INO: Ino = 1 << 40;
/// No path of the host is deeper.
const MAX_DEPTH: usize = 2048;

/// A directory, and a name in it.
pub type Name = (Ino, Arc<[u8]>);

pub struct Node {
    pub qid: u64,
    pub names: Vec<Name>,
    pub children: BTreeMap<Arc<[u8]>, Ino>,
    /// What the host last said.
    pub on_host: Attributes,
    /// What the guest is to see: what it stored, owners included, until the host changes the file.
    pub latest: StoredInode,
    /// What the VFS last read or stored. A commit writes only what differs from this.
    pub cached: Attributes,
}

pub struct Nodes {
    pub root: Ino,
    all: BTreeMap<Ino, Node>,
    by_qid: BTreeMap<u64, Ino>,
    next_own: Ino,
}

impl Node {
    pub fn kind(&self) -> Kind {
        self.on_host.kind
    }

    /// Whether the host has changed it since it last said.
    pub fn differs_from(&self, now: &Attributes) -> bool {
        Attributes { accessed: self.on_host.accessed, ..*now } != self.on_host
    }

    /// The guest sees the host's attributes, but keeps an owner that it has set.
    pub fn adopt(&mut self, mut now: StoredInode) {
        let before = core::mem::replace(&mut self.on_host, now.attributes);
        if (before.uid, before.gid) == (now.attributes.uid, now.attributes.gid) {
            (now.attributes.uid, now.attributes.gid) =
                (self.latest.attributes.uid, self.latest.attributes.gid);
        }
        self.latest = now;
    }
}

impl Nodes {
    pub fn new(qid: u64, root: StoredInode) -> Self {
        let mut nodes =
            Self { root: 0, all: BTreeMap::new(), by_qid: BTreeMap::new(), next_own: FIRST_OWN_INO };
        nodes.root = nodes.number_for(qid);
        nodes.insert(nodes.root, qid, root);
        nodes
    }

    pub fn get(&self, ino: Ino) -> Result<&Node> {
        self.all.get(&ino).ok_or(Errno::ESTALE)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Result<&mut Node> {
        self.all.get_mut(&ino).ok_or(Errno::ESTALE)
    }

    pub fn child(&self, dir: Ino, name: &[u8]) -> Option<Ino> {
        self.all.get(&dir)?.children.get(name).copied()
    }

    pub fn new_number(&mut self) -> Ino {
        self.next_own += 1;
        self.next_own
    }

    /// The host's own, where that is free.
    fn number_for(&mut self, qid: u64) -> Ino {
        if (1..FIRST_OWN_INO).contains(&qid) && !self.all.contains_key(&qid) {
            qid
        } else {
            self.new_number()
        }
    }

    pub fn insert(&mut self, ino: Ino, qid: u64, latest: StoredInode) {
        let (names, children, on_host) = (Vec::new(), BTreeMap::new(), latest.attributes);
        self.all.insert(ino, Node { qid, names, children, on_host, latest, cached: on_host });
        self.by_qid.insert(qid, ino);
    }

    pub fn remove(&mut self, ino: Ino) {
        let Some(node) = self.all.remove(&ino) else { return };
        node.names.iter().for_each(|(dir, name)| self.unbind(*dir, name));
        node.children.iter().for_each(|(name, &child)| self.drop_name(child, ino, name));
        if self.by_qid.get(&node.qid) == Some(&ino) {
            self.by_qid.remove(&node.qid);
        }
    }

    /// The number of what the host has just shown under this name.
    pub fn identify(&mut self, dir: Ino, name: &[u8], qid: u64, found: StoredInode) -> Ino {
        let now = &found.attributes;
        // The host may have given the qid of a file that is gone to another. A link's target never changes.
        let is_same = |&ino: &Ino, is_in_place: bool| {
            self.get(ino).is_ok_and(|node| {
                let is_as_old = node.on_host.modified == now.modified;
                let fits = match now.kind {
                    Kind::Directory => is_in_place,
                    Kind::Symlink => is_as_old && node.on_host.changed == now.changed,
                    _ => is_in_place || is_as_old || now.links > 1,
                };
                fits && (node.qid, node.kind()) == (qid, now.kind)
            })
        };
        let known = self.child(dir, name).filter(|ino| is_same(ino, true));
        let known = known.or_else(|| self.by_qid.get(&qid).copied().filter(|ino| is_same(ino, false)));
        let ino = known.unwrap_or_else(|| self.number_for(qid));
        match self.all.get_mut(&ino) {
            Some(node) if node.differs_from(now) => node.adopt(found),
            Some(_) => {}
            None => self.insert(ino, qid, found),
        }
        if self.child(dir, name) != Some(ino) {
            self.bind(dir, name.into(), ino);
        }
        ino
    }

    pub fn bind(&mut self, dir: Ino, name: Arc<[u8]>, ino: Ino) {
        self.unbind(dir, &name);
        if let Some(parent) = self.all.get_mut(&dir) {
            parent.children.insert(name.clone(), ino);
            self.all.entry(ino).and_modify(|node| node.names.push((dir, name)));
        }
    }

    pub fn unbind(&mut self, dir: Ino, name: &[u8]) {
        if let Some(ino) = self.all.get_mut(&dir).and_then(|parent| parent.children.remove(name)) {
            self.drop_name(ino, dir, name);
        }
    }

    fn drop_name(&mut self, ino: Ino, dir: Ino, name: &[u8]) {
        self.all.entry(ino).and_modify(|node| node.names.retain(|own| (own.0, &*own.1) != (dir, name)));
    }

    /// The steps from the root down to the directory `dir`: each a name, and what it leads to.
    pub fn path(&self, mut dir: Ino) -> Result<Vec<(Arc<[u8]>, Ino)>> {
        let mut steps = Vec::new();
        while dir != self.root {
            let (parent, name) = self.get(dir)?.names.first().ok_or(Errno::ESTALE)?;
            steps.push((name.clone(), dir));
            dir = Some(*parent).filter(|_| steps.len() <= MAX_DEPTH).ok_or(Errno::ENAMETOOLONG)?;
        }
        steps.reverse();
        Ok(steps)
    }
}
