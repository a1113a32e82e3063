//! Commits over several disks, cut at every request.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, FileSystem, Kind, commit_two_phase};
use escrow_fs_ext::{Ext, MountError, inspect, resolve_in_doubt};
use fastrand::Rng;

use crate::support::*;

/// How many events each disk had seen at some moment.
type Moment = Vec<usize>;

struct Run {
    starts: Vec<Image>,
    sessions: Vec<Session>,
    /// Just before each flush of any disk, and at the end.
    moments: Vec<Moment>,
}

/// Runs `work`, and notes the moments at which a cut could matter.
fn watch(disks: &[Arc<Disk>], work: impl FnOnce()) -> Vec<Moment> {
    let (moments, all) = (Arc::new(Mutex::new(Vec::new())), disks.to_vec());
    let sink = moments.clone();
    let note = move || sink.lock().unwrap().push(all.iter().map(|disk| disk.event_count()).collect());
    disks.iter().for_each(|disk| *disk.on_flush.lock().unwrap() = Some(Box::new(note.clone())));
    work();
    disks.iter().for_each(|disk| *disk.on_flush.lock().unwrap() = None);
    note();
    moments.lock().unwrap().clone()
}

fn devices(disks: &[Arc<Disk>]) -> Vec<Arc<dyn BlockDevice>> {
    disks.iter().map(|disk| disk.clone() as _).collect()
}

fn changed(starts: &[Image]) -> Vec<Session> {
    let change = |(seed, start)| {
        let mut session = Session::new(start);
        session.create(ROOT, "earlier", Kind::Directory);
        session.commit();
        session.create_file(ROOT, "together", b"data");
        session.change_randomly(&mut Rng::with_seed(seed), 10, false);
        session
    };
    (0..).zip(starts).map(change).collect()
}

impl Run {
    fn new(starts: &[Image], together: bool) -> Self {
        let sessions = changed(starts);
        let changes: Vec<_> = sessions.iter().map(|session| session.changes().unwrap().0).collect();
        let parts: Vec<_> =
            sessions.iter().map(|session| &*session.fs as &dyn FileSystem).zip(&changes).collect();
        let disks: Vec<_> = sessions.iter().map(|session| session.disk.clone()).collect();
        let groups = parts.chunks(if together { parts.len() } else { 1 });
        let moments =
            watch(&disks, || assert!(groups.flat_map(commit_two_phase).all(|outcome| outcome.is_ok())));
        sessions.iter().for_each(|session| assert_shows(&*session.fs, &session.tree));
        Self { starts: starts.to_vec(), sessions, moments }
    }

    fn cut(&self, moment: &Moment, rng: &mut Rng) -> Vec<Arc<Disk>> {
        let events =
            self.sessions.iter().zip(moment).map(|(session, &count)| session.disk.events()[..count].to_vec());
        self.starts
            .iter()
            .zip(events)
            .map(|(start, events)| Disk::new(&start.after_cut(&events, rng)))
            .collect()
    }

    /// A state in which every disk has prepared, and none has committed.
    fn in_doubt(&self, rng: &mut Rng) -> Vec<Arc<Disk>> {
        let mut states = self.moments.iter().cycle().map(|moment| self.cut(moment, rng));
        states.find(|disks| disks.iter().all(|disk| Ext::mount(disk.clone(), true).is_err())).unwrap()
    }
}

/// Whether a settled disk has the commit.
#[track_caller]
fn has_commit(session: &Session, disk: &Disk) -> bool {
    let (tree, _) = recovered(&disk.image()).unwrap();
    assert!(tree == visible(&session.tree) || tree == visible(&session.committed));
    tree == visible(&session.tree)
}

/// `None` if the disks disagree.
#[track_caller]
fn verdict(sessions: &[Session], disks: &[Arc<Disk>]) -> Option<bool> {
    resolve_in_doubt(&devices(disks)).unwrap();
    let verdicts: Vec<_> =
        sessions.iter().zip(disks).map(|(session, disk)| has_commit(session, disk)).collect();
    verdicts.iter().all(|&verdict| verdict == verdicts[0]).then_some(verdicts[0])
}

fn two_disks() -> Vec<Image> {
    vec![mke2fs(CRAMPED, "8M"), mke2fs("-t ext3 -b 4096", "16M")]
}

fn all_or_none(starts: &[Image]) {
    let (run, mut rng, mut verdicts) = (Run::new(starts, true), seeded(28), Vec::new());
    for moment in run.moments.iter().flat_map(|moment| vec![moment; rounds(2)]) {
        let disks = run.cut(moment, &mut rng);
        let (crashed, mut order) =
            (disks.iter().map(|disk| disk.image()).collect::<Vec<_>>(), devices(&disks));
        rng.shuffle(&mut order);
        let settling = watch(&disks, || resolve_in_doubt(&order).unwrap());
        let again = rng.choice(&settling).unwrap();
        let cut_again = (0..disks.len())
            .map(|n| Disk::new(&crashed[n].after_cut(&disks[n].events()[..again[n]], &mut rng)));
        let after_second_cut = verdict(&run.sessions, &cut_again.collect::<Vec<_>>());
        verdicts.push(verdict(&run.sessions, &disks).expect("the disks disagree"));
        assert_eq!(after_second_cut.as_ref(), verdicts.last());
    }
    assert!(!verdicts[0] && verdicts[verdicts.len() - 1]);
}

#[test]
fn a_commit_is_on_both_disks_or_on_neither_at_every_cut() {
    all_or_none(&two_disks());
}

#[test]
fn three_copies_of_one_image_are_told_apart() {
    all_or_none(&vec![mke2fs(CRAMPED, "8M"); 3]);
}

#[test]
fn control_separate_commits_leave_the_disks_in_disagreement() {
    let (run, mut rng) = (Run::new(&two_disks(), false), seeded(29));
    assert!(run.moments.iter().any(|moment| verdict(&run.sessions, &run.cut(moment, &mut rng)).is_none()));
}

#[test]
fn a_disk_alone_either_names_the_missing_one_or_already_has_the_final_answer() {
    let (run, mut rng, mut refusals) = (Run::new(&two_disks(), true), seeded(30), 0);
    for (moment, alone) in run.moments.iter().flat_map(|moment| [(moment, 0), (moment, 1)]) {
        let disks = run.cut(moment, &mut rng);
        match resolve_in_doubt(&devices(&disks[alone..=alone])) {
            Ok(()) => {
                let answer = has_commit(&run.sessions[alone], &disks[alone]);
                // It goes on being used before the other returns.
                let mut later = Session::new(&disks[alone].image());
                later.node(ROOT);
                let mut disks = disks.clone();
                disks[alone] = Disk::new(&later.finish());
                assert_eq!(verdict(&run.sessions, &disks), Some(answer));
            }
            Err(error) => {
                refusals += 1;
                assert!(
                    error.to_string().contains(&run.starts[1 - alone].field("Filesystem UUID")),
                    "{error}"
                );
                assert_eq!(Ext::mount(disks[alone].clone(), false).err(), Some(error));
                assert_eq!((inspect(&*disks[alone]), disks[alone].event_count()), (Ok(()), 0));
                assert!(verdict(&run.sessions, &disks).is_some());
            }
        }
    }
    assert!(refusals >= 4);
}

#[test]
fn once_the_commit_has_returned_each_disk_stands_alone() {
    let run = Run::new(&two_disks(), true);
    let disks = run.cut(run.moments.last().unwrap(), &mut seeded(31));
    assert!(run.sessions.iter().zip(&disks).all(|(session, disk)| has_commit(session, disk)));
}

#[test]
fn after_e2fsck_has_recovered_one_disk_in_doubt_the_other_is_not_guessed_at() {
    let run = Run::new(&two_disks(), true);
    let mut disks = run.in_doubt(&mut seeded(32));
    let replay = |disk: &mut Arc<Disk>| {
        let mut image = disk.image();
        assert_eq!(image.replay_with_e2fsck(), None);
        *disk = Disk::new(&image);
    };
    replay(&mut disks[0]);
    assert!(matches!(resolve_in_doubt(&devices(&disks)), Err(MountError::Overruled { .. })));
    assert!(disks.iter().all(|disk| disk.event_count() == 0));
    replay(&mut disks[1]);
    assert_eq!(verdict(&run.sessions, &disks), Some(false));
}

#[test]
fn after_any_failed_request_the_disks_agree() {
    let (starts, mut rng, mut verdicts) = (two_disks(), seeded(33), Vec::new());
    for failing in 0..2 {
        for request in 0.. {
            let sessions = changed(&starts);
            let changes: Vec<_> = sessions.iter().map(|session| session.changes().unwrap().0).collect();
            let disk = &sessions[failing].disk;
            disk.failing_request.store(disk.requests.load(SeqCst) + request, SeqCst);
            let outcomes =
                commit_two_phase(&[(&*sessions[0].fs, &changes[0]), (&*sessions[1].fs, &changes[1])]);
            if disk.requests.load(SeqCst) <= disk.failing_request.load(SeqCst) {
                break;
            }
            assert_eq!(outcomes[failing], Err(Errno::EIO));
            let mut disks = Vec::new();
            for ((session, outcome), start) in sessions.iter().zip(&outcomes).zip(&starts) {
                assert_eq!(session.fs.is_read_only(), outcome.is_err());
                _ = session.fs.unmount();
                disks.push(Disk::new(&start.after_cut(&session.disk.events(), &mut rng)));
            }
            let committed = verdict(&sessions, &disks).expect("the disks disagree");
            assert!(committed || outcomes.iter().all(Result::is_err));
            verdicts.push(committed);
        }
    }
    assert!(verdicts.contains(&true) && verdicts.contains(&false));
}

#[test]
fn a_disk_with_no_journal_commits_on_its_own() {
    let run = Run::new(&[mke2fs(CRAMPED, "8M"), mke2fs("-t ext2", "8M"), mke2fs(CRAMPED, "8M")], true);
    for mut session in run.sessions {
        session.mark_committed();
        session.finish();
    }
}
