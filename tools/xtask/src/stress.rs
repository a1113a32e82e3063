//! `cargo xtask stress`: Debian's `stress-ng` and `fio`, at once on two CPUs, each checking its own data.

use anyhow::{Context, Result, ensure};
use escrow_host::fsck;
use escrow_host::program::Checked;
use xtask::fixtures::{Fixtures, require_clean};

const FILES: &str = "access chdir chmod chown copy-file dentry dir dirdeep dirmany dup eventfd fallocate fcntl \
    file-ioctl filename flock fpunch fsize fstat getdent hdd inotify io iomix ioprio link locka lockf lockofd mknod \
    open procfs rename symlink sync-file touch utime xattr readahead revio seek fifo pipe sendfile splice tee";
const MEMORY: &str = "bigheap brk env madvise malloc mmap mmapaddr mmapfixed mmapfork mmapmany mprotect mremap \
    msync msyncmany munmap pagemove shm stack stackmmap vm vm-addr vm-splice memfd mincore membarrier rmap \
    tlb-shootdown bad-altstack zero fault";
const PROCESSES: &str = "affinity alarm cap chroot clone close daemon epoll exit-group fork futex hrtimers kill mutex \
    nanosleep nice poll prctl pthread race-sched resched rlimit sem session sigabrt sigchld sigfd sigfpe signal \
    signest sigpending sigq sigrt sigsegv sigsuspend sigtrap sleep sockfd sockpair switch sysbadaddr timer timerfd \
    vfork wait yield zombie";
/// The defaults are made for a far larger machine.
const SIZES: &str = "vm-bytes=64M mmap-bytes=32M mremap-bytes=32M msync-bytes=16M memfd-bytes=16M hdd-bytes=16M \
    iomix-bytes=16M fallocate-bytes=16M copy-file-bytes=128M readahead-bytes=16M revio-bytes=16M seek-size=16M \
    sync-file-bytes=16M clone-max=100 zombie-max=100 pthread-max=100 sleep-max=100";
/// How much the kernel may grow in the second half, whose peaks are never quite those of the first.
const TOLERATED_KIBIBYTES: i64 = 4096;

/// Each round runs one stressor of each list. A round that takes two minutes has hung.
///
/// Tables keep the size of their peak, so the second half repeats the first, and only a leak grows again.
const SCRIPT: &str = r#"
    held() {
        sync; echo 3 >/proc/sys/vm/drop_caches
        awk '/^MemTotal/ { n = $2 } /^(MemFree|Buffers|Cached|SlabFree):/ { n -= $2 } END { print n }' /proc/meminfo
    }
    processes() { set -- /proc/[0-9]*; echo $#; }
    fail() { echo "$1" >&2; exit 1; }
    verify() {
        for ((passes = 0; passes == 0 || SECONDS < seconds; passes++)); do
            tx=(tx ''); engines=(psync mmap vsync); smallest=(512 4k 512)
            ${tx[passes % 2]} fio --name=fio --numjobs=2 --size=8M --rw=randwrite --fsync=64 --unlink=1 \
                --ioengine=${engines[passes % 3]} --bsrange=${smallest[passes % 3]}-64k --randseed=$passes \
                --verify=crc32c --verify_fatal=1 --verify_state_save=0 &>/run/fio || fail "$(</run/fio)"
            echo >>/run/passes
        done
    }
    half() {
        SECONDS=0; mkdir /srv/stress; cd /srv/stress; verify &
        for ((n = 0; SECONDS < seconds; n++, rounds++)); do
            round=$((n % $1))
            trio=(${files[round % ${#files[@]}]} ${memory[round % ${#memory[@]}]} ${others[round % ${#others[@]}]})
            echo "${trio[*]}" >&2
            timeout -s KILL 120 stress-ng --verify --timeout 3 $(printf -- '--%s 2 ' ${trio[@]}) $SIZES &>/run/log &&
                ! grep -q ' fail: ' /run/log || fail "$(</run/log)"
        done
        wait $! || exit; cd /; rm -r /srv/stress; sleep 5
    }
    files=($FILES) memory=($MEMORY) others=($PROCESSES) cold=$(held) running=$(processes)
    half 1000000; warm=$(held); half $rounds
    test $(processes) = $running || fail "processes are left: $(ps -e)"
    test -z "$(cat /proc/tx/active; ls /dev/shm)" || fail "a transaction or shared memory is left"
    echo $rounds $(wc -l </run/passes) $((warm - cold)) $(($(held) - warm))"#;

pub fn run(seconds: u32) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let (fixtures, scratch) = (Fixtures { image: fixtures.workbench()?, ..fixtures }, tempfile::tempdir()?);
    let disk = fixtures.fresh_disk(scratch.path().join("disk.img"))?;
    let before = fsck::free_counts(&disk)?;

    let sizes = format!("--{}", SIZES.replace(' ', " --"));
    let settings = [("FILES", FILES), ("MEMORY", MEMORY), ("PROCESSES", PROCESSES), ("SIZES", &sizes)];
    let mut run = fixtures.escrow("run", &disk);
    run.args(settings.map(|(name, value)| format!("--env={name}={value}")))
        .arg(format!("--env=seconds={}", seconds.div_ceil(2)));
    run.args([
        "--cpus",
        "2",
        "--timeout",
        &(u64::from(seconds) + 300).to_string(),
        "--",
        "bash",
        "-c",
        SCRIPT,
    ]);
    let report = run.stderr(std::io::stderr()).read()?;
    let numbers: Option<Vec<i64>> = report.split_whitespace().map(|word| word.parse().ok()).collect();
    let [rounds, passes, first, kept] = numbers.and_then(|all| all.try_into().ok()).context(report)?;
    println!(
        "{rounds} rounds of stress-ng and {passes} passes of fio; the kernel grew by {first} KiB, then by {kept} KiB"
    );

    require_clean(&disk)?;
    let after = fsck::free_counts(&disk)?;
    ensure!(after == before, "the disk leaks: {before:?} became {after:?}");
    ensure!(kept <= TOLERATED_KIBIBYTES, "the kernel leaks memory");
    println!("e2fsck finds the disk clean, with the free blocks and inodes that it had");
    Ok(())
}
