//! Random calls from one thread, in and out of transactions, against the model.

use escrow_abi::Errno;
use fastrand::Rng;

use crate::support::linux::Linux;
use crate::support::model::Model;
use crate::support::op::Op;
use crate::support::{Disk, Process, System, seeds};

#[test]
fn the_model_agrees_with_linux() {
    for seed in seeds(40) {
        let (mut rng, mut model, mut linux) = (Rng::with_seed(seed), Model::new(1), Linux::new());
        for _ in 0..1000 {
            let op = Op::random(&mut rng);
            let (ours, theirs) = (model.apply(0, &op), linux.apply(&op));
            if !is_wrong_twice(&op, [ours.as_ref().err(), theirs.as_ref().err()]) {
                assert_eq!(ours, theirs, "{op:?} in {:?}", model.tree());
            }
        }
    }
}

/// A rename between a name and its ancestor may also have a slash after a file's name. Linux 6.1 reports the
/// slash, as the model does, and 7.3 the ancestor. The host may run either.
fn is_wrong_twice(op: &Op, errors: [Option<&Errno>; 2]) -> bool {
    matches!(op, Op::Rename(from, to, _) if from.text.ends_with('/') || to.text.ends_with('/'))
        && matches!(errors, [Some(&Errno::ENOTDIR), Some(&(Errno::ENOTEMPTY | Errno::EINVAL))])
}

fn call_at_random(rng: &mut Rng, process: &mut Process<'_>, model: &mut Model) {
    let vfs = &process.system.vfs;
    for _ in 0..rng.usize(1..30) {
        let op = process.system.random_op(rng);
        assert_eq!(process.apply(&op), model.apply(0, &op), "{op:?} in {:?}", model.tree());
        match rng.u8(..40) {
            0 => vfs.sync(),
            1 => drop(vfs.evict_pages(rng.usize(1..20))),
            2 => vfs.evict_names(),
            3 => process.system.forget(),
            4 | 5 => process.vfs_tx.iter().for_each(|vfs_tx| _ = vfs.stage(vfs_tx).unwrap()),
            _ => {}
        }
    }
}

fn run_between_boots(rng: &mut Rng, system: &System, model: &mut Model) {
    let (mut process, outsider) = (system.process(), system.process());
    for _ in 0..40 {
        if rng.bool() {
            call_at_random(rng, &mut process, model);
            continue;
        }
        let (free, mut shadow) = (rng.bool().then(|| system.free()), model.clone());
        process.begin();
        call_at_random(rng, &mut process, &mut shadow);
        if rng.u8(..4) == 0 {
            assert_eq!(process.tree(), shadow.tree(), "inside the transaction");
            assert_eq!(outsider.tree(), model.tree(), "outside the transaction");
        }
        if let Some(free) = free {
            process.abort();
            assert_eq!(system.free(), free, "free blocks and inodes after an abort");
        } else {
            process.commit().unwrap();
            *model = shadow;
        }
        assert_eq!(system.budget.used(), 0);
    }
    assert_eq!(outsider.tree(), model.tree());
    model.close_all();
}

fn follows_the_model(count: u64, boot: impl Fn() -> System) {
    for seed in seeds(count) {
        let (mut rng, mut model, mut system) = (Rng::with_seed(seed), Model::new(1), boot());
        let empty = system.free();
        for _ in 0..3 {
            run_between_boots(&mut rng, &system, &mut model);
            let free = system.free();
            system = system.reboot();
            assert_eq!(system.free(), free, "free blocks and inodes after a reboot");
            assert_eq!(system.process().tree(), model.tree(), "after a reboot");
        }
        for path in model.tree().keys().rev() {
            let process = system.process();
            process.unlink(path).or_else(|_| process.rmdir(path)).unwrap();
        }
        system.process().set_xattr("/", crate::support::op::XATTR, None).ok();
        assert_eq!(system.free(), empty, "free blocks and inodes once all is removed");
        system.reboot();
    }
}

#[test]
fn tmpfs_follows_the_model() {
    follows_the_model(60, System::tmpfs);
}

#[test]
fn ext4_follows_the_model() {
    follows_the_model(20, System::ext4);
}

#[test]
fn pmem_follows_the_model() {
    follows_the_model(20, System::pmem);
}

#[test]
fn ext3_with_small_blocks_follows_the_model() {
    follows_the_model(8, || System::on(Disk::format("-t ext3 -b 1024", 16 << 20)));
}

#[test]
fn a_power_cut_leaves_the_tree_of_the_last_durable_commit() {
    for (seed, system) in seeds(4).flat_map(|seed| [(seed, System::ext4()), (seed, System::pmem_of(4 << 20))])
    {
        let (mut rng, mut model) = (Rng::with_seed(seed), Model::new(1));
        let mut process = system.process();
        for _ in 0..6 {
            let before = model.tree();
            process.begin_durable();
            (0..4).for_each(|_| call_at_random(&mut rng, &mut process, &mut model));
            assert_eq!(system.after_power_cut().reboot().process().tree(), before);
            process.commit().unwrap();
            assert_eq!(system.after_power_cut().reboot().process().tree(), model.tree());
        }
    }
}
