//! `escrow start`, `exec`, `stop`, `list` and `logs`.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use escrow_tests::{Background, Disk, Run, Terminal, fixtures};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const NO_COMMAND: [&str; 0] = [];

#[test]
fn exec_has_the_streams_status_signals_and_options_of_run() {
    let start = Run::new("start", &fixtures().image).flag("--snapshot");
    let guest = Background::start(start.option("--env", "A=start").option("--env", "B=start"));
    let output = guest.exec().input("in\n").shell("cat; echo err >&2; exit 42");
    assert_eq!((output.exits(42).as_str(), output.stderr.as_str()), ("in\n", "err\n"));
    let exec = guest.exec().option("--user", "daemon").option("--env", "B=exec");
    assert_eq!(exec.shell("echo $(id -un) $A $B").succeeds(), "daemon start exec\n");
    guest.exec().command(["nonesuch"]).complains(127, "nonesuch: command not found");
    guest.exec().time_limit(1).command(["sleep", "600"]).complains(124, "timed out");
    let running = guest.exec().start_shell("trap 'exit 9' TERM; echo ready; sleep 600 & wait");
    running.signal(Signal::SIGTERM);
    running.finish().exits(9);
}

#[test]
fn two_shells_work_at_once() {
    let guest = Background::snapshot();
    let [mut first, mut second] = [(); 2].map(|()| Terminal::start(guest.exec(), NO_COMMAND));
    first.answer("# ", "mkfifo /tmp/pipe; stty size; cat /tmp/pipe & echo $((6 * 7)); wait; exit 3\n");
    first.expect("24 100\r\n");
    first.expect("42\r\n");
    second.answer("# ", "echo $((7 * 8)) >/tmp/pipe; exit 4\n");
    first.expect("56\r\n");
    first.finish().exits(3);
    second.finish().exits(4);
}

#[test]
fn sessions_keep_their_bytes_apart_and_one_that_stalls_holds_up_no_other() {
    let (guest, seed) = (Background::snapshot(), fastrand::u64(..));
    let mut stalled = guest.exec().start_shell("exec yes ready");
    std::thread::scope(|scope| {
        for index in 0..8 {
            let guest = &guest;
            scope.spawn(move || {
                let mut bytes = vec![0; 1 << 20];
                fastrand::Rng::with_seed(seed ^ index).fill(&mut bytes);
                let output = guest.exec().input(bytes.clone()).command(["cat"]);
                output.succeeds();
                assert!(output.stdout == bytes, "seed {seed}");
            });
        }
    });
    stalled.stdout = None;
    stalled.finish().exits(141);
}

#[test]
fn a_daemon_outlives_its_command_and_a_command_does_not_outlive_its_exec() {
    let guest = Background::snapshot();
    let daemon = guest.exec().shell("sleep 600 & echo $!").succeeds();
    let running = guest.exec().start_shell("echo $$ >/tmp/pid; echo ready; exec sleep 600");
    running.signal(Signal::SIGKILL);
    assert_eq!(running.finish().status, None);
    guest.exec().shell(&format!("while kill -0 $(</tmp/pid); do sleep 0.01; done; kill {daemon}")).succeeds();
}

#[test]
fn stop_lets_commands_end_and_closes_the_disk() {
    let disk = Disk::debian();
    let guest = Background::start(Run::new("start", disk.path()).flag("--verbose"));
    let line = guest.escrow("list").succeeds();
    assert!(
        line.starts_with("guest  running  ") && line.ends_with(&format!("{}\n", disk.path().display())),
        "{line}"
    );
    guest.exec().shell("echo to the console >/dev/console").succeeds();
    while !guest.escrow("logs guest").succeeds().contains("to the console\n") {}
    guest
        .start_again(Run::new("start", disk.path()))
        .complains(125, "a guest named guest is already running");

    let script =
        "trap 'echo kept >/srv/file; echo bye; exit 5' TERM; echo ready; sleep 600 & wait; sleep 600";
    let running = guest.exec().start_shell(script);
    guest.escrow("stop guest").succeeds();
    disk.assert_clean();
    assert_eq!(disk.debugfs("cat /srv/file"), "kept\n");
    assert_eq!(running.finish().exits(5), "bye\n");
    assert_eq!(guest.escrow("list").succeeds(), "");
    for words in ["exec guest", "stop guest", "logs guest"] {
        guest.escrow(words).complains(125, "no guest named guest");
    }
}

#[test]
fn a_cut_gives_no_warning_and_frees_the_disk() {
    let disk = Disk::debian();
    let guest = Background::start(Run::new("start", disk.path()));
    let script = "trap 'touch /srv/warned; sync' TERM; touch /srv/synced; sync; echo ready; sleep 600 & wait";
    let running = guest.exec().start_shell(script);
    guest.escrow("stop --cut guest").succeeds();
    assert_eq!(disk.run().command(["ls", "/srv"]).succeeds(), "synced\n");
    running.finish().complains(125, "has stopped");
}

#[test]
fn a_guest_that_is_killed_or_fails_to_start_leaves_nothing() {
    let guest = Background::snapshot();
    let folder = guest.runtime_dir().join("escrow");
    let launcher = guest.escrow("list").succeeds().split_whitespace().nth(2).unwrap().parse().unwrap();
    kill(Pid::from_raw(launcher), Signal::SIGKILL).unwrap();
    let socket = folder.join("guest.sock");
    while !UnixStream::connect(&socket).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(guest.escrow("list").succeeds(), "");
    assert_eq!(folder.read_dir().unwrap().count(), 0);

    guest.start_again(Run::new("start", "/nonexistent".as_ref())).complains(125, "cannot open the disk");
    let start = || Run::new("start", &fixtures().image).flag("--snapshot");
    guest.start_again(start().option("--qemu-arg", "-nonsense")).complains(125, "-nonsense");
    assert_eq!(folder.read_dir().unwrap().count(), 0);
    guest.start_again(start()).succeeds();
}

#[test]
fn the_folder_of_guests_must_be_private_and_a_name_cannot_leave_it() {
    let guest = Background::snapshot();
    let folder = guest.runtime_dir().join("escrow");
    assert_eq!(folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    let output = guest.exec().command(["true"]);
    fs::set_permissions(&folder, Permissions::from_mode(0o700)).unwrap();
    output.complains(125, "not yours alone");
    guest.escrow("exec ../escrow/guest -- true").exits(125);
    guest.escrow("exec guest -- true").succeeds();
}

#[test]
fn a_guest_comes_back_from_a_reboot_that_cuts_its_output_short() {
    let guest = Background::snapshot();
    for boot in 0..3 {
        let count =
            "touch /srv/boots; echo $(wc -l </srv/boots) $(ls /run | grep -c mark); echo >>/srv/boots";
        assert_eq!(
            guest.exec().shell(&format!("{count}; touch /run/mark")).succeeds(),
            format!("{boot} 0\n")
        );
        let reboot = "yes & sleep 0.1; perl -e 'syscall 169, 0xfee1dead, 0x28121969, 0x1234567'";
        guest.exec().shell(reboot).exits(125);
    }
    guest.escrow("stop guest").succeeds();
}
