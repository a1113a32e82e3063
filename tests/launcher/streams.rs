//! The command's input, output, arguments and exit status.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;

use escrow_tests::{Run, Terminal};
use nix::sys::signal::Signal;

const NO_COMMAND: [&str; 0] = [];

#[test]
fn the_streams_are_separate_and_the_status_is_the_commands() {
    let output = Run::snapshot().shell("echo out; echo err >&2; exit 42");
    assert_eq!((output.exits(42).as_str(), output.stderr.as_str()), ("out\n", "err\n"));
    Run::snapshot().shell("kill -KILL $$").exits(137);
}

#[test]
fn random_bytes_pass_through_unchanged() {
    let seed = fastrand::u64(..);
    let mut bytes = vec![0; 10 << 20];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    let output = Run::snapshot().input(bytes.clone()).command(["cat"]);
    output.succeeds();
    assert!(output.stdout == bytes, "seed {seed}");
}

#[test]
fn odd_arguments_pass_through_untouched() {
    let odd = OsStr::from_bytes(b"-a b,\n\x1b[0m\xff'\"$x");
    let output = Run::snapshot().command(["printf".as_ref(), "%s|".as_ref(), odd, "".as_ref()]);
    output.succeeds();
    assert_eq!(output.stdout, [odd.as_bytes(), b"||"].concat());
}

#[test]
fn a_reader_that_has_had_enough_ends_the_command() {
    let mut running = Run::snapshot().start_shell("exec yes ready");
    running.stdout = None;
    running.finish().exits(141);
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let full = File::create("/dev/full").unwrap();
    let running = Run::snapshot().start(["echo", "lost"], |launcher| _ = launcher.stdout(full));
    running.finish().complains(125, "No space left on device");
}

#[test]
fn with_no_command_bash_runs_coreutils_pipelines_and_redirections() {
    let script = "echo ${BASH_VERSION:+bash}; cd /tmp
        seq 20 | sort -rn | head -3 >top; echo 7 >>top; tr '\\n' ' ' <top
        ls missing 2>error || wc -l <error; cat <(echo substituted); exit 5";
    assert_eq!(
        Run::snapshot().input(script).command(NO_COMMAND).exits(5),
        "bash\n20 19 18 7 1\nsubstituted\n"
    );
}

#[test]
fn at_a_terminal_the_shell_prompts_and_the_terminal_is_restored() {
    let mut terminal = Terminal::start(Run::snapshot(), NO_COMMAND);
    terminal.answer("# ", "echo $((6 * 7)); exit 3\n");
    terminal.expect("42\r\n");
    terminal.finish().exits(3);
}

#[test]
fn at_a_terminal_there_is_job_control_and_a_window_size() {
    let mut terminal = Terminal::start(Run::snapshot(), NO_COMMAND);
    terminal.answer("# ", "stty size; sh -c 'echo $((6 * 7)); exec cat'\n");
    terminal.expect("24 100\r\n");
    terminal.answer("42\r\n", "\x1a");
    terminal.expect("Stopped");
    terminal.answer("# ", "fg\n");
    terminal.answer("exec cat'\r\n", "typed\n");
    terminal.answer("typed\r\ntyped\r\n", "\x03");
    terminal.answer("# ", "exit $?\n");
    terminal.finish().exits(130);
}

#[test]
fn the_terminal_is_restored_after_a_signal() {
    let mut terminal = Terminal::shell(Run::snapshot(), "echo ready; exec sleep 600");
    terminal.expect("ready");
    terminal.launcher.signal(Signal::SIGTERM);
    terminal.finish().exits(143);
}
