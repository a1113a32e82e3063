//! A program that takes all it can meets a limit, and the system goes on.

mod floods;
mod mappings;
mod sweep;

use escrow_tests::{Disk, Run};

fn small(run: Run) -> Run {
    run.option("--memory", "128M")
}

#[test]
fn the_largest_process_is_killed_and_its_transaction_rolls_back() {
    let disk = Disk::debian();
    let before = disk.state();
    let script = r#"sleep 100 &
        tx perl -e 'mkdir "/srv/made" or die; push @kept, "x" x 1e6 while 1'; echo $?
        kill $! && ls /srv"#;
    assert_eq!(small(disk.run()).shell(script).succeeds(), "137\n");
    disk.assert_state(&before);
}

#[test]
fn a_transaction_copies_a_file_that_is_larger_than_memory() {
    let script = "cd /srv; head -c 100M /dev/zero >file && tx cp file copy && cmp file copy";
    Run::snapshot().option("--memory", "64M").shell(script).succeeds();
}

#[test]
fn clean_pages_go_before_any_process() {
    let script = r#"head -c 200M /dev/zero >/srv/file && cat /srv/file /srv/file | wc -c &&
        perl -e 'push @kept, "x" x 1e6 for 1..70'"#;
    assert_eq!(small(Run::snapshot()).shell(script).succeeds(), format!("{}\n", 400 << 20));
}

#[test]
fn the_cache_of_a_disks_metadata_is_counted_and_can_be_dropped() {
    let script = r"buffers() { sed -n 's/Buffers: *\(.*\) kB/\1/p' /proc/meminfo; }
        du -s /usr >/dev/null; buffers; echo 2 >/proc/sys/vm/drop_caches; buffers";
    let output = Run::snapshot().shell(script).succeeds();
    let kibibytes: Vec<u32> = output.lines().map(|line| line.parse().unwrap()).collect();
    assert!(matches!(kibibytes[..], [(1000..), ..500]), "{output}");
}

#[test]
fn a_users_fork_bomb_leaves_room_for_root() {
    let script = r#"perl -e '
        $< = $> = 1000;
        while (defined($child = fork)) { $child or sleep 100, exit; $children++ }
        $! == 11 && $children > 100 or die "$children children: $!";
        mkdir "/tmp/full"; sleep 100' &
        until test -d /tmp/full; do kill -0 $! && sleep 0.1 || exit; done; id -un"#;
    assert_eq!(Run::snapshot().option("--memory", "256M").shell(script).succeeds(), "root\n");
}

#[test]
fn oom_score_adj_chooses_the_victim() {
    // The control is the first round, in which the small process outlives the large one.
    let script = r#"for adjustment in 0 1000; do
            sleep 100 & echo $adjustment >/proc/$!/oom_score_adj
            perl -e 'push @all, "x" x 1e6 while 1'; kill $!; wait $!; echo $?
        done 2>/dev/null"#;
    assert_eq!(small(Run::snapshot()).shell(script).succeeds(), "143\n137\n");
}

#[test]
fn floods_of_descriptors_and_of_sockets_are_refused() {
    let flood =
        |open: &str| format!("perl -e '1 while {open}; print scalar(@all) > 500 ? $! : q(too few), $/'");
    let (files, sockets) = (flood("open $all[@all], q(/dev/null)"), flood("socket $all[@all], 1, 1, 0"));
    let output = small(Run::snapshot()).shell(&format!("{files}; ulimit -n 65536; {sockets}")).succeeds();
    assert_eq!(output, "Too many open files\nNo buffer space available\n");
}

#[test]
fn a_flood_of_links_in_memory_is_refused() {
    let script = r#"cd /dev/shm; touch file; free() { stat -f -c %d .; }; before=$(free)
        perl -e '1 while link "file", ++$links; print "$!\n"; unlink 1..$links'; test $(free) = $before"#;
    assert_eq!(small(Run::snapshot()).shell(script).succeeds(), "No space left on device\n");
}

#[test]
fn memory_that_held_small_objects_serves_programs_again() {
    let script = r#"free() { sed -n 's/MemFree: *\(.*\) kB/\1/p' /proc/meminfo; }; cd /dev/shm
        perl -e 'mkdir for 1..12000'; free; perl -e 'rmdir for 1..12000'; echo 2 >/proc/sys/vm/drop_caches; free"#;
    let output = small(Run::snapshot()).shell(script).succeeds();
    let kibibytes: Vec<u32> = output.lines().map(|line| line.parse().unwrap()).collect();
    assert!(kibibytes[1] > kibibytes[0] + 12_000, "each folder took over a KiB: {output}");
}
