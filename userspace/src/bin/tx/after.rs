//! What follows a commit, outside the transaction: the queue, and `--verify`.

use std::ffi::OsStr;
use std::process::Command;
use std::time::Duration;

use escrow_userspace::{reap, shell_status, spawn};

use crate::options::Options;
use crate::queue::Action;
use crate::signals::Signals;
use crate::text::say;

/// Does each action in turn, whatever became of those before. Gives each one's status, or `None` if it was skipped.
pub fn run_queue(actions: &[Action], options: &Options, signals: &Signals) -> Vec<Option<u8>> {
    let run_one = |action: &Action| {
        let status = run(&mut action.command(), signals);
        if action.is_success(status) {
            return 0;
        }
        say(format_args!("`{action}` failed with status {status}; the commit stands"));
        status
    };
    actions.iter().map(|action| (!action.is_skipped(options)).then(|| run_one(action))).collect()
}

pub fn run_shell(script: &OsStr, signals: &Signals) -> u8 {
    run(Command::new("/bin/sh").arg("-c").arg(script), signals)
}

/// An order to end goes to the command, and `tx` goes on: it must not leave services half restarted.
fn run(command: &mut Command, signals: &Signals) -> u8 {
    let pid = match spawn(command, || signals.release()).and_then(|child| child.confirm()) {
        Ok(pid) => pid,
        Err(error) => {
            say(&error);
            return error.status();
        }
    };
    loop {
        if let Some(ended) = reap(pid) {
            return shell_status(ended);
        }
        let _ = signals.sleep(Duration::from_secs(1), &[]);
        let _ = signals.take(&crate::signals::TERMINATING).map(|signal| nix::sys::signal::kill(pid, signal));
    }
}
