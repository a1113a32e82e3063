//! `--forward` and `--publish`.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::Command;
use std::thread;
use std::time::Duration;

use escrow_tests::Run;
use nix::sys::signal::{Signal, kill};

use crate::{Echo, free_address};

fn forwards_one_port_for_many_connections(adjust: fn(Run) -> Run) {
    let (echo, other) = (Echo::start(), Echo::start());
    let script = format!(
        r#"head -c 2000000 /dev/urandom >/tmp/data; exec 3<>$ECHO
        cat /tmp/data >&3 & head -c 2000000 <&3 | cmp - /tmp/data
        for fd in {{10..29}}; do eval "exec $fd<>$ECHO"; echo $fd >&$fd; done
        for fd in {{29..10}}; do read -u $fd reply; test $reply = $fd || exit; done
        for host in $ESCROW_HOST 10.0.2.1; do (: <>/dev/tcp/$host/{}) 2>&1 | sed -n '1s/.*: //p'; done
        tail -n +2 /proc/net/route | cut -f 1,2"#,
        other.port
    );
    let errors = adjust(echo.guest()).shell(&script).succeeds();
    assert_eq!(errors, "Connection refused\nConnection refused\neth0\t0002000A\n");
    assert_eq!((echo.connections(), other.connections()), (21, 0));
}

#[test]
fn a_forwarded_port_takes_many_connections_and_opens_nothing_else() {
    forwards_one_port_for_many_connections(|run| run);
}

#[test]
fn control_linux_gets_the_same_network() {
    forwards_one_port_for_many_connections(|run| run.on_linux().time_limit(600));
}

#[test]
fn a_published_port_serves_clients_at_once_and_opens_nothing_else() {
    const SERVER: &str = r#"perl -MIO::Socket::INET -e '
        $listener = IO::Socket::INET->new(LocalPort => 80, Listen => 16) or die $!; syswrite STDOUT, "ready\n";
        for (1..8) { $client = $listener->accept; next if fork; print $client "hello"; undef $/; print $client scalar reverse <$client>; exit }
        1 while wait > 0'"#;
    let ((address, _holder), other) = (free_address(), Echo::start());
    let script = format!(
        "for host in 10.0.2.{{1,2}}; do timeout 1 bash -c \": <>/dev/tcp/$host/{}\" & done; {SERVER}; wait; cat",
        other.port
    );
    let guest = Run::snapshot().option("--publish", format!("{address}:80")).start_shell(&script);
    let connect = |seed| {
        let mut client = TcpStream::connect(&address).unwrap();
        client.read_exact(&mut [0; b"hello".len()]).unwrap();
        (seed, client)
    };
    let exchange = |(seed, mut client): (u64, TcpStream)| {
        let (mut request, mut reply) = (vec![0; 200_000], Vec::new());
        fastrand::Rng::with_seed(seed).fill(&mut request);
        client.write_all(&request).and_then(|()| client.shutdown(Shutdown::Write)).unwrap();
        client.read_to_end(&mut reply).unwrap();
        assert!(reply.iter().rev().eq(&request), "client {seed}");
    };
    let clients: Vec<_> = (0..8).map(connect).collect();
    thread::scope(|scope| clients.into_iter().for_each(|client| _ = scope.spawn(move || exchange(client))));
    guest.finish().succeeds();
    assert_eq!(other.connections(), 0);
}

#[test]
fn a_server_that_starts_in_a_transaction_is_published_by_the_commit() {
    const SCRIPT: &str = r#"
        serve() { perl -MIO::Socket::INET -e '$listener = IO::Socket::INET->new(LocalPort => 80, Listen => 9) or die $!;
            exit if fork; close STDOUT; close STDERR; syswrite $client, $ARGV[0] while $client = $listener->accept' $1; }
        pause() { echo "$1"; read -r; }
        export -f serve pause; echo ready
        tx bash -ec 'serve first; pause "$(head -c 5 </dev/tcp/10.0.2.15/80)"; exit 1'; pause rolled-back
        tx --detach bash -ec 'serve again; pause "$(head -c 5 </dev/tcp/10.0.2.15/80)"'; pause committed"#;
    let (address, _holder) = free_address();
    let mut guest = Run::snapshot().option("--publish", format!("{address}:80")).start_shell(SCRIPT);
    for (in_guest, on_host) in [("first", ""), ("rolled-back", ""), ("again", ""), ("committed", "again")] {
        assert_eq!(guest.read_line(), in_guest);
        // QEMU accepts, and hangs up when the guest refuses.
        let mut answer = String::new();
        _ = TcpStream::connect(&address).unwrap().take(5).read_to_string(&mut answer);
        assert_eq!(answer, on_host, "at `{in_guest}`");
        guest.send_line("");
    }
    guest.finish().succeeds();
}

#[test]
fn clients_of_a_published_port_can_wait_for_a_busy_qemu() {
    let (address, _holder) = free_address();
    let guest = Run::snapshot().option("--publish", format!("{address}:80")).start_shell("echo ready; cat");
    let qemu = guest.qemu();
    // `pidfd_open` and `pidfd_getfd`.
    let probe = format!("exit(syscall(438, syscall(434, {qemu}, 0), 0, 0) < 0)");
    if Command::new("perl").args(["-e", &probe]).status().is_ok_and(|status| status.success()) {
        kill(qemu, Signal::SIGSTOP).unwrap();
        let connect = |_| TcpStream::connect_timeout(&address.parse().unwrap(), Duration::from_secs(10));
        let clients = (0..50).map(connect).collect::<Result<Vec<_>, _>>();
        kill(qemu, Signal::SIGCONT).unwrap();
        clients.unwrap();
    } else {
        eprintln!("skipped: this host forbids pidfd_getfd");
    }
    guest.finish().succeeds();
}

#[test]
fn a_guest_that_asks_for_nothing_has_only_loopback() {
    let script = "tail -n +3 /proc/net/dev | cut -d: -f1; echo ${ESCROW_HOST-none}";
    assert_eq!(Run::snapshot().shell(script).succeeds(), "    lo\nnone\n");
}

#[test]
fn dhcp_configures_a_device_that_the_launcher_does_not_know() {
    let words = ["-netdev", "user,id=net,restrict=on", "-device", "virtio-net-pci,netdev=net"];
    let run = words.iter().fold(Run::snapshot(), |run, word| run.option("--qemu-arg", word));
    assert_eq!(
        run.option("--kernel-arg", "ip=dhcp").command(["hostname", "-I"]).succeeds().trim(),
        "10.0.2.15"
    );
}

#[test]
fn a_port_that_cannot_be_published_gives_one_line() {
    let (taken, (address, _holder)) = (Echo::start(), free_address());
    Run::snapshot()
        .option("--publish", format!("{}:80", taken.port))
        .command(["true"])
        .complains(125, &format!("cannot publish on 127.0.0.1:{}: Address already in use", taken.port));
    let twice = Run::snapshot()
        .option("--publish", format!("{address}:80"))
        .option("--publish", format!("{address}:81"));
    twice.command(["true"]).complains(125, "Address already in use");
}

#[test]
fn the_hosts_proxy_is_passed_only_when_asked() {
    let echo = Echo::start();
    let proxy = |run: Run| {
        let set = |launcher: &mut Command| {
            _ = launcher.env("http_proxy", format!("http://localhost:{}", echo.port))
        };
        run.start(["sh", "-c", "echo $http_proxy"], set).finish()
    };
    assert_eq!(
        proxy(echo.guest().flag("--proxy-env")).succeeds(),
        format!("http://10.0.2.2:{}\n", echo.port)
    );
    assert_eq!(proxy(echo.guest()).succeeds(), "\n");
    proxy(Run::snapshot().flag("--proxy-env")).complains(125, "needs --net");
}
