//! Runs the launcher as a user would. Every guest has a time limit.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::fixtures;

const TIME_LIMIT_SECONDS: u32 = 120;

/// A command line being built. The Debian packages are at `/run/share`.
#[must_use]
pub struct Run {
    launcher: Command,
    boots: bool,
    on_linux: bool,
    time_limit: u32,
    input: Vec<u8>,
    programs: Option<TempDir>,
}

impl Run {
    pub fn new(subcommand: &str, disk: &Path) -> Self {
        Self::of(fixtures().escrow(subcommand, disk), true)
    }

    /// Unless `launcher` boots a guest, it gets no options that describe one.
    pub(crate) fn of(launcher: Command, boots: bool) -> Self {
        Self {
            launcher,
            boots,
            on_linux: std::env::var_os("ESCROW_TEST_ON").is_some_and(|kernel| kernel == "linux"),
            time_limit: TIME_LIMIT_SECONDS,
            input: Vec::new(),
            programs: None,
        }
    }

    /// On the Debian image, with all writes discarded. Quicker than a [`crate::Disk`].
    pub fn snapshot() -> Self {
        Self::new("run", &fixtures().image).flag("--snapshot")
    }

    pub fn flag(mut self, name: &str) -> Self {
        self.launcher.arg(name);
        self
    }

    pub fn option(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.launcher.arg(name).arg(value);
        self
    }

    /// Boots Debian's Linux in place of Escrow.
    pub fn on_linux(self) -> Self {
        Self { on_linux: true, ..self }
    }

    pub fn time_limit(self, seconds: u32) -> Self {
        Self { time_limit: seconds, ..self }
    }

    pub fn input(self, bytes: impl Into<Vec<u8>>) -> Self {
        Self { input: bytes.into(), ..self }
    }

    /// Puts a static program in the guest's `/run/programs`.
    pub fn program(mut self, binary: &Path) -> Self {
        let dir = self.programs.get_or_insert_with(|| tempfile::tempdir().unwrap());
        std::fs::copy(binary, dir.path().join(binary.file_name().unwrap())).unwrap();
        self
    }

    /// Runs a bash script.
    pub fn shell(self, script: &str) -> Output {
        self.command(["bash", "-c", script])
    }

    pub fn command(self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Output {
        self.start(words, |_| {}).finish()
    }

    /// Starts a bash script, and returns once it has printed the line `ready`.
    pub fn start_shell(self, script: &str) -> Running {
        let mut running = self.start(["bash", "-c", script], |_| {});
        let stdout = running.stdout.as_mut().unwrap();
        if !stdout.lines().any(|line| line.unwrap() == "ready") {
            panic!("the script never became ready\n{}", running.finish());
        }
        running
    }

    /// A test that chooses its own machine keeps it.
    fn add_options_of_the_suite(&mut self) {
        let shapes_machine = |word: &OsStr| word == "--cpus" || word == "--numa";
        let has_own_machine = self.launcher.get_args().any(shapes_machine);
        let options = std::env::var(xtask::TEST_OPTIONS).unwrap_or_default();
        for option in options.split_whitespace().collect::<Vec<_>>().chunks(2) {
            if !(self.on_linux || has_own_machine && shapes_machine(option[0].as_ref())) {
                self.launcher.args(option);
            }
        }
    }

    /// `adjust` may replace the launcher's streams, which are pipes, or change its environment.
    pub fn start(
        mut self,
        words: impl IntoIterator<Item: AsRef<OsStr>>,
        adjust: impl FnOnce(&mut Command),
    ) -> Running {
        if self.boots {
            self.add_options_of_the_suite();
        }
        if self.boots && self.on_linux {
            self.launcher.arg("--linux").arg(fixtures().linux().unwrap());
        }
        if let Some(dir) = &self.programs {
            self.launcher.arg("--share").arg(format!("{}:/run/programs", dir.path().display()));
        }
        self.launcher.args(["--timeout", &self.time_limit.to_string(), "--"]).args(words);
        adjust(self.launcher.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()));
        let mut launcher = self.launcher.spawn().unwrap();
        let stdout = launcher.stdout.take().map(BufReader::new);
        Running { launcher, stdout, input: self.input, _programs: self.programs }
    }
}

/// A launcher that is still running. Its input is sent, and ended, by [`Running::finish`].
pub struct Running {
    launcher: Child,
    pub stdout: Option<BufReader<ChildStdout>>,
    input: Vec<u8>,
    _programs: Option<TempDir>,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.launcher.id()
    }

    /// The launcher's only child.
    pub fn qemu(&self) -> Pid {
        let is_child = |pid: &i32| {
            let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.contains(&format!("\nPPid:\t{}\n", self.pid()))
        };
        let mut pids = std::fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        Pid::from_raw(pids.find(is_child).unwrap())
    }

    /// The next line of output, without its end.
    pub fn read_line(&mut self) -> String {
        self.stdout.as_mut().unwrap().lines().next().expect("the output has ended").unwrap()
    }

    pub fn send_line(&mut self, line: &str) {
        writeln!(self.launcher.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn finish(mut self) -> Output {
        let mut stdout = Vec::new();
        let (stdin, input) = (self.launcher.stdin.take(), self.input);
        let ended = std::thread::scope(|scope| {
            // The command need not read it all.
            scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(&input)));
            scope.spawn(|| self.stdout.map(|mut pipe| pipe.read_to_end(&mut stdout).unwrap()));
            self.launcher.wait_with_output().unwrap()
        });
        Output { stdout, ..ended.into() }
    }
}

#[must_use]
pub struct Output {
    /// `None` if a signal killed the launcher.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<std::process::Output> for Output {
    fn from(ended: std::process::Output) -> Self {
        let stderr = String::from_utf8_lossy(&ended.stderr).into();
        Self { status: ended.status.code(), stdout: ended.stdout, stderr }
    }
}

impl Output {
    /// Asserts the exit status, and returns standard output.
    #[track_caller]
    pub fn exits(&self, status: i32) -> String {
        assert!(self.status == Some(status), "expected exit status {status}\n{self}");
        String::from_utf8_lossy(&self.stdout).into()
    }

    #[track_caller]
    pub fn succeeds(&self) -> String {
        self.exits(0)
    }

    /// Asserts the exit status, and that standard error is one line with `cause` in it.
    #[track_caller]
    pub fn complains(&self, status: i32, cause: &str) {
        self.exits(status);
        assert!(
            self.stderr.lines().count() == 1 && self.stderr.contains(cause),
            "expected `{cause}`\n{self}"
        );
    }
}

impl std::fmt::Display for Output {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let tail = String::from_utf8_lossy(&self.stdout[self.stdout.len().saturating_sub(4096)..]);
        write!(f, "exit status: {:?}\n--- stdout\n{tail}--- stderr\n{}", self.status, self.stderr)
    }
}
