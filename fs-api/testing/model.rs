//! A tree of files in memory, which is what a file system should show.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use escrow_fs_api::{Attributes, FileSystem, Ino, Kind, Result, Timestamp};
use escrow_sync::{PAGE_SIZE, Page};

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// With no size, unless it is a file, and no time of birth, which small inodes lack.
    pub attributes: Attributes,
    /// The pages that are not all zeros.
    pub pages: BTreeMap<u64, Vec<u8>>,
    pub target: Vec<u8>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
}

impl Node {
    pub fn new(attributes: Attributes) -> Self {
        Self {
            attributes,
            pages: BTreeMap::new(),
            target: Vec::new(),
            xattrs: BTreeMap::new(),
            entries: BTreeMap::new(),
        }
    }

    pub fn set_page(&mut self, index: u64, bytes: Vec<u8>) {
        if bytes == [0; PAGE_SIZE] {
            self.pages.remove(&index)
        } else {
            self.pages.insert(index, bytes)
        };
    }
}

pub type Tree = BTreeMap<Ino, Node>;

/// The pages of a file that are read back: all of a small one, and both ends of a huge one.
fn sampled(size: u64) -> impl Iterator<Item = u64> {
    const REACH: u64 = 1024;
    let end = size.div_ceil(PAGE_SIZE as u64);
    (0..end.min(REACH)).chain(end.saturating_sub(REACH / 4).max(REACH)..end)
}

pub fn read_page(fs: &dyn FileSystem, ino: Ino, index: u64) -> Result<Vec<u8>> {
    let (page, mut bytes) = ([Page::unfilled().unwrap()], vec![0; PAGE_SIZE]);
    fs.read_pages(ino, index, &page)?;
    page[0].read(0, &mut bytes);
    Ok(bytes)
}

pub fn read_node(fs: &dyn FileSystem, ino: Ino) -> Result<Node> {
    let stored = fs.read_inode(ino)?;
    let mut node = Node::new(Attributes { born: Timestamp::default(), size: 0, ..stored.attributes });
    if stored.has_xattrs {
        node.xattrs = fs.read_xattrs(ino)?.into_iter().map(|xattr| (xattr.name, xattr.value)).collect();
    }
    match stored.attributes.kind {
        Kind::File => {
            node.attributes.size = stored.attributes.size;
            for indices in sampled(stored.attributes.size).collect::<Vec<_>>().chunks(16) {
                let pages: Vec<_> = indices.iter().map(|_| Page::unfilled().unwrap()).collect();
                fs.read_pages(ino, indices[0], &pages)?;
                for (&index, page) in indices.iter().zip(pages) {
                    let mut bytes = vec![0; PAGE_SIZE];
                    page.read(0, &mut bytes);
                    node.set_page(index, bytes);
                }
            }
        }
        Kind::Symlink => node.target = fs.read_link(ino)?,
        Kind::Directory => fs.list(ino, &mut |name, ino, _| {
            node.entries.insert(name.into(), ino);
            ControlFlow::Continue(())
        })?,
        _ => {}
    }
    Ok(node)
}

/// All that can be reached from the root. An entry that `list` shows and `lookup` misses is left out.
pub fn read_tree(fs: &dyn FileSystem) -> Result<Tree> {
    let (mut tree, mut pending) = (Tree::new(), vec![fs.root()]);
    while let Some(ino) = pending.pop() {
        if tree.contains_key(&ino) {
            continue;
        }
        let mut node = read_node(fs, ino)?;
        for (name, child) in node.entries.clone() {
            match fs.lookup(ino, &name)? == Some((child, fs.read_inode(child)?.attributes.kind)) {
                true => pending.push(child),
                false => _ = node.entries.remove(&name),
            }
        }
        tree.insert(ino, node);
    }
    Ok(tree)
}

/// What [`read_tree`] should return for a model: no orphans, and only the sampled pages.
pub fn visible(tree: &Tree) -> Tree {
    let mut tree = tree.clone();
    tree.retain(|_, node| node.attributes.links > 0);
    for node in tree.values_mut().filter(|node| node.attributes.size > 1 << 22) {
        node.pages =
            sampled(node.attributes.size).filter_map(|index| node.pages.remove_entry(&index)).collect();
    }
    tree
}

#[track_caller]
pub fn assert_shows(fs: &dyn FileSystem, tree: &Tree) {
    let (shown, expected) = (read_tree(fs).unwrap(), visible(tree));
    for (ino, node) in &expected {
        let Some(shown) = shown.get(ino) else { continue };
        assert_eq!(shown.attributes, node.attributes, "inode {ino}");
        assert_eq!(shown.entries, node.entries, "inode {ino}");
        assert!(shown.pages == node.pages, "the data of inode {ino} differs");
        assert_eq!(shown, node, "inode {ino}");
    }
    assert!(shown.keys().eq(expected.keys()));
}
