//! What is to be done after the commit: requests to services, and the commands of `--after`.
//!
//! The queue is a memory file of the outermost `tx`, with a line of JSON for each action. So it rolls back with the
//! transaction, and an inner `tx` can add to it only if the kernel lets it open that process's descriptors.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::fs::{MemfdFlags, OFlags};
use serde::{Deserialize, Serialize};

use crate::active;
use crate::attempt::Refusal;
use crate::options::Options;
use crate::text::{Bytes, printable};

const NAME: &str = "tx-queue";
/// The exit status of `systemctl` for a unit that it does not know.
const NOT_INSTALLED: u8 = 5;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// `words` are a verb of `systemctl` and its options. `was_active` is of the time of the request.
    Service {
        words: Vec<String>,
        unit: Option<String>,
        was_active: bool,
    },
    Shell(Bytes),
}

pub struct Queue(File);

impl Queue {
    pub fn new() -> io::Result<Self> {
        let file = rustix::fs::memfd_create(NAME, MemfdFlags::CLOEXEC)?;
        rustix::fs::fcntl_setfl(&file, OFlags::APPEND)?;
        Ok(Self(file.into()))
    }

    /// That of the `tx` that began transaction `id`.
    pub fn of_outermost(id: u64) -> Result<Self> {
        let owner = active::owner(&active::read(), id).context("cannot find the outermost tx")?;
        let find = || {
            for entry in fs::read_dir(format!("/proc/{owner}/fd"))? {
                let path = entry?.path();
                match fs::read_link(&path) {
                    Ok(link) if link.to_string_lossy().starts_with(&format!("/memfd:{NAME} ")) => {
                        return File::options().read(true).append(true).open(path).map(Some);
                    }
                    Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                    _ => {}
                }
            }
            Ok(None)
        };
        let file = find().context("cannot reach the queue of the outermost tx")?;
        file.map(Self).context("--after needs a transaction that tx began")
    }

    pub fn push(&self, action: &Action) -> io::Result<()> {
        (&self.0).write_all((serde_json::to_string(action)? + "\n").as_bytes())
    }

    /// As they will be done.
    pub fn actions(&self) -> Result<Vec<Action>, Refusal> {
        let read = || {
            let mut text = vec![0; self.0.metadata()?.len() as usize];
            self.0.read_exact_at(&mut text, 0)?;
            io::Result::Ok(serde_json::Deserializer::from_slice(&text).into_iter().collect::<Result<_, _>>()?)
        };
        read()
            .map(merge)
            .map_err(|error| Refusal::own_failure(format_args!("cannot read the queue: {error}")))
    }
}

/// The stop of a unit that is started later is dropped, and that start becomes a restart. All the files change
/// at once, so only the first reload of the manager finds anything new.
fn merge(requests: Vec<Action>) -> Vec<Action> {
    let mut merged = Vec::<Action>::new();
    for mut action in requests {
        if let Some((verb @ ("start" | "restart" | "reload-or-restart"), unit)) = action.request() {
            let (count, is_restart) = (merged.len(), verb == "restart");
            merged.retain(|earlier| earlier.request() != Some(("stop", unit)));
            let becomes_restart = merged.len() < count || is_restart;
            if let Action::Service { words, .. } = &mut action
                && becomes_restart
            {
                words[0] = "restart".into();
            }
        }
        let is_repeat = match action.request() {
            Some(("daemon-reload", _)) => {
                merged.iter().rev().take_while(|it| it.request().is_some()).any(|it| *it == action)
            }
            Some(_) => merged.last() == Some(&action),
            None => false,
        };
        merged.extend((!is_repeat).then_some(action));
    }
    merged
}

impl Action {
    pub fn service(verb: &str, unit: Option<&str>, was_active: bool) -> Self {
        Self::Service { words: vec![verb.into()], unit: unit.map(String::from), was_active }
    }

    /// The verb and the unit, for a service.
    pub fn request(&self) -> Option<(&str, Option<&str>)> {
        let Self::Service { words, unit, .. } = self else { return None };
        Some((words.first()?, unit.as_deref()))
    }

    pub fn is_skipped(&self, options: &Options) -> bool {
        options.skips_services && matches!(self, Self::Service { .. })
    }

    pub fn line(&self, options: &Options) -> String {
        format!("Q {self}{}", if self.is_skipped(options) { " (skipped)" } else { "" })
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(if let Self::Shell(_) = self { "/bin/sh" } else { "systemctl" });
        match self {
            Self::Shell(script) => command.arg("-c").arg(script),
            // It would warn of changed unit files, though a reload follows in the queue.
            Self::Service { words, unit, .. } => {
                command.env("SYSTEMD_LOG_LEVEL", "err").args(words).arg("--").args(unit)
            }
        };
        command
    }

    /// A unit that the commit removed while it was stopped is stopped well enough.
    pub fn is_success(&self, status: u8) -> bool {
        status == 0 || status == NOT_INSTALLED && matches!(self.request(), Some(("stop", _)))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shell(script) => f.write_str(&printable(script)),
            Self::Service { words, unit, .. } => {
                f.write_str("systemctl")?;
                words.iter().chain(unit).try_for_each(|word| write!(f, " {}", printable(word)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(requests: &str) -> String {
        let action = |text: &str| {
            let mut words = text.split(' ');
            Action::service(words.next().unwrap(), words.next(), true)
        };
        let texts: Vec<_> =
            merge(requests.split(", ").map(action).collect()).iter().map(Action::to_string).collect();
        texts.join(", ").replace("systemctl ", "")
    }

    #[test]
    fn a_stop_and_a_start_become_a_restart_and_the_order_is_kept() {
        assert_eq!(
            merged("stop a, stop b, daemon-reload, start a, daemon-reload"),
            "stop b, daemon-reload, restart a"
        );
        assert_eq!(merged("start a, stop a, reload b, reload b"), "start a, stop a, reload b");
    }
}
