//! Disks that fail, through QEMU's `blkdebug`.

use std::collections::BTreeSet;

use escrow_host::fsck;
use escrow_host::program::qemu_option;
use escrow_tests::{Disk, Run};

const COMMITS: u32 = 4;
const EIO: u32 = 5;
/// The image has no `mount` program.
const MOUNT: &str = "perl -e 'exit !!syscall 165, @ARGV, 0, 0'";

/// Attaches `disk`, unmounted, so that it fails for good at the `event` after `good` such events.
fn attach_failing(run: Run, index: usize, disk: &Disk, event: &str, good: u32) -> Run {
    let step = |state| {
        format!("[set-state]\nevent = \"{event}\"\nstate = \"{state}\"\nnew_state = \"{}\"\n", state + 1)
    };
    let failure =
        format!("[inject-error]\nevent = \"{event}\"\nstate = \"{}\"\nerrno = \"{EIO}\"\n", good + 1);
    let rules = disk.path().with_file_name("rules");
    std::fs::write(&rules, (1..=good).map(step).collect::<String>() + &failure).unwrap();
    let mut drive =
        qemu_option(format!("if=none,id=bad{index},driver=raw,file.driver=blkdebug,file.config="), &rules);
    drive.push(qemu_option(",file.image.driver=file,file.image.filename=", disk.path()));
    let device = format!("virtio-blk-pci,drive=bad{index},werror=report,rerror=report");
    ["-drive".into(), drive, "-device".into(), device.into()]
        .iter()
        .fold(run, |run, word| run.option("--qemu-arg", word))
}

/// Each disk fails at another point of the same few commits.
fn sweep(event: &str, points: impl Iterator<Item = u32>) {
    let disks: Vec<_> = points.map(|good| (good, Disk::empty("-t ext4 -b 4096", "32M"))).collect();
    let attach =
        |run, (index, (good, disk)): (usize, &(u32, Disk))| attach_failing(run, index, disk, event, *good);
    // For each disk, a line with the commits that returned.
    let script = format!(
        "for device in /dev/vd[b-z]; do
            dir=/run/${{device##*/}}; mkdir $dir
            {MOUNT} $device $dir ext4 && for n in $(seq {COMMITS}); do
                tx sh -c \"cp /bin/ls $dir/$n.a && cp /bin/ls $dir/$n.b\" && echo -n \"$n \"
            done; echo
        done"
    );
    let output = disks.iter().enumerate().fold(Run::snapshot(), attach).shell(&script);
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        report.lines().count() == disks.len() && output.stderr.contains("Input/output error"),
        "{output}"
    );

    let mut counts = BTreeSet::new();
    for ((good, disk), line) in disks.iter().zip(report.lines()) {
        assert_eq!(fsck::replay_journal(disk.path()).unwrap(), None, "after {good} good ones");
        let (tree, returned) = (disk.state().tree, line.split_whitespace().collect::<Vec<_>>());
        for n in 1..=COMMITS {
            let [a, b] =
                ["a", "b"].map(|half| tree.get(format!("/{n}.{half}")).map(|node| (node.size, node.content)));
            assert!(
                a == b && a.is_none_or(|(size, _)| size > 0),
                "commit {n} is torn after {good} good ones"
            );
            assert!(
                a.is_some() || !returned.contains(&&*n.to_string()),
                "commit {n} is lost after {good} good ones"
            );
        }
        counts.insert(returned.len());
    }
    assert!(counts.len() > 1, "every disk failed in the same commit\n{output}");
}

#[test]
fn after_a_failed_write_the_caller_gets_eio_and_earlier_commits_are_whole() {
    sweep("write_aio", (0..12).map(|step| step * 2));
}

#[test]
fn after_a_failed_flush_the_caller_gets_eio_and_earlier_commits_are_whole() {
    sweep("flush_to_disk", 0..10);
}
