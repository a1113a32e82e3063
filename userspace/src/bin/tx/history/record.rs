//! Saves what the transaction replaces, inside that same transaction.

use std::collections::{HashMap, HashSet};
use std::fs::{DirBuilder, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result};
use libtx::{Action, Change};
use nix::unistd::getuid;

use super::format::{DATA, ENTRIES, Effect, Entry, HEAD, Head, Service, State, VERSION};
use super::{History, boot_id};
use crate::attempt::Refusal;
use crate::listing::{Listing, Watchdog, column};
use crate::node::{Node, Side};
use crate::renames::Renames;
use crate::text::{Bytes, printable};
use crate::{data, queue};

struct Recorder {
    folder: PathBuf,
    entries: BufWriter<File>,
    counts: [u64; 4],
    bytes: u64,
    /// The copy and the hash of each inode that has one.
    saved: HashMap<(u64, u64), (u64, String)>,
    touched: HashSet<PathBuf>,
    /// By device.
    is_volatile: HashMap<u64, bool>,
}

/// Gives the record's number. `listing` was opened before, so the record is not in it.
pub fn record(listing: &mut Listing, watchdog: &Watchdog, command: Vec<Bytes>) -> Result<u64, Refusal> {
    let failed = |error: anyhow::Error| Refusal::own_failure(format_args!("cannot record: {error:#}"));
    let history = History::open().map_err(failed)?;
    let number = history.add().with_context(|| printable(&history.0)).map_err(failed)?;
    let mut recorder = Recorder::new(history.folder(number)).map_err(|error| failed(error.into()))?;
    listing.for_each_of_the_kernels(watchdog, |change, renames| {
        recorder.add(change, renames).with_context(|| printable(&change.path)).map_err(failed)
    })?;
    let services = services(&watchdog.attempt.queue.actions()?, watchdog.attempt.options.skips_services);
    recorder.finish(command, services).and_then(|()| history.prune()).map_err(failed)?;
    Ok(number)
}

fn services(actions: &[queue::Action], are_skipped: bool) -> Vec<Service> {
    let mut services = Vec::<Service>::new();
    for action in actions.iter().filter(|_| !are_skipped) {
        if let queue::Action::Service { unit: Some(unit), was_active, .. } = action
            && !services.iter().any(|known| known.unit == *unit)
        {
            services.push(Service { unit: unit.clone(), was_active: *was_active });
        }
    }
    services
}

fn create(path: PathBuf) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

fn require(side: Side, path: &Path) -> io::Result<Node> {
    side.node(path)?.ok_or(ErrorKind::NotFound.into())
}

impl Recorder {
    fn new(folder: PathBuf) -> io::Result<Self> {
        DirBuilder::new().mode(0o700).create(folder.join(DATA))?;
        let entries = BufWriter::with_capacity(64 << 10, create(folder.join(ENTRIES))?);
        let (saved, touched, is_volatile) = Default::default();
        Ok(Self { folder, entries, counts: [0; 4], bytes: 0, saved, touched, is_volatile })
    }

    fn add(&mut self, change: &Change, renames: &Renames) -> Result<()> {
        let path = &change.path;
        let (device, effect) = match &change.action {
            Action::Added => {
                let after = after(path)?;
                (after.node.inode.0, Effect::Added { after })
            }
            Action::Modified => {
                let (before, after) = (self.save(&renames.origin(path))?, after(path)?);
                (after.node.inode.0, Effect::Modified { before, after })
            }
            Action::Deleted => {
                let before = self.save(path)?;
                (before.node.inode.0, Effect::Deleted { before })
            }
            Action::Renamed { from } => {
                let node = require(Side::Own, path)?;
                (node.inode.0, Effect::Renamed { from: from.as_path().into(), mode: node.mode })
            }
        };
        let is_gone = change.action == Action::Deleted;
        let old_folder = change.first_path().parent().filter(|_| is_gone || change.first_path() != path);
        let new_folder = path.parent().filter(|_| !is_gone).map(|folder| renames.origin(folder));
        let volatile = self.is_volatile(device, path);
        self.write(path, effect, volatile)?;
        for folder in old_folder.map(Path::to_owned).into_iter().chain(new_folder) {
            if self.touched.insert(folder.clone())
                && let Some(node) = Side::Committed.node(&folder)?.filter(Node::is_dir)
            {
                self.write(&folder, Effect::Touched { modified: node.modified }, volatile)?;
            }
        }
        self.counts[column(&change.action)] += 1;
        Ok(())
    }

    fn save(&mut self, path: &Path) -> io::Result<Box<State>> {
        let node = require(Side::Committed, path)?;
        if node.is_file() && !self.saved.contains_key(&node.inode) {
            let number = self.saved.len() as u64;
            let copy = create(self.folder.join(DATA).join(number.to_string()))?;
            self.saved.insert(node.inode, (number, data::copy(&Side::Committed.open(path)?, &copy)?));
            self.bytes += copy.metadata()?.blocks() * 512;
        }
        let (data, hash) = self.saved.get(&node.inode).filter(|_| node.is_file()).cloned().unzip();
        Ok(Box::new(State { node, hash, data }))
    }

    fn is_volatile(&mut self, device: u64, path: &Path) -> bool {
        *self.is_volatile.entry(device).or_insert_with(|| {
            let folder = path
                .ancestors()
                .find(|it| it.symlink_metadata().is_ok_and(|it| it.is_dir() && it.dev() == device));
            folder
                .is_some_and(|it| rustix::fs::statfs(it).is_ok_and(|it| it.f_type == nix::libc::TMPFS_MAGIC))
        })
    }

    fn write(&mut self, path: &Path, effect: Effect, volatile: bool) -> io::Result<()> {
        let line = serde_json::to_string(&Entry { path: path.into(), effect, volatile })? + "\n";
        self.bytes += line.len() as u64;
        self.entries.write_all(line.as_bytes())
    }

    fn finish(mut self, command: Vec<Bytes>, services: Vec<Service>) -> Result<()> {
        self.entries.flush()?;
        let user = crate::review::user_name(getuid().as_raw());
        let mut file = create(self.folder.join(HEAD))?;
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        let (time, Self { counts, bytes, .. }) = ((now.as_secs() as i64, now.subsec_nanos().into()), self);
        let head = Head { version: VERSION, time, boot: boot_id(), user, command, counts, bytes, services };
        Ok(file.write_all((serde_json::to_string(&head)? + "\n").as_bytes())?)
    }
}

fn after(path: &Path) -> io::Result<Box<State>> {
    let node = require(Side::Own, path)?;
    let hash = node.is_file().then(|| data::hash(&Side::Own.open(path)?)).transpose()?;
    Ok(Box::new(State { node, hash, data: None }))
}
