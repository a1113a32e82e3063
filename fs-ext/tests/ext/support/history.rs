//! A run of commits, and the judge of what a power cut in it leaves.

use escrow_fs_api::FileSystem;
use escrow_fs_ext::Ext;
use fastrand::Rng;

use super::{Disk, Event, Image, Session, Tree, read_tree, visible};

pub struct History {
    pub start: Image,
    pub events: Vec<Event>,
    /// Each tree, with the number of events after which its commit had returned.
    trees: Vec<(usize, Tree)>,
}

/// Recovers a disk as a mount does, and has e2fsck check the result.
pub fn recovered(image: &Image) -> Result<(Tree, Image), String> {
    let disk = Disk::new(image);
    let ext = Ext::mount(disk.clone(), false).map_err(|error| error.to_string())?;
    let tree =
        read_tree(&ext).and_then(|tree| ext.unmount().map(|()| tree)).map_err(|errno| errno.to_string())?;
    disk.image().complaints().map_or(Ok((tree, disk.image())), Err)
}

fn shown_read_only(image: &Image) -> Result<Tree, String> {
    let disk = Disk::new(image);
    let ext = Ext::mount(disk.clone(), true).map_err(|error| error.to_string())?;
    let tree = read_tree(&ext).map_err(|errno| errno.to_string())?;
    assert_eq!((ext.unmount(), disk.event_count()), (Ok(()), 0), "a read-only mount has written");
    Ok(tree)
}

impl History {
    /// Commits after each call of `change`, which is given the number of the commit, and then unmounts.
    pub fn record(start: &Image, commits: usize, mut change: impl FnMut(&mut Session, usize)) -> Self {
        let mut session = Session::new(start);
        let mut trees = vec![(0, visible(&session.tree))];
        for commit in 0..commits {
            change(&mut session, commit);
            session.commit();
            trees.push((session.disk.event_count(), visible(&session.tree)));
        }
        session.fs.unmount().unwrap();
        Self { start: start.clone(), events: session.disk.events(), trees }
    }

    /// The cuts just before each flush, where the most is in doubt, and just after the last.
    pub fn cuts(&self) -> Vec<usize> {
        let flushes = self.events.iter().enumerate().filter(|(_, event)| matches!(event, Event::Flush));
        flushes.map(|(at, _)| at).chain([self.events.len()]).collect()
    }

    /// Cuts the power after `cut` events, and returns the number of commits that survive. Every way of
    /// recovering must find the last commit that had returned, or the one after, and all the same one.
    pub fn judge(&self, cut: usize, rng: &mut Rng) -> Result<usize, String> {
        let crashed = self.start.after_cut(&self.events[..cut], rng);
        let (tree, _) = recovered(&crashed)?;
        let returned = self.trees.iter().rposition(|(events, _)| *events <= cut).unwrap();
        let mut allowed = self.trees.iter().enumerate().skip(returned).take(2);
        let (commits, _) = allowed.find(|(_, (_, expected))| *expected == tree).ok_or("the tree is torn")?;

        let mut replayed = crashed.clone();
        if let Some(complaints) = replayed.replay_with_e2fsck().or_else(|| replayed.complaints()) {
            return Err(format!("after a replay by e2fsck: {complaints}"));
        }
        let recovering = Disk::new(&crashed);
        Ext::mount(recovering.clone(), false).unwrap();
        let events = recovering.events();
        let cut_again = crashed.after_cut(&events[..rng.usize(..=events.len())], rng);
        for (way, other) in [
            ("a read-only mount", shown_read_only(&crashed)?),
            ("e2fsck", recovered(&replayed)?.0),
            ("a recovery that is cut in turn", recovered(&cut_again)?.0),
        ] {
            if other != tree {
                return Err(format!("{way} finds another tree"));
            }
        }
        Ok(commits)
    }

    /// Both the first tree and the last must occur, or the cuts have missed the commits.
    #[track_caller]
    pub fn assert_atomic(&self, cuts: impl IntoIterator<Item = usize>, rng: &mut Rng) {
        let judge = |cut| self.judge(cut, rng).unwrap_or_else(|failure| panic!("cut {cut}: {failure}"));
        let outcomes: Vec<_> = cuts.into_iter().map(judge).collect();
        let last = self.trees.iter().position(|(_, tree)| *tree == self.trees[self.trees.len() - 1].1);
        assert!(outcomes.contains(&0) && outcomes.iter().max().copied() >= last, "{outcomes:?}");
    }
}
