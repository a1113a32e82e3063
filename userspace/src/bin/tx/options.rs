//! The command line. Options end at the first word that is not one, so the command's own pass untouched.

use std::ffi::OsString;
use std::time::Duration;

use lexopt::prelude::*;

pub const HELP: &str = "\
Run a command and all its descendants as one transaction.
It commits if the command exits 0, and rolls back otherwise.

Usage: tx [OPTIONS] [--] COMMAND [ARG...]
       tx --list

Options:
      --check CMD        Then run this shell command inside; commit only if it also exits 0
      --retries N        Reruns after lost conflicts [default: 10]
      --timeout SECONDS  Roll back after this long, and exit 124
      --no-sync          Commit without waiting for the disk
      --list             Run nothing; show the open transactions
  -h, --help             Print this help
  -V, --version          Print the version

Exit status: the command's; 128+N if signal N killed it; 124 on time-out;
125 if tx failed or gave up; 126 and 127 as in a shell.

Examples:
  tx dpkg -i package.deb
  tx --check 'sshd -t' sed -i 's/^#Port 22/Port 2222/' /etc/ssh/sshd_config
";

#[derive(Debug, PartialEq)]
pub enum Request {
    Run(Options),
    List,
    Help,
    Version,
}

#[derive(Debug, PartialEq)]
pub struct Options {
    pub program: OsString,
    pub arguments: Vec<OsString>,
    pub check: Option<OsString>,
    pub retries: u32,
    pub timeout: Option<Duration>,
    pub durable: bool,
}

pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Request, lexopt::Error> {
    let mut parser = lexopt::Parser::from_args(words);
    let (mut check, mut retries, mut timeout, mut durable, mut list) = (None, 10, None, true, false);
    while let Some(word) = parser.next()? {
        match word {
            Long("check") => check = Some(parser.value()?),
            Long("retries") => retries = parser.value()?.parse()?,
            Long("timeout") => timeout = Some(parser.value()?.parse_with(seconds)?),
            Long("no-sync") => durable = false,
            Long("list") => list = true,
            Short('h') | Long("help") => return Ok(Request::Help),
            Short('V') | Long("version") => return Ok(Request::Version),
            Value(_) if list => return Err("--list takes no command".into()),
            Value(program) => {
                let arguments = parser.raw_args()?.collect();
                return Ok(Request::Run(Options { program, arguments, check, retries, timeout, durable }));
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
        assert_eq!((options.retries, options.durable), (3, true));
    }

    #[test]
    fn bad_command_lines_are_refused() {
        for line in
            ["", "--", "--check", "--retries -1 ls", "--timeout 0 ls", "--timeout nan ls", "--list ls"]
        {
            assert!(parse_line(line).is_err(), "{line}");
        }
    }
}
