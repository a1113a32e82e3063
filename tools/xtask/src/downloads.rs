//! `cargo xtask downloads`: real clients download under `tx`, from servers on the host's loopback.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use escrow_host::program::{Checked, DPKG_DEB, GIT, OPENSSL};
use xtask::fixtures::{Fixtures, require_clean, require_no_trace};
use xtask::mirror::{Mirror, install_script};
use xtask::relay::{self, Relay};

const CLIENTS: &str = "curl,git,python3-pip";
/// The status with which work that has succeeded asks to be rolled back.
const WORKED: i32 = 42;

struct Case {
    name: &'static str,
    /// Starts a server. The guest has the folder at `/run/share`.
    serve: fn(&Fixtures, &Path) -> Result<Server>,
    /// Runs under `bash -e -o pipefail`. The server is at `$ESCROW_HOST:$PORT`.
    work: fn() -> String,
    /// It succeeds only once all the work is done.
    check: &'static str,
}

const CASES: &[Case] = &[
    Case {
        name: "apt-get",
        serve: |fixtures, _| Ok(Mirror::start(&[&fixtures.packages.join("hello.deb")])?.port.into()),
        work: || install_script("$PORT", "-o Acquire::Retries=0 hello") + " || exit",
        check: "hello; test -z \"$(dpkg --audit; dpkg --verify hello)\"",
    },
    Case {
        name: "curl",
        serve: |_, dir| serve_installer(dir),
        work: || {
            "curl -fsS --cacert /run/share/certificate https://$ESCROW_HOST:$PORT/install.sh | sh".into()
        },
        check: "test $(cat /opt/app/* | wc -l) = 1000",
    },
    Case {
        name: "pip",
        serve: serve_index,
        work: || {
            "pip install --retries 0 --disable-pip-version-check --target /opt/app --trusted-host $ESCROW_HOST \
             --index-url http://$ESCROW_HOST:$PORT/simple wheel"
                .into()
        },
        check: "PYTHONPATH=/opt/app python3 -BS -m wheel version",
    },
    Case {
        name: "git",
        serve: |_, dir| serve_repository(dir),
        work: || "git clone git://$ESCROW_HOST:$PORT/project /opt/app".into(),
        check: "cd /opt/app; git fsck --full; test $(cat * | wc -l) = 100000",
    },
];

struct Server {
    port: u16,
    process: Option<Child>,
}

impl From<u16> for Server {
    fn from(port: u16) -> Self {
        Self { port, process: None }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            _ = process.kill().and_then(|()| process.wait());
        }
    }
}

pub fn run(cuts: u32, names: &[String]) -> Result<()> {
    let cases = xtask::choose(CASES, |case| case.name, names)?;
    xtask::setup::require(&[GIT, OPENSSL])?;
    let fixtures = Fixtures::prepare()?;
    let image = fixtures.image_with("clients", CLIENTS)?;
    for case in cases {
        let share = tempfile::tempdir()?;
        let server = (case.serve)(&fixtures, share.path())?;
        let guest =
            Fixtures { escrow: fixtures.escrow.clone(), image: image.clone(), packages: share.path().into() };
        try_case(&guest, case, server.port, cuts).context(case.name)?;
    }
    Ok(())
}

fn try_case(fixtures: &Fixtures, case: &Case, server: u16, cuts: u32) -> Result<()> {
    let (Case { name, check, .. }, work, scratch) = (case, (case.work)(), tempfile::tempdir()?);
    let disk = &fixtures.fresh_disk(scratch.path().join("disk.img"))?;
    let under_tx = |subcommand: &[&str], port: u16, script: &str| {
        let mut run = fixtures.escrow(subcommand[0], disk);
        run.args(&subcommand[1..]).args(["--kernel-arg", "aslr=0", "--timeout", "600"]);
        run.args(["--forward", &port.to_string(), "--env", &format!("PORT={port}")]);
        run.args(["--", "tx", "bash", "-eo", "pipefail", "-c", script]);
        run
    };
    let roll_back = |mut run: Command, is_expected: fn(i32) -> bool| {
        let output = run.output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        let has_rolled_back = errors.contains("tx: rolled back: bash exited");
        ensure!(
            has_rolled_back && output.status.code().is_some_and(is_expected),
            "{}: {errors}",
            output.status
        );
        require_clean(disk).and_then(|()| require_no_trace(&fixtures.image, disk))
    };

    let sound = Relay::start(server, u64::MAX)?;
    let script = format!("{work}; ({check}); exit {WORKED}");
    roll_back(under_tx(&["run"], sound.port, &script), |status| status == WORKED)?;
    println!("{name}: a failure after {} bytes have come leaves no trace", sound.sent());

    let dying = Relay::start(server, sound.sent() / 2)?;
    roll_back(under_tx(&["run"], dying.port, &work), |status| status != 0)?;
    ensure!(dying.sent() >= sound.sent() / 2, "it failed before the server died");
    println!("{name}: nor does a server that dies halfway");

    let (cuts, kept) = (cuts.to_string(), xtask::target_dir().display().to_string());
    let tally = under_tx(&["crash-test", "--cuts", &cuts, "--keep", &kept], server, &work).read()?;
    ensure!(!tally.contains(" 0 after"), "no cut found the work done: {tally}");
    println!("{name}: {}", tally.trim());

    under_tx(&["run"], server, &work).read()?;
    require_clean(disk)?;
    fixtures.escrow("run", disk).args(["--timeout", "600", "--", "bash", "-ec", check]).read()?;
    println!("{name}: it commits, and the next boot has it");
    Ok(())
}

/// A script over TLS, of which any first part is a script too.
fn serve_installer(dir: &Path) -> Result<Server> {
    let lines: String =
        (0..1000).map(|line| format!("echo {line:0>60} >>/opt/app/{}\n", line / 20)).collect();
    let script = format!("mkdir /opt/app\n{lines}");
    fs::write(
        dir.join("install.sh"),
        format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{script}", script.len()),
    )?;
    let openssl = |words: &str| {
        let mut command = OPENSSL.command()?;
        command.current_dir(dir).args(words.split(' '));
        anyhow::Ok(command)
    };
    let request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out certificate -subj /CN=host";
    openssl(request)?.args(["-addext", "subjectAltName=IP:10.0.2.2"]).read()?;
    let mut serve = openssl("s_server -accept 127.0.0.1:0 -key key -cert certificate -HTTP")?;
    let mut process = serve.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let mut lines =
        BufReader::new(process.stdout.as_mut().context("it is piped")?).lines().map_while(Result::ok);
    let port = lines.find_map(|line| line.strip_prefix("ACCEPT 127.0.0.1:")?.parse().ok());
    Ok(Server { port: port.context("openssl does not serve")?, process: Some(process) })
}

/// An index with one project, `wheel`, as Debian builds it.
fn serve_index(fixtures: &Fixtures, dir: &Path) -> Result<Server> {
    let package =
        xtask::cached("python3-wheel-whl.deb", |file| fixtures.download("python3-wheel-whl", file))?;
    DPKG_DEB.command()?.arg("--extract").arg(package).arg(dir).run()?;
    let wheel =
        fs::read_dir(dir.join("usr/share/python-wheels"))?.next().context("the package has no wheel")??;
    let name = wheel.file_name().display().to_string();
    let page = format!("<!DOCTYPE html><a href=\"{name}\">{name}</a>");
    Ok(Mirror::of_files([(String::new(), page.into()), (name, fs::read(wheel.path())?)].into())?.port.into())
}

fn serve_repository(dir: &Path) -> Result<Server> {
    let project = dir.join("project");
    fs::create_dir(&project)?;
    for file in 0..100 {
        let lines: String = (0..1000).map(|line| xtask::fingerprint((file, line)) + "\n").collect();
        fs::write(project.join(file.to_string()), lines)?;
    }
    for words in ["init", "add .", "-c user.name=a -c user.email=a@localhost commit --no-gpg-sign -m Begin"] {
        GIT.command()?.current_dir(&project).args(words.split(' ')).read()?;
    }
    let (git, base) = (GIT.find()?, format!("--base-path={}", dir.display()));
    let port = relay::listen(move |client| {
        let mut daemon = Command::new(&git);
        daemon.args(["daemon", "--inetd", "--export-all", "--log-destination=none", &base]);
        daemon.stdin(OwnedFd::from(client.try_clone()?)).stdout(OwnedFd::from(client)).status().map(drop)
    })?;
    Ok(port.into())
}
