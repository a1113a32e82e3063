//! Commits over several devices, cut at every fence. `cargo xtask trials` has ext4 as the other.

use std::sync::{Arc, Mutex};

use escrow_fs_api::{
    DiskId, FileSystem, PrepareRecord, RecoveryParticipant, Unresolved, commit_two_phase, resolve_in_doubt,
};
use escrow_fs_pmem::{MountError, Pmem, recovery_participant};
use fastrand::Rng;

use crate::support::*;

/// Runs `work`, and gives some of the states that a cut before each fence of any device could leave.
fn states_during(
    starts: &[Image],
    disks: &[Arc<Disk>],
    rng: &mut Rng,
    work: impl FnOnce(),
) -> Vec<Vec<Image>> {
    let moments = Arc::new(Mutex::new(Vec::new()));
    let (sink, all): (_, Vec<_>) = (moments.clone(), disks.iter().map(Arc::downgrade).collect());
    let note = move || {
        let now = all.iter().map(|disk| disk.upgrade().unwrap().now());
        sink.lock().unwrap().push(now.collect::<Vec<_>>());
    };
    disks.iter().for_each(|disk| _ = disk.on_fence.set(Box::new(note.clone())));
    work();
    note();
    let mut state = |index: usize, at: usize| {
        let last = |cut: &Cut| if cut.at == at { Err(cut.state(rng)) } else { Ok(()) };
        cuts(&starts[index], &disks[index].events()[..at], last).unwrap_err()
    };
    let moments = moments.lock().unwrap();
    let moments = moments.iter().flat_map(|moment| [moment; 4]);
    moments.map(|moment| moment.iter().enumerate().map(|(index, &at)| state(index, at)).collect()).collect()
}

struct Run {
    /// For each device, its tree before and after.
    trees: Vec<[u64; 2]>,
    states: Vec<Vec<Image>>,
}

impl Run {
    fn new(ids: &[u8], together: bool, rng: &mut Rng) -> Self {
        let starts: Vec<_> = ids.iter().map(|&id| formatted_as(2, id)).collect();
        let disks: Vec<_> = starts.iter().map(Disk::recording).collect();
        let change = |disk: &Arc<Disk>| {
            let mut session = Session::on(disk.clone(), Pmem::mount(disk.clone(), OPTIONS).unwrap());
            session.create_file(ROOT, "earlier", b"data");
            session.commit();
            session.write(session.find("earlier"), 2, b"more", Way::Fresh);
            session.create_file(ROOT, "together", b"data");
            (fingerprint(&*session.fs), session.changes().unwrap().0, session.fs)
        };
        let changed: Vec<_> = disks.iter().map(change).collect();
        let parts: Vec<_> =
            changed.iter().map(|(_, changes, fs)| (&**fs as &dyn FileSystem, changes)).collect();
        let groups = parts.chunks(if together { parts.len() } else { 1 });
        let commit = || assert!(groups.flat_map(commit_two_phase).all(|outcome| outcome.is_ok()));
        let states = states_during(&starts, &disks, rng, commit);
        Self { trees: changed.iter().map(|(before, _, fs)| [*before, fingerprint(&**fs)]).collect(), states }
    }

    /// Whether the devices have the commit once they are settled. `None` if they disagree.
    fn verdict(&self, images: &[Image]) -> Option<bool> {
        let disks: Vec<_> = images.iter().map(Disk::new).collect();
        resolve_all(&disks).unwrap();
        let has_commit = |(disk, trees): (&Arc<Disk>, &[u64; 2])| {
            let tree = fingerprint(&mount(&disk.image()).unwrap());
            trees.iter().position(|&known| known == tree).expect("a device is torn") == 1
        };
        let verdicts: Vec<_> = disks.iter().zip(&self.trees).map(has_commit).collect();
        verdicts.iter().all(|&verdict| verdict == verdicts[0]).then_some(verdicts[0])
    }
}

fn resolve_all(disks: &[Arc<Disk>]) -> Result<(), Unresolved> {
    resolve_in_doubt(disks.iter().rev().filter_map(|disk| recovery_participant(disk.clone())))
}

#[test]
fn devices_agree_after_a_cut_in_the_commit_and_another_in_its_recovery() {
    let mut rng = seeded(12);
    // Two of the three are copies of one image.
    for ids in [&[1, 2][..], &[1, 2, 1]] {
        let (run, mut verdicts) = (Run::new(ids, true, &mut rng), Vec::new());
        for images in &run.states {
            let verdict = run.verdict(images).expect("the devices disagree");
            let disks: Vec<_> = images.iter().map(Disk::recording).collect();
            for again in states_during(images, &disks, &mut rng, || resolve_all(&disks).unwrap()) {
                assert_eq!(run.verdict(&again), Some(verdict));
            }
            verdicts.push(verdict);
        }
        assert_eq!((verdicts[0], verdicts[verdicts.len() - 1]), (false, true));
    }
}

#[test]
fn devices_that_commit_one_by_one_do_not() {
    let run = Run::new(&[1, 2], false, &mut seeded(13));
    assert!(run.states.iter().any(|images| run.verdict(images).is_none()));
}

#[test]
fn a_device_in_doubt_is_refused_without_its_peer() {
    let run = Run::new(&[1, 2], true, &mut seeded(14));
    let images = run.states.iter().find(|images| images.iter().all(|image| mount(image).is_err())).unwrap();
    let (alone, peer) = (Disk::recording(&images[0]), [2; 16]);
    assert_eq!(resolve_in_doubt(recovery_participant(alone.clone())), Err(Unresolved::InDoubt { peer }));
    assert_eq!(Pmem::mount(alone.clone(), OPTIONS).err(), Some(MountError::InDoubt { peer }));
    assert_eq!((Pmem::inspect(alone.clone()).unwrap().1, alone.now()), (Some(peer), 0));
}

/// A disk whose prepare record e2fsck has ignored.
struct Recovered(Box<dyn RecoveryParticipant>);

impl RecoveryParticipant for Recovered {
    fn id(&self) -> DiskId {
        self.0.id()
    }

    fn prepare_record(&self) -> Option<PrepareRecord> {
        self.0.prepare_record().map(|record| PrepareRecord { is_in_force: false, ..record })
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn has_own_recovery(&self) -> bool {
        true
    }

    fn has_committed(&self) -> escrow_fs_api::Result<bool> {
        self.0.has_committed()
    }

    fn commit_prepared(&mut self) -> escrow_fs_api::Result<()> {
        panic!("it has decided alone")
    }

    fn clear_prepare_record(&mut self) -> escrow_fs_api::Result<()> {
        self.0.clear_prepare_record()
    }
}

#[test]
fn a_device_does_as_its_peer_did_when_another_system_recovered_that() {
    let run = Run::new(&[1, 2], true, &mut seeded(15));
    for images in &run.states {
        let disks: Vec<_> = images.iter().map(Disk::new).collect();
        let recovered = Box::new(Recovered(recovery_participant(disks[0].clone()).unwrap()))
            as Box<dyn RecoveryParticipant>;
        resolve_in_doubt([recovered, recovery_participant(disks[1].clone()).unwrap()]).unwrap();
        assert!(run.verdict(&disks.iter().map(|disk| disk.image()).collect::<Vec<_>>()).is_some());
    }
}
