//! Runs the commands in the manual's `console` blocks, and compares what they print.
//!
//! A line that starts with `guest# ` is for one guest shell that lasts for the whole page. One that starts
//! with `$ ` is for the host, in a folder with `debian.img`, `pkgs` and libtx's examples. The lines after a
//! command are its output, where `...` stands for any text.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use escrow_tests::{Run, c_library, fixtures, guest_program};

const SEPARATOR: &str = "-- next command --";

struct Step {
    command: String,
    expected: String,
}

fn steps(page: &str, prompt: &str) -> Vec<Step> {
    let text = fs::read_to_string(xtask::workspace().join("docs").join(page)).unwrap();
    let blocks = text.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut steps: Vec<Step> = Vec::new();
    for line in blocks.filter(|block| block.starts_with(prompt)).flat_map(str::lines) {
        match line.strip_prefix(prompt) {
            Some(command) => steps.push(Step { command: command.into(), expected: String::new() }),
            None => steps.last_mut().unwrap().expected += &format!("{line}\n"),
        }
    }
    assert!(!steps.is_empty(), "{page} has no command after {prompt:?}");
    steps
}

fn matches(pattern: &str, text: &str) -> bool {
    let Some((literal, rest)) = pattern.split_once("...") else { return pattern == text };
    let Some(text) = text.strip_prefix(literal) else { return false };
    (0..=text.len()).any(|skipped| text.get(skipped..).is_some_and(|text| matches(rest, text)))
}

/// `shell` runs a script, and returns its output.
fn check(page: &str, prompt: &str, shell: impl FnOnce(&str) -> String) {
    let steps = steps(page, prompt);
    let script: String = steps.iter().map(|step| format!("{}\necho '{SEPARATOR}'\n", step.command)).collect();
    let output = shell(&format!("exec 2>&1\n{script}"));
    let outputs: Vec<_> = output.split_terminator(&format!("{SEPARATOR}\n")).collect();
    assert_eq!(outputs.len(), steps.len(), "{output}");
    for (Step { command, expected }, actual) in steps.iter().zip(outputs) {
        assert!(matches(expected, actual), "{page}: {command}\n--- expected\n{expected}--- actual\n{actual}");
    }
}

fn check_in_guest(page: &str, run: Run) {
    check(page, "guest# ", |script| run.shell(&format!("PATH=$PATH:/run/programs\n{script}")).succeeds());
}

fn check_on_host(page: &str) {
    let dir = tempfile::tempdir().unwrap();
    fixtures().fresh_disk(dir.path().join("debian.img")).unwrap();
    symlink(&fixtures().packages, dir.path().join("pkgs")).unwrap();
    symlink(xtask::workspace().join("libtx/examples"), dir.path().join("examples")).unwrap();
    check(page, "$ ", |script| {
        let mut bash = Command::new("bash");
        bash.current_dir(&dir).stdin(Stdio::null());
        bash.env("ESCROW", &fixtures().escrow).env("PKG_CONFIG_PATH", c_library().join("lib/pkgconfig"));
        bash.arg("-c").arg(format!("escrow() {{ timeout 600 \"$ESCROW\" \"$@\"; }}\n{script}"));
        String::from_utf8_lossy(&bash.output().unwrap().stdout).into()
    });
}

#[test]
fn control_only_dots_match_other_text() {
    assert!(matches("a...d\n", "ab\ncd\n") && !matches("a...d\n", "ab\nc\n") && !matches("a\n", "a\nb\n"));
}

#[test]
fn tx() {
    check_in_guest("tx.md", Run::snapshot());
}

#[test]
fn escrow() {
    check_on_host("escrow.md");
}

#[test]
fn shares() {
    check_on_host("shares.md");
}

#[test]
fn installers() {
    check_on_host("installers.md");
    check_in_guest("installers.md", Run::snapshot());
}

#[test]
fn crash_trials() {
    check_on_host("crash-trials.md");
}

#[test]
fn pmem() {
    check_on_host("pmem.md");
}

#[test]
fn libtx() {
    check_on_host("libtx.md");
    check_in_guest("libtx.md", Run::snapshot().program(&guest_program("examples/transfer")));
}

#[test]
fn services() {
    check_in_guest("services.md", Run::snapshot());
}

#[test]
fn undo() {
    check_in_guest("undo.md", Run::snapshot());
}
