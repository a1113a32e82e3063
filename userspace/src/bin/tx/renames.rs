//! The renames of a list of changes, which are all that `tx` keeps of it. Their paths share a trie, so each
//! costs little however deep it is.
//!
//! Many programs rename a file to a backup, and then write a new one in its place. To the kernel that is
//! a rename and an addition. To a user the file was modified, and that is the diff to show.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use libtx::{Action, Change, FileKind};

type Id = usize;

/// The empty path.
const TOP: Id = 0;

#[derive(Default)]
struct Node {
    parent: Id,
    name: Rc<[u8]>,
    /// The old path of what was renamed to here.
    origin: Option<Id>,
    /// The new path of the regular file that was here.
    moved_to: Option<Id>,
    is_rewritten: bool,
    is_backup: bool,
}

pub struct Renames {
    nodes: Vec<Node>,
    children: BTreeMap<(Id, Rc<[u8]>), Id>,
    /// Below a folder that has moved, equal paths from before and after are different places.
    has_moved_folder: bool,
}

impl Renames {
    pub fn new() -> Self {
        Self { nodes: vec![Node::default()], children: BTreeMap::new(), has_moved_folder: false }
    }

    /// Takes each change in the kernel's order, in which a path's rename comes before its addition.
    pub fn note(&mut self, change: &Change) {
        let is_file = change.kind == FileKind::Regular;
        match &change.action {
            Action::Renamed { from } => {
                let (from, to) = (self.insert(from), self.insert(&change.path));
                self.nodes[to].origin = Some(from);
                self.nodes[from].moved_to = is_file.then_some(to);
                self.has_moved_folder |= change.kind == FileKind::Directory;
            }
            Action::Added if is_file => {
                if let Some(from) = self.find(&change.path)
                    && let Some(to) = self.nodes[from].moved_to
                {
                    self.nodes[from].is_rewritten = true;
                    self.nodes[to].is_backup = true;
                }
            }
            _ => {}
        }
    }

    /// The changes that were noted, again, as a user sees them.
    pub fn with_backups_as_modifications<E>(
        &self,
        changes: impl Iterator<Item = Result<Change, E>>,
    ) -> impl Iterator<Item = Result<Change, E>> {
        let (mut changes, mut backups) = (changes.peekable(), self.backups().peekable());
        std::iter::from_fn(move || {
            loop {
                let next = match changes.peek() {
                    Some(Err(_)) => return changes.next(),
                    next => next.and_then(|next| next.as_ref().ok()),
                };
                if let Some(path) = backups.next_if(|path| next.is_none_or(|next| path <= next.first_path()))
                {
                    let kind = FileKind::Regular;
                    let mut backup = Change { action: Action::Deleted, kind, path };
                    backup.action = if next == Some(&backup) { Action::Modified } else { Action::Added };
                    return Some(Ok(backup));
                }
                if let Some(change) = self.in_place_of(changes.next()?.ok()?) {
                    return Some(Ok(change));
                }
            }
        })
    }

    fn in_place_of(&self, change: Change) -> Option<Change> {
        let may_change = change.kind == FileKind::Regular && !self.has_moved_folder;
        let node = may_change.then(|| self.find(change.first_path())).flatten().map(|id| &self.nodes[id]);
        match (node, &change.action) {
            (Some(Node { is_rewritten: true, .. }), Action::Renamed { from }) => {
                Some(Change { action: Action::Modified, kind: change.kind, path: from.clone() })
            }
            (_, Action::Renamed { .. }) => Some(change),
            (Some(node), _) if node.is_rewritten || node.is_backup => None,
            _ => Some(change),
        }
    }

    /// In order of path.
    fn backups(&self) -> impl Iterator<Item = PathBuf> {
        let mut pending = Vec::from_iter((!self.has_moved_folder).then_some(TOP));
        let all = std::iter::from_fn(move || {
            let id = pending.pop()?;
            let children = self.children.range((id, Rc::default())..(id + 1, Rc::default()));
            pending.extend(children.rev().map(|(_, &child)| child));
            Some(id)
        });
        all.filter(|&id| self.nodes[id].is_backup).map(|id| self.path(id))
    }

    /// Where `path` is outside the transaction, which may have moved it or a folder above it.
    pub fn origin(&self, path: &Path) -> PathBuf {
        self.trace_back(path, true)
    }

    /// The same, but a backup counts as written, and not as moved.
    pub fn before(&self, path: &Path) -> PathBuf {
        self.trace_back(path, self.has_moved_folder)
    }

    fn trace_back(&self, path: &Path, follows_backups: bool) -> PathBuf {
        let origins = self.walk(path).enumerate().filter_map(|(index, id)| {
            let node = &self.nodes[id?];
            Some((index, node.origin.filter(|_| !node.is_backup || follows_backups)?))
        });
        let Some((index, origin)) = origins.last() else { return path.into() };
        self.path(origin).iter().chain(path.iter().skip(index + 1)).collect()
    }

    /// The node of each ancestor of `path` and then its own, up to the first that has none.
    fn walk(&self, path: &Path) -> impl Iterator<Item = Option<Id>> {
        path.iter().scan(Some(TOP), |id, name| {
            *id = self.children.get(&((*id)?, name.as_bytes().into())).copied();
            Some(*id)
        })
    }

    fn find(&self, path: &Path) -> Option<Id> {
        self.walk(path).last()?
    }

    fn insert(&mut self, path: &Path) -> Id {
        path.iter().fold(TOP, |parent, name| {
            *self.children.entry((parent, name.as_bytes().into())).or_insert_with_key(|(_, name)| {
                self.nodes.push(Node { parent, name: name.clone(), ..Node::default() });
                self.nodes.len() - 1
            })
        })
    }

    fn path(&self, id: Id) -> PathBuf {
        let upwards = std::iter::successors(Some(id), |&id| Some(self.nodes[id].parent));
        let names: Vec<_> =
            upwards.take_while(|&id| id != TOP).map(|id| OsStr::from_bytes(&self.nodes[id].name)).collect();
        names.into_iter().rev().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(action: Action, path: &str) -> Change {
        Change { action, kind: FileKind::Regular, path: path.into() }
    }

    fn moved(from: &str, to: &str) -> Change {
        file(Action::Renamed { from: from.into() }, to)
    }

    fn moved_folder(from: &str, to: &str) -> Change {
        Change { kind: FileKind::Directory, ..moved(from, to) }
    }

    fn noted(changes: &[Change]) -> Renames {
        let mut renames = Renames::new();
        changes.iter().for_each(|change| renames.note(change));
        renames
    }

    fn as_users_see(changes: &[Change]) -> Vec<Change> {
        let changes_again = changes.iter().cloned().map(Ok::<_, ()>);
        noted(changes).with_backups_as_modifications(changes_again).flatten().collect()
    }

    #[test]
    fn a_file_that_is_backed_up_and_rewritten_is_modified() {
        let (added, modified) = (|path| file(Action::Added, path), |path| file(Action::Modified, path));
        let mut kernels = vec![
            moved("/a", "/a-old"),
            added("/a"),
            file(Action::Deleted, "/a-old"),
            moved("/b", "/z~"),
            added("/b"),
            moved("/c", "/d"),
            moved("/e", "/a/early"),
            added("/e"),
        ];
        let users = [
            modified("/a"),
            added("/a/early"),
            modified("/a-old"),
            modified("/b"),
            moved("/c", "/d"),
            modified("/e"),
            added("/z~"),
        ];
        assert_eq!(as_users_see(&kernels), users);
        assert_eq!(noted(&kernels).before("/a-old".as_ref()).as_os_str(), "/a-old");

        kernels.push(moved_folder("/f", "/g"));
        assert_eq!(as_users_see(&kernels), kernels);
    }

    #[test]
    fn the_nearest_rename_says_where_a_file_came_from() {
        let renames = noted(&[moved("/file", "/new/moved"), moved_folder("/old", "/new")]);
        for (path, origin) in [("/new/a", "/old/a"), ("/new/moved", "/file"), ("/newer", "/newer")] {
            assert_eq!(renames.before(path.as_ref()).as_os_str(), origin);
        }
    }
}
