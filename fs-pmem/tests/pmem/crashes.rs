//! Power cuts in runs of commits. `writers.rs` has those among concurrent writers.

use escrow_fs_api::{FileSystem, Kind, Statistics};
use escrow_fs_pmem::{Fence, Options, Pmem};
use fastrand::Rng;

use crate::support::*;

struct History {
    start: Image,
    events: Vec<Event>,
    /// After each commit: when it had returned, the tree, and the free space with no orphans.
    commits: Vec<(usize, u64, Statistics)>,
}

#[derive(Default, Debug)]
struct Tally {
    states: usize,
    /// Those that have the commit that was under way.
    ahead: usize,
    /// Those that were cut while a cleaned log was being written or put in place.
    cleaning: usize,
}

impl History {
    fn record(commits: usize, omitted: Option<Fence>, mut change: impl FnMut(&mut Session, usize)) -> Self {
        let (start, mut states) = (formatted(8), Vec::new());
        let disk = Disk::recording(&start);
        let mut fs = Pmem::mount(disk.clone(), OPTIONS).unwrap();
        omitted.inspect(|&fence| fs.omit_fence(fence));
        let mut session = Session::on(disk.clone(), fs);
        for commit in 0..=commits {
            if commit > 0 {
                change(&mut session, commit - 1);
                session.commit();
            }
            states.push((disk.now(), fingerprint(&*session.fs), mount(&disk.image()).unwrap().statistics()));
        }
        assert_shows(&*session.fs, &session.tree);
        session.fs.unmount().unwrap();
        Self { start, events: disk.events(), commits: states }
    }

    /// Whether a word of the inode table is about to change from one log to another, or just has.
    fn is_cleaning(&self, at: usize) -> bool {
        let head = |event: &Event| match event {
            Event::FileSystem(offset @ 4096..8192, word) => Some((*offset, word[..] != [0; 8])),
            _ => None,
        };
        (at.saturating_sub(2)..self.events.len().min(at + 2)).any(|at| {
            let Some((ino, true)) = head(&self.events[at]) else { return false };
            let last = self.events[..at].iter().rev().filter_map(head).find(|(other, _)| *other == ino);
            last.map_or(self.start.bytes(ino, 8) != [0; 8], |(_, had_log)| had_log)
        })
    }

    /// Recovery must find the last commit that had returned, or the one after, and says which.
    fn judge_state(&self, at: usize, crashed: &Image, rng: &mut Rng) -> Result<bool, String> {
        let recovering = Disk::recording(crashed);
        let fs = Pmem::mount(recovering.clone(), OPTIONS).map_err(|error| error.to_string())?;
        let (tree, statistics) = (fingerprint(&fs), fs.statistics());
        let returned = self.commits.iter().rposition(|commit| commit.0 <= at).unwrap();
        let mut allowed = self.commits[returned..].iter().take(2);
        let ahead = allowed.position(|commit| (commit.1, commit.2) == (tree, statistics));
        let ahead = ahead.ok_or("the tree is torn, or space has leaked")? == 1;

        let same =
            |fs: &Pmem| (fingerprint(fs) == tree).then_some(()).ok_or("it finds another tree".to_string());
        let remount = |image: &Image| mount(image).map_err(|error| error.to_string());
        match rng.u8(..16) {
            0 => {
                let untouched = Disk::recording(crashed);
                same(&Pmem::mount(untouched.clone(), Options { read_only: true, ..OPTIONS }).unwrap())?;
                assert_eq!(untouched.now(), 0, "a read-only mount has written");
            }
            1 => cuts(crashed, &recovering.events(), |cut| same(&remount(&cut.state(rng))?))?,
            // The next transactions reuse the number of one that was dropped, and must not revive it.
            2 => {
                let mut session = Session::on(recovering.clone(), fs);
                for name in ["one", "two"] {
                    session.create_file(ROOT, name, b"more");
                    session.commit();
                    if fingerprint(&remount(&recovering.image())?) != fingerprint(&*session.fs) {
                        return Err("a later commit revives part of it".into());
                    }
                }
            }
            _ => {}
        }
        Ok(ahead)
    }

    fn judge(&self, states_per_cut: usize, rng: &mut Rng, tally: &mut Tally) -> Result<(), String> {
        cuts(&self.start, &self.events, |cut| {
            for _ in 0..states_per_cut {
                let ahead = self.judge_state(cut.at, &cut.state(rng), rng);
                tally.ahead += usize::from(ahead.map_err(|failure| format!("cut {}: {failure}", cut.at))?);
            }
            tally.states += states_per_cut;
            tally.cleaning += states_per_cut * usize::from(self.is_cleaning(cut.at));
            Ok(())
        })
    }
}

fn random_changes(omitted: Option<Fence>, rng: &mut Rng) -> History {
    History::record(8, omitted, |session, _| session.change_randomly(rng, 4, true))
}

/// A few small files that change all the time, so that every log fills and is cleaned.
fn churn(omitted: Option<Fence>, rng: &mut Rng) -> History {
    let name = |commit: usize| format!("{commit:0>200}");
    History::record(60, omitted, |session, commit| {
        if commit == 0 {
            session.create_file(ROOT, "data", &[1; 5 * PAGE as usize]);
            session.create(ROOT, "dir", Kind::Directory);
        }
        let (file, dir) = (session.find("data"), session.find("dir"));
        for page in [0, 2, 4] {
            session.write(file, page * PAGE + rng.u64(..99), &random::bytes(rng, 9), Way::Fresh);
        }
        session.link(dir, name(commit), file);
        // The directory's log grows to several pages, and then shrinks at once.
        if commit % 20 == 19 {
            (commit - 19..=commit).for_each(|commit| session.remove(dir, name(commit)));
        }
        match commit % 4 {
            0 => _ = session.create_file(ROOT, "brief", b"brief"),
            1 => session.remove(ROOT, "brief"),
            _ => {}
        }
    })
}

#[test]
fn every_cut_in_random_changes_recovers_to_a_committed_state() {
    let (mut rng, mut tally) = (seeded(1), Tally::default());
    while tally.states < rounds(4000) {
        random_changes(None, &mut rng).judge(4, &mut rng, &mut tally).unwrap();
    }
    println!("{tally:?}");
    assert!(tally.ahead > 0 && tally.ahead < tally.states, "the cuts have missed the commits");
}

#[test]
fn every_cut_while_logs_are_cleaned_recovers_to_a_committed_state() {
    let (mut rng, mut tally) = (seeded(2), Tally::default());
    while tally.states < rounds(4000) {
        churn(None, &mut rng).judge(12, &mut rng, &mut tally).unwrap();
    }
    println!("{tally:?}");
    assert!(tally.cleaning >= 100, "the cuts have missed the cleaner");
}

/// In one thread, the next fence covers for each of the other kinds. `writers.rs` removes the one after a mark.
#[test]
fn with_one_fence_removed_some_cut_does_not() {
    let mut rng = seeded(3);
    for fence in [Fence::Entries, Fence::Journal, Fence::LogPages, Fence::Head] {
        let mut trial = || churn(Some(fence), &mut rng).judge(12, &mut rng, &mut Tally::default()).err();
        let failure = (0..20).find_map(|_| trial());
        println!("without {fence:?}: {}", failure.unwrap_or_else(|| panic!("{fence:?} is not needed")));
    }
}
