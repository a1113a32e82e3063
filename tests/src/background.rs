//! A guest that `escrow start` has booted. It is alone in a folder of guests of its own.

use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Output, Run, fixtures};

/// Its power is cut when it is dropped.
pub struct Background(TempDir);

impl Background {
    pub const NAME: &str = "guest";

    /// `run` is for the subcommand `start`.
    #[track_caller]
    pub fn start(run: Run) -> Self {
        let guest = Self(tempfile::tempdir().unwrap());
        guest.start_again(run).succeeds();
        guest
    }

    /// On the Debian image, with all writes discarded.
    #[track_caller]
    pub fn snapshot() -> Self {
        Self::start(Run::new("start", &fixtures().image).flag("--snapshot"))
    }

    pub fn start_again(&self, run: Run) -> Output {
        run.start([Self::NAME], |launcher| _ = launcher.env("XDG_RUNTIME_DIR", self.runtime_dir())).finish()
    }

    pub fn runtime_dir(&self) -> &Path {
        self.0.path()
    }

    pub fn exec(&self) -> Run {
        let mut launcher = self.launcher();
        launcher.args(["exec", Self::NAME]);
        Run::of(launcher, false)
    }

    /// Runs `escrow` with these words, which are between spaces.
    pub fn escrow(&self, words: &str) -> Output {
        self.launcher().args(words.split(' ')).output().unwrap().into()
    }

    fn launcher(&self) -> Command {
        let mut launcher = Command::new(&fixtures().escrow);
        launcher.env("XDG_RUNTIME_DIR", self.runtime_dir()).stdin(Stdio::null());
        launcher
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.launcher().args(["stop", "--cut", Self::NAME]).output();
    }
}
