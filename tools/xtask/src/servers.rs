//! `cargo xtask servers`: Debian's servers are downloaded and installed under `tx`, and used as Debian configures them.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use escrow_host::program::{CURL, Checked, SSH, SSH_KEYGEN};
use xtask::fixtures::{Fixtures, require_clean};
use xtask::mirror::{Mirror, install_script};
use xtask::relay::free_address;

struct Case {
    name: &'static str,
    packages: &'static str,
    service: &'static str,
    /// Stores the word `kept`.
    put: &'static str,
    /// Asks the server for it.
    get: &'static str,
    port: u16,
    /// The same from the host, for those that listen on more than loopback.
    get_from_host: Option<fn(SocketAddr, &Path) -> Result<String>>,
}

const CASES: &[Case] = &[
    Case {
        name: "postgresql",
        packages: "postgresql",
        service: "postgresql",
        put: r#"runuser -u postgres -- psql -c "create table t as select 'kept' word; alter role postgres password 'p'""#,
        get: "PGPASSWORD=p psql -h localhost -U postgres -Atc 'select word from t'",
        port: 5432,
        get_from_host: None,
    },
    Case {
        name: "mariadb",
        packages: "mariadb-server",
        service: "mariadb",
        put: r#"mariadb -e "create database d; create table d.t select 'kept' word; grant all on d.* to u@localhost identified by 'p'""#,
        get: "mariadb -h 127.0.0.1 -u u -pp -Ne 'select word from d.t'",
        port: 3306,
        get_from_host: None,
    },
    Case {
        name: "redis",
        packages: "redis-server",
        service: "redis-server",
        put: "redis-cli set word kept; redis-cli save",
        get: "redis-cli get word",
        port: 6379,
        get_from_host: None,
    },
    Case {
        name: "nginx",
        packages: "nginx",
        service: "nginx",
        put: "echo kept >/var/www/html/word",
        get: r"exec 3<>/dev/tcp/127.0.0.1/80; printf 'GET /word HTTP/1.0\r\n\r\n' >&3; tail -n 1 <&3",
        port: 80,
        get_from_host: Some(|address, _| {
            CURL.command()?
                .args(["-qfsS", "--noproxy", "*", "-m", "60", &format!("http://{address}/word")])
                .read()
        }),
    },
    Case {
        name: "openssh",
        packages: "openssh-server",
        service: "ssh",
        put: "install -Dm600 -t ~/.ssh /run/share/key; cp /run/share/key.pub ~/.ssh/authorized_keys; echo kept >~/word",
        get: "ssh -i ~/.ssh/key -o BatchMode=yes -o StrictHostKeyChecking=no -n 127.0.0.1 cat word",
        port: 22,
        get_from_host: Some(log_in),
    },
];

/// It prints a line for each step that has passed, and waits after `ready` until its input ends.
const SCRIPT: &str = r#"
    exec 3>&1 >&2; cd /
    passed() { echo "$1, in $SECONDS s" >&3; SECONDS=0; }
    answers() { test "$(bash -ec "$get")" = kept; }
    export -f answers

    tx sh -c "$install"; test -z "$(dpkg --audit)"
    passed 'it is downloaded and installed under tx'
    tx bash -ec "service $service start; $put; answers; exit 42" || test $? = 42
    answers && exit 1
    passed 'started in a transaction, it answers members'
    service $service start; answers && exit 1
    passed 'after the rollback it starts again, and has forgotten'
    tx bash -ec "$put"; tx bash -ec answers
    passed 'a client under tx gets its answer'
    service $service stop; tx --detach service $service start; answers
    passed 'started by tx --detach, it serves outside'
    echo ready >&3; cat; service $service stop
"#;

pub fn run(names: &[String]) -> Result<()> {
    let cases = xtask::choose(CASES, |case| case.name, names)?;
    xtask::setup::require(&[CURL, SSH])?;
    let fixtures = Fixtures::prepare()?;
    let packages = Vec::from_iter(CASES.iter().map(|case| case.packages)).join(" ");
    let repository =
        fixtures.repository_of(&format!("servers-{}", xtask::fingerprint(&packages)), &packages)?;
    let (mirror, share) = (Mirror::of_folder(&repository)?, tempfile::tempdir()?);
    SSH_KEYGEN.command()?.args(["-t", "ed25519", "-N", "", "-f"]).arg(share.path().join("key")).read()?;
    let fixtures = Fixtures { packages: share.path().into(), ..fixtures };
    cases.iter().try_for_each(|case| try_case(&fixtures, case, &mirror).context(case.name))
}

fn try_case(fixtures: &Fixtures, case: &Case, mirror: &Mirror) -> Result<()> {
    let (Case { name, packages, service, put, get, port, get_from_host }, scratch) =
        (case, tempfile::tempdir()?);
    let (disk, (address, _holder)) = (fixtures.fresh_disk(scratch.path().join("disk.img"))?, free_address()?);
    let install = install_script(mirror.port, &format!("--no-install-recommends {packages}"));
    let mut run = fixtures.escrow("run", &disk);
    run.args(["--kernel-arg", "aslr=0", "--timeout", "2400", "--env", "DEBIAN_FRONTEND=noninteractive"]);
    run.args(["--forward", &mirror.port.to_string(), "--publish", &format!("{address}:{port}")]);
    for (variable, value) in [("install", &*install), ("service", service), ("put", put), ("get", get)] {
        run.args(["--env", &format!("{variable}={value}")]);
    }
    let log = xtask::target_dir().join(format!("server-{name}.log"));
    run.args(["--", "bash", "-ec", SCRIPT]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut guest = run.stderr(fs::File::create(&log)?).spawn()?;
    let mut lines = BufReader::new(guest.stdout.take().context("it is piped")?).lines().map_while(Result::ok);
    let is_ready = lines.by_ref().inspect(|line| println!("{name}: {line}")).any(|line| line == "ready");
    let answer = get_from_host.filter(|_| is_ready).map(|get| get(address, &fixtures.packages));
    // This closes its input.
    let status = guest.wait()?;
    ensure!(is_ready && status.success(), "the guest failed ({status}); see {}", log.display());
    if let Some(answer) = answer.transpose()? {
        ensure!(answer.trim() == "kept", "the host got `{answer}`");
        println!("{name}: it answers the host through --publish");
    }
    require_clean(&disk)
}

/// With a terminal, as a person would.
fn log_in(address: SocketAddr, share: &Path) -> Result<String> {
    let mut ssh = SSH.command()?;
    for option in
        ["BatchMode=yes", "IdentityAgent=none", "StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null"]
    {
        ssh.args(["-o", option]);
    }
    ssh.args(["-F", "none", "-tt", "-i"]).arg(share.join("key"));
    ssh.args([&format!("ssh://root@{address}"), "test -t 0 && cat word"]).read()
}
