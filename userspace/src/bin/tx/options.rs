//! The command line. Options end at the first word that is not one, so the command's own pass untouched.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use lexopt::prelude::*;

pub const HELP: &str = "\
Run a command and all its descendants as one transaction.
It commits if the command exits 0, and rolls back otherwise.

Usage: tx [OPTIONS] [--] COMMAND [ARG...]
       tx --list

Options:
  -n, --dry-run          Run, list the changes, and roll back
  -i, --ask              Run, list the changes, and ask on the terminal whether to commit
  -s, --summary          List the changes, and commit
      --diff             With the list, show a unified diff of text files
      --json FILE        Write the outcome and the changes to FILE
      --check CMD        Then run this shell command inside; commit only if it also exits 0
      --retries N        Reruns after lost conflicts [default: 10, or 0 once something was sent]
      --timeout SECONDS  Roll back after this long, and exit 124
      --detach           Commit when the command exits; what it left running goes on outside
      --no-sync          Commit without waiting for the disk
      --no-network       Let nothing leave: a connection to the outside fails
      --live-local       Let a dry run talk to servers on this machine
      --list             Run nothing; show the open transactions
  -h, --help             Print this help
  -V, --version          Print the version

Exit status: the command's; 128+N if signal N killed it; 124 on time-out;
125 if tx failed or gave up; 126 and 127 as in a shell.

Examples:
  tx dpkg -i package.deb
  tx --dry-run --diff useradd -m alice
  tx --check 'sshd -t' sed -i 's/^#Port 22/Port 2222/' /etc/ssh/sshd_config
";

#[derive(Debug, PartialEq)]
pub enum Request {
    Run(Options),
    List,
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
pub struct Options {
    pub program: OsString,
    pub arguments: Vec<OsString>,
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
}

impl Options {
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
    let (mut options, mut list) = (Options::default(), false);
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
            Long("list") => list = true,
            Short('h') | Long("help") => return Ok(Request::Help),
            Short('V') | Long("version") => return Ok(Request::Version),
            Value(_) if list => return Err("--list takes no command".into()),
            Value(_) if options.no_network && options.live_local => {
                return Err("--no-network and --live-local exclude each other".into());
            }
            Value(program) => {
                return Ok(Request::Run(Options {
                    program,
                    arguments: parser.raw_args()?.collect(),
                    ..options
                }));
            }
            _ => return Err(word.unexpected()),
        }
    }
    if list { Ok(Request::List) } else { Err("no command given".into()) }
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
        assert_eq!(options.arguments, ["--no-sync", "--", "-h"]);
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
