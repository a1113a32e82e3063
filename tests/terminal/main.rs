//! Terminals: the kernel's own, the launcher's, and the window.

mod monitor;
mod window;

use std::process::Command;

use escrow_host::program::Checked;
use escrow_tests::{Run, Terminal, guest_program};
use nix::sys::signal::Signal;

use crate::monitor::Monitor;

const PROGRAM: &str = "/run/programs/terminal";

fn with_guest_tests() -> Run {
    Run::snapshot().program(&guest_program("terminal"))
}

#[test]
fn the_guest_tests_pass() {
    assert!(with_guest_tests().command([PROGRAM]).succeeds().contains("start transactions::"));
}

#[test]
fn control_linux_passes_those_without_transactions() {
    let output = with_guest_tests().on_linux().command([PROGRAM, "discipline::", "jobs::"]);
    assert!(output.succeeds().contains("start jobs::"));
}

#[test]
fn a_new_size_reaches_the_command_and_the_terminal_is_restored_when_qemu_ends_early() {
    let mut monitor = Monitor::new();
    let script = "trap 'stty size' WINCH; echo ready; sleep 600 & while :; do wait; done";
    let mut terminal = Terminal::shell(monitor.attach(Run::snapshot()), script);
    terminal.expect("ready");
    let ours = format!("/proc/{}/fd/0", terminal.launcher.pid());
    Command::new("stty").args(["-F", &ours, "rows", "31"]).read().unwrap();
    terminal.launcher.signal(Signal::SIGWINCH);
    terminal.expect("31 100\r\n");
    monitor.quit();
    terminal.finish().exits(125);
}
