//! Reverses a record, inside a transaction.
//!
//! It checks the new tree, takes it apart from the leaves up, and builds the old one from the root down. What was
//! renamed waits in between under a spare name. Since all of it rolls back, it can refuse at any point.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::FileType;

use super::format::{ENTRIES, Effect, Entry, Head, State};
use super::restore::{self, Restorer};
use super::{History, boot_id};
use crate::attempt::{Attempt, Refusal};
use crate::listing::Watchdog;
use crate::node::{Node, Side};
use crate::queue::Action;
use crate::text::{printable, say};

/// Of the paths in a message.
const NAMED: usize = 20;

struct Undo<'a> {
    recorded_at: (i64, i64),
    restorer: Restorer,
    /// The paths that have changed since.
    changed: BTreeSet<&'a Path>,
    /// New folders that have gained entries since.
    kept: BTreeSet<&'a Path>,
    /// For each folder that the undo changes, by inode, whether its entries had been left alone since.
    was_quiet: HashMap<(u64, u64), bool>,
    /// The last folder that was found to be reached through no link.
    checked_folder: PathBuf,
    /// What is to be moved back, by its old path.
    parked: HashMap<&'a Path, PathBuf>,
    /// The folders that were made again.
    made: Vec<(&'a Path, &'a Node)>,
}

pub fn undo(attempt: &Attempt, number: u64, force: bool) -> Result<(), Refusal> {
    let watchdog = Watchdog::new(attempt, attempt.options.timeout)?;
    let failed = |error: anyhow::Error| Refusal::own_failure(format_args!("cannot undo {number}: {error:#}"));
    let (folder, head, entries) = load(number).map_err(failed)?;
    let mut undo = Undo {
        recorded_at: head.time,
        restorer: Restorer::new(folder),
        changed: BTreeSet::new(),
        kept: BTreeSet::new(),
        was_quiet: HashMap::new(),
        checked_folder: PathBuf::new(),
        parked: HashMap::new(),
        made: Vec::new(),
    };
    let in_new_tree: Vec<_> = sorted(&entries, |entry| match entry.effect {
        Effect::Deleted { .. } | Effect::Touched { .. } => None,
        _ => Some(entry.path.as_ref()),
    });
    let in_old_tree = sorted(&entries, |entry| match &entry.effect {
        Effect::Deleted { .. } => Some(entry.path.as_ref()),
        Effect::Renamed { from, .. } => Some(from.as_ref()),
        _ => None,
    });
    let touched =
        sorted(&entries, |entry| matches!(entry.effect, Effect::Touched { .. }).then(|| entry.path.as_ref()));
    let moving: HashSet<_> = in_new_tree
        .iter()
        .filter(|(_, effect)| !matches!(effect, Effect::Modified { .. }))
        .map(|&(path, _)| path)
        .collect();
    let step = |path: &Path, outcome: Result<()>| {
        watchdog.check().and(outcome.with_context(|| printable(path)).map_err(failed))
    };
    let refuse_if_changed = |undo: &Undo| match undo.changed.is_empty() || force {
        true => Ok(()),
        false => Err(Refusal::own_failure(format_args!(
            "changed since record {number}: {}; --force would undo it anyway",
            names(&undo.changed)
        ))),
    };

    entries.iter().for_each(|entry| undo.count_lost_name(&entry.effect));
    in_new_tree.iter().try_for_each(|&(path, effect)| step(path, undo.check(path, effect)))?;
    refuse_if_changed(&undo)?;
    for wants_same_inode in [true, false] {
        for &(path, effect) in &in_new_tree {
            step(path, undo.revert(path, effect, wants_same_inode))?;
        }
    }
    in_new_tree
        .iter()
        .rev()
        .try_for_each(|&(path, effect)| step(path, undo.take_away(path, effect, &moving)))?;
    undo.checked_folder.clear();
    in_old_tree.iter().try_for_each(|&(path, effect)| step(path, undo.put_back(path, effect)))?;
    refuse_if_changed(&undo)?;
    touched.iter().try_for_each(|&(path, effect)| step(path, undo.restore_time(path, effect)))?;
    for &(path, node) in undo.made.iter().rev() {
        let restored = restore::set_attributes(path, node)
            .and_then(|()| restore::set_times(path, Some(node.accessed), node.modified));
        step(path, restored.map_err(Into::into))?;
    }

    if !undo.changed.is_empty() {
        say(format_args!(
            "overriding later changes, which the record of this undo keeps: {}",
            names(&undo.changed)
        ));
    }
    undo.kept.retain(|path| path.exists());
    if !undo.kept.is_empty() {
        say(format_args!("keeping folders that hold later files: {}", names(&undo.kept)));
    }
    service_actions(&head)
        .iter()
        .try_for_each(|action| attempt.queue.push(action))
        .map_err(Refusal::own_failure)
}

fn load(number: u64) -> Result<(PathBuf, Head, Vec<Entry>)> {
    let history = History::open()?;
    let (folder, head) = (history.folder(number), history.head(number)?);
    let file = BufReader::new(File::open(folder.join(ENTRIES)).context(ENTRIES)?);
    let mut entries: Vec<Entry> =
        serde_json::Deserializer::from_reader(file).into_iter().collect::<Result<_, _>>().context(ENTRIES)?;
    let changes = entries.iter().filter(|entry| !matches!(entry.effect, Effect::Touched { .. })).count();
    if changes as u64 != head.counts.iter().fold(0, |sum, &count| count.saturating_add(sum)) {
        bail!("{ENTRIES} is incomplete");
    }
    let is_same_boot = head.boot == boot_id();
    entries.retain(|entry| is_same_boot || !entry.volatile);
    Ok((folder, head, entries))
}

/// A folder comes before what it holds.
fn sorted<'a>(
    entries: &'a [Entry],
    path: impl Fn(&'a Entry) -> Option<&'a Path>,
) -> Vec<(&'a Path, &'a Effect)> {
    let mut sorted: Vec<_> = entries.iter().filter_map(|entry| Some((path(entry)?, &entry.effect))).collect();
    sorted.sort_by_key(|&(path, _)| path);
    sorted
}

fn names(paths: &BTreeSet<&Path>) -> String {
    let named = paths.iter().take(NAMED).map(printable).collect::<Vec<_>>().join(", ");
    if paths.len() > NAMED { format!("{named} and {} more", paths.len() - NAMED) } else { named }
}

/// Each unit ends as it was before: stopped while the manager still knows it, or restarted from its old files.
fn service_actions(head: &Head) -> Vec<Action> {
    let those = |verb, was_active| {
        let units = head.services.iter().filter(move |service| service.was_active == was_active);
        units.map(move |service| {
            Action::service(verb, Some(&service.unit), crate::services::is_active(&service.unit))
        })
    };
    let reload = (!head.services.is_empty()).then(|| Action::service("daemon-reload", None, false));
    those("stop", false).chain(reload).chain(those("restart", true)).collect()
}

impl<'a> Undo<'a> {
    fn count_lost_name(&mut self, effect: &Effect) {
        let lost = match effect {
            Effect::Deleted { before } => before,
            Effect::Modified { before, after } if before.node.inode != after.node.inode => before,
            _ => return,
        };
        *self.restorer.lost_names.entry(lost.node.inode).or_default() += 1;
    }

    /// What is at `path` now. Its folders were real ones, and a link in the place of one could lead root anywhere.
    fn look(&mut self, path: &Path) -> Result<Option<Node>> {
        let folder = path.parent().unwrap_or(path);
        if folder != self.checked_folder {
            let is_no_folder = |path: &&Path| path.symlink_metadata().is_ok_and(|status| !status.is_dir());
            if let Some(obstacle) = folder.ancestors().find(is_no_folder) {
                bail!("{} is no longer a folder", printable(obstacle));
            }
            self.checked_folder = folder.into();
        }
        Ok(Side::Own.node(path)?)
    }

    /// Comes before each change to the entry at `path`.
    fn note_folder_of(&mut self, path: &Path) -> io::Result<()> {
        let folder = path.parent().unwrap_or(path).metadata()?;
        let is_quiet = (folder.mtime(), folder.mtime_nsec()) <= self.recorded_at;
        self.was_quiet.entry((folder.dev(), folder.ino())).or_insert(is_quiet);
        Ok(())
    }

    fn check(&mut self, path: &'a Path, effect: &Effect) -> Result<()> {
        let is_unchanged = match (effect, self.look(path)?) {
            (Effect::Added { .. }, None) => true,
            (Effect::Added { after } | Effect::Modified { after, .. }, Some(now)) => {
                after.is_at(path, &now)?
            }
            (Effect::Renamed { mode, .. }, Some(now)) => now.kind() == FileType::from_raw_mode(*mode),
            _ => false,
        };
        self.changed.extend((!is_unchanged).then_some(path));
        Ok(())
    }

    /// Files that kept their inodes go first, since the others may be links to them.
    fn revert(&mut self, path: &'a Path, effect: &'a Effect, wants_same_inode: bool) -> Result<()> {
        let Effect::Modified { before, after } = effect else { return Ok(()) };
        let now = self.look(path)?.filter(|now| now.kind() == before.node.kind());
        let keeps_inode =
            before.node.inode == after.node.inode && before.node.target.is_none() || before.node.is_dir();
        match now.filter(|_| keeps_inode) {
            Some(now) if wants_same_inode && now.is_dir() => {
                restore::set_attributes(path, &before.node)?;
                if now.modified == after.node.modified {
                    restore::set_times(path, None, before.node.modified)?;
                }
                Ok(())
            }
            Some(_) if wants_same_inode => self.restorer.overwrite(path, before),
            None if !wants_same_inode => self.clear(path).and_then(|()| self.create(path, before)),
            _ => Ok(()),
        }
    }

    fn take_away(&mut self, path: &'a Path, effect: &'a Effect, moving: &HashSet<&Path>) -> Result<()> {
        if matches!(effect, Effect::Modified { .. }) {
            return Ok(());
        }
        let Some(now) = self.look(path)? else { return Ok(()) };
        self.note_folder_of(path)?;
        match effect {
            Effect::Renamed { from, .. } => {
                // Above the highest name that is new, the two trees are the same.
                let highest = path.ancestors().filter(|path| moving.contains(path)).last().unwrap_or(path);
                let spare =
                    highest.with_file_name(format!(".tx-undo-{}-{}", self.recorded_at.1, self.parked.len()));
                self.note_folder_of(&spare)?;
                rustix::fs::renameat_with(
                    rustix::fs::CWD,
                    path,
                    rustix::fs::CWD,
                    &spare,
                    rustix::fs::RenameFlags::NOREPLACE,
                )?;
                self.parked.insert(from.as_ref(), spare);
            }
            _ if now.is_dir() => match fs::remove_dir(path) {
                Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {
                    self.kept.retain(|inner| !inner.starts_with(path));
                    self.kept.insert(path);
                }
                outcome => outcome?,
            },
            _ => match fs::remove_file(path) {
                Err(error)
                    if error.kind() == ErrorKind::PermissionDenied
                        && path.parent().is_some_and(|it| moving.contains(it)) =>
                {
                    // A new folder that its owner made read-only.
                    fs::set_permissions(path.with_file_name("."), Permissions::from_mode(0o700))?;
                    fs::remove_file(path)?;
                }
                outcome => outcome?,
            },
        }
        Ok(())
    }

    fn put_back(&mut self, path: &'a Path, effect: &'a Effect) -> Result<()> {
        let (now, parked) = (self.look(path)?, self.parked.remove(path));
        match (effect, &now) {
            (Effect::Deleted { before }, Some(now)) if before.is_at(path, now)? => return Ok(()),
            (Effect::Deleted { before }, Some(now)) if before.node.is_dir() && now.is_dir() => {
                self.changed.insert(path);
                self.made.push((path, &before.node));
                return Ok(());
            }
            (Effect::Renamed { .. }, _) if parked.is_none() => return Ok(()),
            _ => {}
        }
        if now.is_some() || !path.parent().is_some_and(Path::exists) {
            self.changed.insert(path);
        }
        self.clear(path)?;
        match (effect, parked) {
            (Effect::Deleted { before }, _) => self.create(path, before),
            (_, parked) => Ok(parked.map_or(Ok(()), |parked| fs::rename(parked, path))?),
        }
    }

    /// Leaves nothing at `path`, in a folder that exists.
    fn clear(&mut self, path: &Path) -> Result<()> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        self.note_folder_of(path)?;
        match path.symlink_metadata() {
            Ok(status) if status.is_dir() => fs::remove_dir_all(path)?,
            Ok(_) => fs::remove_file(path)?,
            Err(_) => {}
        }
        Ok(())
    }

    fn create(&mut self, path: &'a Path, before: &'a State) -> Result<()> {
        self.made.extend(before.node.is_dir().then_some((path, &before.node)));
        self.restorer.create(path, before)
    }

    fn restore_time(&mut self, path: &Path, effect: &Effect) -> Result<()> {
        if let (Effect::Touched { modified }, Some(now)) = (effect, self.look(path)?)
            && self.was_quiet.get(&now.inode) == Some(&true)
        {
            restore::set_times(path, None, *modified)?;
        }
        Ok(())
    }
}
