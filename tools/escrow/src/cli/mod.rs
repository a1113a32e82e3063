//! The command line. A failure of `escrow` itself is one line on standard error, and status 125.

mod background;
mod guest;
mod manual;
mod network;
mod values;

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, CommandFactory, Parser, Subcommand};
use escrow_host::{debian, libtx};

use self::background::{ExecArgs, StartArgs};
use self::guest::GuestArgs;
use crate::crash::Trial;
use crate::image::{self, Source};
use crate::vm::{self, Ending, Outcome, Streams, Writes};
use crate::{BuiltIn, pmem};

const TIMED_OUT: u8 = 124;
pub const OWN_FAILURE: u8 = 125;
const PANICKED: u8 = 255;
/// A prime, so that samples do not fall in step with a timer.
const PROFILE_HERTZ: u32 = 997;

/// Run unmodified Linux programs on a kernel with system-call transactions
#[derive(Parser)]
#[command(
    name = "escrow",
    version,
    after_help = "\
Examples:
  escrow run
  escrow image create debian.img
  escrow run --disk debian.img --share pkgs -- tx dpkg -i /run/share/hello.deb
  escrow crash-test --disk debian.img --share pkgs -- tx dpkg -i /run/share/hello.deb"
)]
enum Cli {
    Run(RunArgs),
    Start(StartArgs),
    Exec(ExecArgs),
    /// Shut down a guest that `escrow start` booted, and wait until its disks are closed
    #[command(after_help = "Example:\n  escrow stop dev")]
    Stop {
        #[arg(value_parser = values::name)]
        name: String,
        /// Cut the power instead
        #[arg(long)]
        cut: bool,
    },
    /// List your guests in the background
    #[command(after_help = "Example:\n  escrow list")]
    List,
    /// Print the console and the kernel log of a guest in the background
    #[command(after_help = "Example:\n  escrow logs dev")]
    Logs {
        #[arg(value_parser = values::name)]
        name: String,
    },
    /// Make and check disk images
    #[command(subcommand)]
    Image(ImageCommand),
    CrashTest(CrashTestArgs),
    /// Write the C library into a folder: tx.h, libtx.a and libtx.pc. It needs cc and ar
    #[command(after_help = "\
Example:
  escrow libtx lib
  cc app.c $(PKG_CONFIG_PATH=lib pkg-config --cflags --libs libtx)")]
    Libtx {
        dir: PathBuf,
    },
    /// Print the completions for a shell
    #[command(after_help = "Example:\n  source <(escrow completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Write the man pages of escrow into a folder
    #[command(after_help = "Example:\n  escrow man-pages ~/.local/share/man/man1")]
    ManPages {
        dir: PathBuf,
    },
    /// QEMU runs this for each connection to a forwarded port
    #[command(hide = true)]
    Relay {
        port: u16,
        launcher: PathBuf,
    },
}

/// Boot in QEMU, run a command or a shell, flush the disks and power off
#[derive(Args)]
#[command(after_help = "\
Exit status: the command's; 124 on time-out; 125 if escrow failed; 255 on a kernel panic.

Examples:
  escrow run
  escrow run --snapshot -- tx sh -c 'rm -r /etc && exit 1'
  escrow run --disk debian.img --share pkgs -- tx dpkg -i /run/share/hello.deb")]
struct RunArgs {
    #[command(flatten)]
    guest: GuestArgs,
    /// Discard all writes
    #[arg(long)]
    snapshot: bool,
    /// Run the command in a window, with a text screen and a keyboard
    #[arg(long, conflicts_with = "linux")]
    window: bool,
    /// Wait for a debugger on 127.0.0.1:1234
    #[arg(long)]
    gdb: bool,
    /// Sample the kernel, and write a flame graph if FILE ends in .svg, or else folded stacks
    #[arg(long, value_name = "FILE", conflicts_with = "linux")]
    profile: Option<PathBuf>,
    /// The command and its arguments [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Cut the power during a command, many times, and judge what is left. Works on copies of the disks
#[derive(Args)]
#[command(after_help = "\
Exit status: 0 if every cut recovers to the tree from before or after the command; 1 if not; 125 if escrow failed.

Example:
  escrow crash-test --disk debian.img --share pkgs -- tx dpkg -i /run/share/hello.deb")]
struct CrashTestArgs {
    #[command(flatten)]
    trial: Trial,
    #[command(flatten)]
    guest: GuestArgs,
    /// The command and its arguments
    #[arg(trailing_var_arg = true, required = true)]
    command: Vec<OsString>,
}

#[derive(Subcommand)]
enum ImageCommand {
    /// Make an ext4 image of a Debian root, or of a given tree. Never overwrites
    #[command(after_help = "\
Examples:
  escrow image create debian.img --include nano,less
  escrow image create app.img --from container.tar --size 4G")]
    Create {
        #[arg(value_name = "IMG")]
        image: PathBuf,
        /// Pack this folder or tar archive, such as an exported container
        #[arg(long, value_name = "DIR|TAR")]
        from: Option<PathBuf>,
        /// More Debian packages to install
        #[arg(long, value_name = "PKG,...", value_delimiter = ',', conflicts_with = "from")]
        include: Vec<String>,
        /// The release of Debian, such as trixie
        #[arg(long, value_name = "NAME", default_value = debian::SUITE, conflicts_with = "from", value_parser = values::name)]
        suite: String,
        /// The size of the image [default: 1G, or more if the tree needs it]
        #[arg(long, value_parser = values::size)]
        size: Option<u64>,
    },
    /// Verify an image of persistent memory, or one of ext with e2fsck. Never writes
    #[command(after_help = "\
Exit status: 0 if the image is sound; 1 if it is damaged; 125 if it cannot be checked.

Example:
  escrow image check data.pmem")]
    Check {
        #[arg(value_name = "IMG")]
        image: PathBuf,
    },
    /// Let persistent memory stop waiting for a disk that is lost. It drops a commit that it had only prepared
    #[command(after_help = "Example:\n  escrow image settle data.pmem")]
    Settle {
        #[arg(value_name = "IMG")]
        image: PathBuf,
    },
}

pub fn main(built_in: Option<BuiltIn>) -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(Cli::Run(args)) => run(args, built_in),
        Ok(Cli::Start(args)) => background::start(args, built_in),
        Ok(Cli::Exec(args)) => background::exec(args),
        Ok(Cli::Stop { name, cut }) => background::stop(&name, cut),
        Ok(Cli::List) => background::list(),
        Ok(Cli::Logs { name }) => background::logs(&name),
        Ok(Cli::Libtx { dir }) => libtx::write_folder(&dir).map(|()| 0),
        Ok(Cli::CrashTest(args)) => crash_test(args, built_in),
        Ok(Cli::Image(ImageCommand::Create { image, from, include, suite, size })) => {
            let debian = Source::Debian { suite: &suite, packages: &include };
            image::create(&image, from.as_deref().map_or(debian, Source::Tree), size).map(|()| 0)
        }
        Ok(Cli::Image(ImageCommand::Check { image })) => check(&image),
        Ok(Cli::Image(ImageCommand::Settle { image })) => {
            pmem::settle_alone(&image).map(|()| 0).with_context(|| image.display().to_string())
        }
        Ok(Cli::Completions { shell }) => manual::print_completions(Cli::command(), shell).map(|()| 0),
        Ok(Cli::ManPages { dir }) => manual::write_pages(Cli::command(), &dir).map(|()| 0),
        // Standard error is the guest's connection.
        Ok(Cli::Relay { port, launcher }) => {
            Ok(vm::network::relay(port, &launcher).map_or(OWN_FAILURE, |()| 0))
        }
        Err(usage) => {
            let _ = usage.print();
            Ok(if usage.use_stderr() { OWN_FAILURE } else { 0 })
        }
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        eprintln!("escrow: {error:#}");
        OWN_FAILURE
    }))
}

fn run(args: RunArgs, built_in: Option<BuiltIn>) -> Result<u8> {
    let job = args.guest.job(args.command);
    let mut guest =
        args.guest.prepare(built_in, if args.snapshot { Writes::Discard } else { Writes::Keep })?;
    guest.machine.has_window = args.window;
    if args.gdb {
        guest.machine.qemu_args.extend(["-S", "-gdb", "tcp:127.0.0.1:1234"].map(OsString::from));
        eprintln!("escrow: waiting for a debugger; in gdb: target remote 127.0.0.1:1234");
    }
    if let Some(path) = &args.profile {
        // A bad path should not cost a whole run.
        File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        guest.machine.kernel_args.insert(0, format!("profile={PROFILE_HERTZ}"));
    }
    let Outcome { ending, profile, .. } = vm::run(&guest.machine, &job, Streams::Attached)?;
    guest.close()?;
    match &args.profile {
        Some(_) if profile.is_empty() && matches!(ending, Ending::Exited(_)) => {
            eprintln!("escrow: there is no profile, since the kernel took no samples")
        }
        Some(_) if profile.is_empty() => {
            eprintln!("escrow: there is no profile, since the kernel did not power off")
        }
        Some(path) => profile.write(path).with_context(|| format!("cannot write {}", path.display()))?,
        None => {}
    }
    Ok(report(explain(ending)))
}

/// The exit status, and the reason if it is not the command's own.
fn explain(ending: Ending) -> (u8, Option<String>) {
    match ending {
        Ending::Exited(status) => (status, None),
        Ending::Failed { status, reason } => (status, Some(reason)),
        Ending::TimedOut | Ending::PowerCut => (TIMED_OUT, Some("timed out".into())),
        Ending::Panicked(report) => (PANICKED, Some(report)),
    }
}

fn report((status, reason): (u8, Option<String>)) -> u8 {
    reason.iter().for_each(|reason| eprintln!("escrow: {reason}"));
    status
}

fn check(image: &Path) -> Result<u8> {
    let finding = image::check(image).with_context(|| image.display().to_string())?;
    println!("{}: {}", image.display(), finding.as_ref().unwrap_or_else(|damage| damage));
    Ok(finding.is_err().into())
}

fn crash_test(args: CrashTestArgs, built_in: Option<BuiltIn>) -> Result<u8> {
    ensure!(
        args.trial.kill || !args.guest.has_pmem(),
        "--pmem needs --kill, since stores to memory cannot be recorded"
    );
    let job = args.guest.job(args.command);
    let guest = args.guest.prepare(built_in, Writes::Discard)?;
    ensure!(
        !guest.machine.boots_system,
        "crash-test cannot --boot: what the services write would count as torn"
    );
    ensure!(
        guest.machine.shares.iter().all(|share| !share.is_writable),
        "crash-test cannot take --share-rw: a share has no journal, and it could not be put back after a cut"
    );
    let tally = args.trial.run(&guest.machine, &job)?;
    println!("{tally}");
    Ok((tally.torn + tally.damaged > 0).into())
}
