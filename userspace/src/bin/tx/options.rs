//! The command line. Options end at the first word that is not one, so the command's own pass untouched.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use lexopt::prelude::*;

use crate::filter::{self, Filter};
use crate::text::Bytes;

pub const HELP: &str = "\
Run a command and all its descendants as one transaction.
It commits if the command exits 0, and rolls back otherwise.

Usage: tx [OPTIONS] [--] COMMAND [ARG...]
       tx [OPTIONS] --undo [N] [--force]
       tx --history | --forget N|all | --list

Review:
  -n, --dry-run          Run, list the changes, and roll back
  -i, --ask              Run, list the changes, and ask on the terminal whether to commit
  -s, --summary          List the changes, and commit
      --diff             With the list, show a unified diff of text files
      --fold             Fit the list on a page [default on a terminal]
      --no-fold          List every path
      --only GLOB        List only these paths
      --exclude GLOB     Do not list these paths
      --json FILE        Write the outcome and the changes to FILE

The transaction:
      --check CMD        Then run this shell command inside; commit only if it also exits 0
      --retries N        Reruns after lost conflicts [default: 10, or 0 once something was sent]
      --timeout SECONDS  Roll back after this long, and exit 124
      --detach           Commit when the command exits; what it left running goes on outside
      --no-sync          Commit without waiting for the disk
      --no-network       Let nothing leave: a connection to the outside fails
      --live-local       Let a dry run talk to servers on this machine
      --live-signals     Send signals to processes outside at once

After the commit:
      --after CMD        Run this shell command; inside tx, add it to the outer one's queue
      --services MODE    Requests to services are made then (defer), or dropped (skip)
      --verify CMD       Then run this shell command; if it fails, undo and restart the services
      --record           Keep what is needed to undo the transaction

Other work:
      --undo [N]         Reverse a recorded transaction [default: the last]
      --force            Undo even what has changed since
      --history          Show the recorded transactions
      --forget N|all     Drop records
      --list             Show the open transactions
  -h, --help             Print this help
  -V, --version          Print the version

Exit status: the command's; 128+N if signal N killed it; 123 if the commit stands but what
followed it failed; 124 on time-out; 125 if tx failed or gave up; 126 and 127 as in a shell.

Examples:
  tx dpkg -i package.deb
  tx --dry-run --diff useradd -m alice
  tx --check 'sshd -t' sed -i 's/^#Port 22/Port 2222/' /etc/ssh/sshd_config
  tx --verify 'curl -fsS localhost' apt-get upgrade
";

#[derive(Debug, PartialEq)]
pub enum Request {
    Run(Box<Options>),
    /// `--after` with no command.
    Enqueue(Vec<OsString>),
    List,
    History,
    /// `None` for all.
    Forget(Option<u64>),
    Help,
    Version,
}

/// What happens between the command's success and the commit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Review {
    Summary,
    Ask,
    DryRun,
}

#[derive(Debug, Default, PartialEq)]
pub enum Work {
    /// Only while the options are being read.
    #[default]
    None,
    Command {
        program: OsString,
        arguments: Vec<OsString>,
    },
    Undo {
        number: Option<u64>,
        force: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// A letter and a path on each line, for scripts.
    Plain,
    /// The same, with modes, owners, targets and notices.
    Detailed,
    Folded,
}

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub work: Work,
    pub review: Option<Review>,
    pub diff: bool,
    pub json: Option<PathBuf>,
    pub check: Option<OsString>,
    pub retries: Option<u32>,
    pub timeout: Option<Duration>,
    pub detach: bool,
    pub no_sync: bool,
    pub no_network: bool,
    pub live_local: bool,
    pub live_signals: bool,
    pub fold: Option<bool>,
    pub filter: Filter,
    pub after: Vec<OsString>,
    pub skips_services: bool,
    pub verify: Option<OsString>,
    pub record: bool,
}

impl Options {
    pub fn asks(&self) -> bool {
        self.review == Some(Review::Ask)
    }

    pub fn layout(&self) -> Layout {
        static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stderr().is_terminal());
        match (self.fold, *IS_TERMINAL) {
            (Some(true), _) | (None, true) => Layout::Folded,
            (Some(false), true) => Layout::Detailed,
            (_, false) => Layout::Plain,
        }
    }

    /// As the history shows it.
    pub fn command_line(&self) -> Vec<Bytes> {
        let words = match &self.work {
            Work::Command { program, arguments } => [std::slice::from_ref(program), arguments].concat(),
            Work::Undo { number: Some(number), .. } => {
                ["tx", "--undo", &number.to_string()].map(OsString::from).into()
            }
            _ => Vec::new(),
        };
        words.iter().map(|word| word.as_os_str().into()).collect()
    }

    pub fn refuse_what_is_for_the_outermost(&self) -> anyhow::Result<()> {
        let uses = [
            (self.review.is_some() || self.json.is_some() || self.detach, "list changes, ask or detach"),
            (self.no_network, "have --no-network"),
            (self.live_signals, "have --live-signals"),
            (self.skips_services, "skip services"),
            (self.record, "record, verify or undo"),
        ];
        match uses.into_iter().find(|&(is_used, _)| is_used) {
            Some((_, what)) => anyhow::bail!("inside another transaction, only the outermost tx can {what}"),
            None => Ok(()),
        }
    }

    /// The others list the changes too, so they take the place of a summary.
    fn add_review(&mut self, review: Review) -> Result<(), &'static str> {
        match self.review {
            None | Some(Review::Summary) => self.review = Some(review),
            Some(chosen) if chosen == review || review == Review::Summary => {}
            Some(_) => return Err("--ask and --dry-run exclude each other"),
        }
        Ok(())
    }
}

pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Request, lexopt::Error> {
    let mut parser = lexopt::Parser::from_args(words);
    let (mut options, mut other, mut force) = (Options::default(), None, false);
    while let Some(word) = parser.next()? {
        match word {
            Short('n') | Long("dry-run") => options.add_review(Review::DryRun)?,
            Short('i') | Long("ask") => options.add_review(Review::Ask)?,
            Short('s') | Long("summary") => options.add_review(Review::Summary)?,
            Long("diff") => {
                options.diff = true;
                options.add_review(Review::Summary)?;
            }
            Long("json") => options.json = Some(parser.value()?.into()),
            Long("check") => options.check = Some(parser.value()?),
            Long("retries") => options.retries = Some(parser.value()?.parse()?),
            Long("timeout") => options.timeout = Some(parser.value()?.parse_with(seconds)?),
            Long("detach") => options.detach = true,
            Long("no-sync") => options.no_sync = true,
            Long("no-network") => options.no_network = true,
            Long("live-local") => options.live_local = true,
            Long("live-signals") => options.live_signals = true,
            Long(name @ ("fold" | "no-fold")) => options.fold = Some(name == "fold"),
            Long("only") => options.filter.only.push(parser.value()?.parse_with(filter::pattern)?),
            Long("exclude") => options.filter.exclude.push(parser.value()?.parse_with(filter::pattern)?),
            Long("after") => options.after.push(parser.value()?),
            Long("services") => options.skips_services = parser.value()?.parse_with(is_skip)?,
            Long("verify") => options.verify = Some(parser.value()?),
            Long("record") => options.record = true,
            Long("undo") => {
                let number = parser.optional_value().map(|number| number.parse()).transpose()?;
                options.work = Work::Undo { number, force: false };
            }
            Long("force") => force = true,
            Long("history") => other = Some(("--history", Request::History)),
            Long("forget") => {
                other = Some(("--forget", Request::Forget(parser.value()?.parse_with(number_or_all)?)))
            }
            Long("list") => other = Some(("--list", Request::List)),
            Short('h') | Long("help") => return Ok(Request::Help),
            Short('V') | Long("version") => return Ok(Request::Version),
            Value(word) => match &mut options.work {
                Work::Undo { number: number @ None, .. } => *number = Some(word.parse()?),
                Work::Undo { .. } => return Err("--undo takes no command".into()),
                work => *work = Work::Command { program: word, arguments: parser.raw_args()?.collect() },
            },
            _ => return Err(word.unexpected()),
        }
    }
    if let Work::Undo { force: is_forced, .. } = &mut options.work {
        (*is_forced, options.record) = (std::mem::take(&mut force), true);
    }
    options.record |= options.verify.is_some();
    let only_after = Options { after: options.after.clone(), ..Options::default() };
    match other {
        _ if force => Err("--force is only for --undo".into()),
        Some((_, request)) if options.work == Work::None => Ok(request),
        Some((name, _)) => Err(format!("{name} takes no command").into()),
        None if options == only_after && !options.after.is_empty() => Ok(Request::Enqueue(options.after)),
        None if options.work == Work::None => Err("no command given".into()),
        None if options.no_network && options.live_local => {
            Err("--no-network and --live-local exclude each other".into())
        }
        None => Ok(Request::Run(Box::new(options))),
    }
}

fn is_skip(text: &str) -> Result<bool, &'static str> {
    ["defer", "skip"].contains(&text).then_some(text == "skip").ok_or("expected defer or skip")
}

fn number_or_all(text: &str) -> Result<Option<u64>, &'static str> {
    if text == "all" {
        Ok(None)
    } else {
        text.parse().map(Some).or(Err("expected a record's number, or all"))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a positive number of seconds")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_line(line: &str) -> Result<Request, lexopt::Error> {
        parse(line.split_whitespace().map(OsString::from))
    }

    #[test]
    fn words_after_the_command_are_not_options() {
        let Ok(Request::Run(options)) = parse_line("--retries=3 ls --no-sync -- -h") else { panic!() };
        let arguments = ["--no-sync", "--", "-h"].map(OsString::from).into();
        assert_eq!(options.work, Work::Command { program: "ls".into(), arguments });
        assert_eq!((options.retries, options.no_sync), (Some(3), false));
    }

    #[test]
    fn bad_command_lines_are_refused() {
        for line in [
            "",
            "--",
            "--check",
            "--retries -1 ls",
            "--timeout 0 ls",
            "--timeout nan ls",
            "--list ls",
            "-ni ls",
            "--undo ls",
            "--undo 1 2",
            "--force ls",
            "--forget some",
            "--history ls",
            "--services now ls",
            "--only [ ls",
            "-n --after true",
            "--no-network --live-local ls",
        ] {
            assert!(parse_line(line).is_err(), "{line}");
        }
    }

    #[test]
    fn a_diff_lists_the_changes_and_yields_to_a_dry_run() {
        for (line, review) in
            [("--diff ls", Review::Summary), ("-n --diff ls", Review::DryRun), ("-si ls", Review::Ask)]
        {
            let Ok(Request::Run(options)) = parse_line(line) else { panic!("{line}") };
            assert_eq!(options.review, Some(review), "{line}");
        }
    }

    #[test]
    fn the_manuals_and_the_completions_have_every_option() {
        let pages = [
            include_str!("../../../share/tx.1").replace(r"\-", "-"),
            include_str!("../../../share/tx.bash").into(),
            include_str!("../../../../docs/tx.md").into(),
        ];
        for option in HELP.split_whitespace().filter(|word| word.starts_with("--")) {
            assert!(pages.iter().all(|page| page.contains(option)), "{option}");
        }
    }
}
