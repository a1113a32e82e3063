//! `escrow start`, `exec`, `stop`, `list` and `logs`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, close, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

use super::guest::{GuestArgs, JobArgs};
use super::{OWN_FAILURE, PANICKED, explain, report, values};
use crate::BuiltIn;
use crate::registry::Registry;
use crate::vm::{self, Ending, Request, Server, Writes};

/// A launcher that is stopped, or swapped out, must not hang the whole list.
const DESCRIBE_LIMIT: Duration = Duration::from_secs(5);

/// Boot a guest in the background, and return once commands can run in it
#[derive(Args)]
#[command(
    mut_arg("timeout", |arg| arg.help("Shut the guest down after this long")),
    after_help = "\
--user and --env are the defaults of `escrow exec`.

Example:
  escrow start dev --disk debian.img
  escrow exec dev -- uname -a
  escrow stop dev"
)]
pub struct StartArgs {
    #[arg(value_parser = values::name)]
    name: String,
    #[command(flatten)]
    guest: GuestArgs,
    /// Discard all writes when the guest stops
    #[arg(long)]
    snapshot: bool,
}

/// Run a command or a shell in a guest that `escrow start` booted
#[derive(Args)]
#[command(after_help = "\
Exit status: as for `escrow run`.

Examples:
  escrow exec dev
  escrow exec dev --user nobody -- id")]
pub struct ExecArgs {
    #[arg(value_parser = values::name)]
    name: String,
    #[command(flatten)]
    job: JobArgs,
    /// The command and its arguments [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Leaves a launcher behind. Until its guest is ready, that one still speaks and fails for this one.
pub fn start(args: StartArgs, built_in: Option<BuiltIn>) -> Result<u8> {
    let inherited = inherited_descriptors()?;
    let (mut readiness, ready) = io::pipe()?;
    // SAFETY: there is one thread, so the child inherits no lock that is held.
    let ForkResult::Parent { child } = (unsafe { fork() })? else {
        drop(readiness);
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        let (name, registry) = (args.name.clone(), Registry::open()?);
        let listener = registry.register(&name)?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        return keep_guest(args, built_in, &registry, listener, move || detach(&null, &inherited, &ready));
    };
    drop(ready);
    if readiness.read_exact(&mut [0]).is_ok() {
        return Ok(0);
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, status) => Ok(status as u8),
        _ => bail!("the guest's launcher was killed"),
    }
}

/// Those beyond the standard three. Somebody may be waiting for one of them to close.
fn inherited_descriptors() -> Result<Vec<RawFd>> {
    let names = fs::read_dir("/proc/self/fd")?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let listed: Vec<RawFd> = names.filter_map(|name| name.parse().ok()).collect();
    // One was the listing's own.
    Ok(listed
        .into_iter()
        .filter(|fd| *fd > 2 && fs::read_link(format!("/proc/self/fd/{fd}")).is_ok())
        .collect())
}

/// Lets go of the user's terminal, pipes and process group, and then lets `escrow start` return.
fn detach(null: &File, inherited: &[RawFd], mut ready: &PipeWriter) {
    // None of these can fail in a child that leads no group.
    let _ = (prctl::set_pdeathsig(None), setsid(), dup2_stdin(null), dup2_stdout(null), dup2_stderr(null));
    inherited.iter().for_each(|&fd| _ = close(fd));
    let _ = ready.write_all(&[0]);
}

fn keep_guest(
    args: StartArgs,
    built_in: Option<BuiltIn>,
    registry: &Registry,
    listener: UnixListener,
    on_ready: impl Fn() + Send + Sync + 'static,
) -> Result<u8> {
    let (name, job) = (&args.name, args.guest.job(Vec::new()));
    let writes = if args.snapshot { Writes::Discard } else { Writes::Keep };
    let guest = args.guest.prepare(built_in, writes).inspect_err(|_| registry.unregister(name))?;
    // Each command takes a descriptor.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let root_disk = &guest.machine.disks[0].image;
    let root_disk = std::path::absolute(root_disk).unwrap_or(root_disk.clone()).display().to_string();
    let server = Server::new(listener, root_disk, on_ready);

    let outcome =
        vm::serve(&guest.machine, &job, &server).and_then(|outcome| guest.close().map(|()| outcome));
    let (status, complaint) = match outcome.map(|outcome| outcome.ending) {
        Ok(Ending::PowerCut) if server.was_ready() => (0, None),
        Ok(Ending::PowerCut) => (OWN_FAILURE, Some("the power was cut during the boot".into())),
        Ok(Ending::Panicked(report)) if server.was_ready() => {
            registry.keep_panic(name, &[&server.kept_log()[..], b"\n", report.as_bytes(), b"\n"].concat());
            (PANICKED, Some(report))
        }
        Ok(ending) => explain(ending),
        Err(error) => (OWN_FAILURE, Some(format!("{error:#}"))),
    };
    registry.unregister(name);
    match complaint.as_deref() {
        Some(complaint) if server.was_ready() => server.finish(status, complaint),
        _ => server.finish(0, ""),
    }
    Ok(report((status, complaint)))
}

fn reach(registry: &Registry, name: &str, request: Request) -> Result<UnixStream> {
    registry.ask(name, request)?.ok_or_else(|| match registry.panic(name) {
        Some(_) => anyhow!(panicked(name)),
        None => anyhow!("no guest named {name} is running; `escrow list` shows those that are"),
    })
}

fn panicked(name: &str) -> String {
    format!("the kernel of {name} has panicked; `escrow logs {name}` shows where")
}

pub fn exec(ExecArgs { name, job, command }: ExecArgs) -> Result<u8> {
    let registry = Registry::open()?;
    let ending = match vm::exec(reach(&registry, &name, Request::Exec)?, &job.job(command))? {
        Some(ending) => ending,
        None if registry.panic(&name).is_some() => Ending::Panicked(panicked(&name)),
        None => {
            bail!("lost the command: the guest {name} has stopped, or has killed the process that relays it")
        }
    };
    Ok(report(explain(ending)))
}

pub fn stop(name: &str, cut: bool) -> Result<u8> {
    let registry = Registry::open()?;
    if registry.forget_panic(name) {
        return Ok(0);
    }
    let mut answer = Vec::new();
    // A guest that ends of its own accord just now gives no answer.
    let _ = reach(&registry, name, if cut { Request::Cut } else { Request::Stop })?.read_to_end(&mut answer);
    match answer.split_first() {
        Some((&status @ 1.., complaint)) => {
            Ok(report((status, Some(String::from_utf8_lossy(complaint).into()))))
        }
        Some(_) => Ok(0),
        None => bail!("the guest {name} ended before it could say how"),
    }
}

pub fn list() -> Result<u8> {
    let (registry, mut rows) = (Registry::open()?, Vec::new());
    for name in registry.names()? {
        let Some(mut socket) = registry.ask(&name, Request::Describe)? else { continue };
        let mut answer = String::new();
        socket.set_read_timeout(Some(DESCRIBE_LIMIT))?;
        let is_silent =
            socket.read_to_string(&mut answer).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        match answer.splitn(4, '\t').collect::<Vec<_>>()[..] {
            [state, process, seconds, disk] => {
                let seconds: u64 = seconds.parse()?;
                let up = format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
                rows.push([&name, state, process, &up, disk].map(String::from));
            }
            _ if is_silent => rows.push([&name, "silent", "-", "-", "-"].map(String::from)),
            _ => {}
        }
    }
    if io::IsTerminal::is_terminal(&io::stdout()) {
        rows.insert(0, ["NAME", "STATE", "PID", "UP", "DISK"].map(String::from));
    }
    let [a, b, c, d] = [0, 1, 2, 3].map(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |[name, state, pid, up, disk]: &[String; 5]| {
        format!("{name:a$}  {state:b$}  {pid:c$}  {up:d$}  {disk}\n")
    };
    print(rows.iter().map(line).collect::<String>().as_bytes())
}

pub fn logs(name: &str) -> Result<u8> {
    let registry = Registry::open()?;
    let mut log = registry.panic(name).unwrap_or_default();
    if log.is_empty() {
        reach(&registry, name, Request::Logs)?.read_to_end(&mut log).context("cannot read the log")?;
    }
    print(&log)
}

fn print(text: &[u8]) -> Result<u8> {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("cannot write to standard output")
        }
        _ => Ok(0),
    }
}
