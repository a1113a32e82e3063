//! Reads every reachable inode of an image with `debugfs`.
//!
//! A scan remembers which bytes of the image each inode rests on. A later state of that image can
//! then be scanned by asking only about the inodes whose bytes changed.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::debugfs::{ask, field, superblock};
use crate::tree::{Node, Tree};

const ROOT: Link = Link { inode: 2, is_directory: true };
const READ_LEN: u64 = 1 << 20;

#[derive(Clone, Copy)]
struct Link {
    inode: u32,
    is_directory: bool,
}

struct Inode {
    node: Node,
    entries: Vec<(OsString, Link)>,
    /// The inode's own block, and every block that it points to.
    footprint: Vec<Range<u64>>,
}

/// Consecutive blocks of a file, in bytes.
struct Extent {
    /// `None` for blocks that hold the file's map, or that read as zeros.
    file_offset: Option<u64>,
    on_disk: Range<u64>,
}

pub struct InodeScan {
    block_size: u64,
    inodes: HashMap<u32, Arc<Inode>>,
}

impl InodeScan {
    pub fn new(image: &Path) -> Result<Self> {
        let block_size = field(&superblock(image)?, "Block size:")?.parse()?;
        Self { block_size, inodes: HashMap::new() }.again(image, &[])
    }

    /// Scans an image that differs from this scan's only in the `changed` bytes, given in order.
    pub fn again(&self, image: &Path, changed: &[Range<u64>]) -> Result<Self> {
        let is_changed = |bytes: &Range<u64>| {
            let next = changed.partition_point(|range| range.end <= bytes.start);
            changed.get(next).is_some_and(|range| range.start < bytes.end)
        };
        let mut inodes = HashMap::new();
        let mut seen = HashSet::from([ROOT.inode]);
        let mut level = vec![ROOT];
        while !level.is_empty() {
            let mut stale = Vec::new();
            for link in &level {
                match self.inodes.get(&link.inode).filter(|inode| !inode.footprint.iter().any(is_changed)) {
                    Some(inode) => _ = inodes.insert(link.inode, inode.clone()),
                    None => stale.push(*link),
                }
            }
            let fresh = self.read_inodes(image, &stale)?;
            inodes.extend(stale.iter().map(|link| link.inode).zip(fresh.into_iter().map(Arc::new)));

            let mut next = Vec::new();
            for (_, child) in level.iter().flat_map(|link| &inodes[&link.inode].entries) {
                match seen.insert(child.inode) {
                    true => next.push(*child),
                    false => ensure!(!child.is_directory, "directory {} has two names", child.inode),
                }
            }
            level = next;
        }
        Ok(Self { block_size: self.block_size, inodes })
    }

    pub fn tree(&self) -> Tree {
        let mut nodes = Vec::new();
        let mut pending = vec![(OsString::new(), ROOT)];
        while let Some((path, link)) = pending.pop() {
            let inode = &self.inodes[&link.inode];
            for (name, child) in &inode.entries {
                pending.push(([path.as_os_str(), name].join(OsStr::new("/")), *child));
            }
            nodes.push((path, inode.node.clone()));
        }
        Tree(nodes.into_iter().collect())
    }

    fn read_inodes(&self, image: &Path, links: &[Link]) -> Result<Vec<Inode>> {
        let commands =
            |link: &Link| ["stat", "imap", "ls -p"].into_iter().take(2 + usize::from(link.is_directory));
        let requests =
            links.iter().flat_map(|link| commands(link).map(|command| format!("{command} <{}>", link.inode)));
        let mut answers = ask(image, &requests.collect::<Vec<_>>())?.into_iter();
        let file = File::open(image)?;
        let mut read_inode = |link: &Link| {
            let mut answer = || answers.next().unwrap_or_default();
            let (stat, place) = (answer(), answer());
            let entries = if link.is_directory { entries(&answer())? } else { Vec::new() };
            // Every byte becomes one character, so a link's target need not be UTF-8.
            let stat: String = stat.into_iter().map(char::from).collect();
            let (stat, link_target) = stat.split_once("Fast link dest: ").unwrap_or((&stat, ""));

            let extents = self.extents(stat)?;
            let size = if link.is_directory { 0 } else { field(stat, "Size:")?.parse()? };
            let content = if !link.is_directory && stat.contains("\nSize of inline data:") {
                xxh3_64(&ask(image, &[format!("cat <{}>", link.inode)])?[0])
            } else {
                self.hash(&file, &extents, size)? ^ xxh3_64(link_target.as_bytes())
            };
            let node = Node {
                attributes: attributes(stat)?,
                size,
                content,
                modified: field(stat, "mtime:")?.into(),
            };

            let mut footprint: Vec<_> = extents.into_iter().map(|extent| extent.on_disk).collect();
            footprint.push(self.bytes_of(field(&String::from_utf8_lossy(&place), "located at block")?)?);
            if let block @ [b'1'..=b'9', ..] = field(stat, "File ACL:")?.as_bytes() {
                footprint.push(self.bytes_of(str::from_utf8(block)?)?);
            }
            anyhow::Ok(Inode { node, entries, footprint })
        };
        links.iter().map(|link| read_inode(link).with_context(|| format!("inode {}", link.inode))).collect()
    }

    /// Parses the likes of `(ETB0):9, (0-3):10-13, (4[u]):14`.
    fn extents(&self, stat: &str) -> Result<Vec<Extent>> {
        let map = stat.rsplit_once("\nEXTENTS:\n").or(stat.rsplit_once("\nBLOCKS:\n"));
        let line = map.and_then(|(_, map)| map.lines().next()).unwrap_or_default();
        let extent = |(logical, physical): (&str, &str)| {
            let file_offset = self.bytes_of(logical.trim_start_matches('(')).ok().map(|bytes| bytes.start);
            Ok(Extent { file_offset, on_disk: self.bytes_of(physical)? })
        };
        line.split(", ").filter_map(|item| item.split_once("):")).map(extent).collect()
    }

    /// `blocks` is `N` or `FIRST-LAST`.
    fn bytes_of(&self, blocks: &str) -> Result<Range<u64>> {
        let (first, last) = blocks.split_once('-').unwrap_or((blocks, blocks));
        Ok(first.parse::<u64>()? * self.block_size..(last.parse::<u64>()? + 1) * self.block_size)
    }

    /// Blocks of zeros are left out, so that they equal holes.
    fn hash(&self, image: &File, extents: &[Extent], size: u64) -> Result<u64> {
        let mut hasher = Xxh3::new();
        for Extent { file_offset, on_disk } in extents {
            let Some(file_offset) = *file_offset else { continue };
            let len = (on_disk.end - on_disk.start).min(size.saturating_sub(file_offset));
            for done in (0..len).step_by(READ_LEN as usize) {
                let mut bytes = vec![0; (len - done).min(READ_LEN) as usize];
                image.read_exact_at(&mut bytes, on_disk.start + done)?;
                let offsets = (file_offset + done..).step_by(self.block_size as usize);
                for (offset, block) in offsets.zip(bytes.chunks(self.block_size as usize)) {
                    if block.iter().any(|&byte| byte != 0) {
                        hasher.update(&offset.to_le_bytes());
                        hasher.update(block);
                    }
                }
            }
        }
        Ok(hasher.digest())
    }
}

fn attributes(stat: &str) -> Result<String> {
    let mut words = Vec::new();
    for label in ["Type:", "Mode:", "User:", "Group:", "Links:"] {
        words.push(field(stat, label)?);
    }
    words.extend(field(stat, "major/minor number:"));
    let listed = stat.split_once("\nExtended attributes:\n").map_or("", |(_, rest)| rest);
    let mut extended: Vec<_> = listed.lines().map_while(|line| line.strip_prefix("  ")).collect();
    // That one holds inline data, which is layout.
    extended.retain(|line| !line.starts_with("system.data "));
    extended.sort_unstable();
    Ok([words, extended].concat().join(" "))
}

/// Parses `ls -p`: `/INODE/MODE/UID/GID/NAME/SIZE/` and a newline for each entry.
fn entries(listing: &[u8]) -> Result<Vec<(OsString, Link)>> {
    let fields: Vec<_> = listing.split(|&byte| byte == b'/').skip(1).collect();
    let mut entries = Vec::new();
    for &[inode, mode, _, _, name, _, _] in fields.as_chunks().0 {
        let link = Link { inode: str::from_utf8(inode)?.parse()?, is_directory: mode.starts_with(b"04") };
        if link.inode != 0 && name != b"." && name != b".." {
            entries.push((OsStr::from_bytes(name).into(), link));
        }
    }
    Ok(entries)
}
