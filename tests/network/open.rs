//! `--net`. The test runs itself again in a network namespace that has nothing but its own servers.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;
use std::{env, fs, thread};

use escrow_tests::{Disk, fixtures};

use crate::Echo;

const NAME: &str = "open::names_resolve_whatever_the_image_has_for_resolv_conf";
const INSIDE: &str = "ESCROW_TEST_IN_NAMESPACE";
const SERVER: [u8; 4] = [192, 0, 2, 1];
/// Its first argument becomes `/etc/resolv.conf`, and the rest are a command.
const SET_UP: &str = r#"PATH=$PATH:/usr/sbin:/sbin; ip link set lo up; ip address add 192.0.2.1/32 dev lo
    mount --bind "$0" /etc/resolv.conf; exec "$@""#;

/// Every name has the address [`SERVER`], and no other record.
fn serve_names(socket: UdpSocket) {
    let mut query = [0; 512];
    while let Ok((len, client)) = socket.recv_from(&mut query) {
        let wants_address = query[..len].ends_with(&[0, 1, 0, 1]);
        let mut reply =
            [&query[..2], &[0x81, 0x80, 0, 1, 0, wants_address.into(), 0, 0, 0, 0], &query[12..len]].concat();
        if wants_address {
            reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4].iter().chain(&SERVER));
        }
        socket.send_to(&reply, client).unwrap();
    }
}

#[test]
fn names_resolve_whatever_the_image_has_for_resolv_conf() {
    if env::var_os(INSIDE).is_none() {
        return run_in_namespace();
    }
    let devices = fs::read_to_string("/proc/net/dev").unwrap();
    let routes = fs::read_to_string("/proc/net/route").unwrap();
    assert_eq!(routes.lines().count(), 1, "the namespace has a way out\n{devices}{routes}");
    let names = UdpSocket::bind("127.0.0.1:53").unwrap();
    thread::spawn(|| serve_names(names));
    let (far, near) = (
        Echo::on(TcpListener::bind("192.0.2.1:7").unwrap()),
        Echo::on(TcpListener::bind("127.0.0.1:7").unwrap()),
    );
    let near_v6 = TcpListener::bind("[::1]:7").ok().map(Echo::on).map_or("", |_| "fec0::2");

    let disk = Disk::debian();
    let script = format!(
        "for host in server.test $ESCROW_HOST {near_v6}; do
            tx bash -c \"exec 3<>/dev/tcp/$host/7; echo hello >&3; head -n 1 <&3\" | grep -q hello || exit
        done"
    );
    for change in
        ["stat /etc/resolv.conf", "rm /etc/resolv.conf", "symlink /etc/resolv.conf ../run/resolve/stub.conf"]
    {
        disk.debugfs(change);
        let before = disk.state();
        disk.run().flag("--net").shell(&script).succeeds();
        disk.assert_state(&before);
    }
    assert_eq!((far.connections(), near.connections()), (3, 3));
}

fn run_in_namespace() {
    let resolv_conf = tempfile::NamedTempFile::new().unwrap();
    fs::write(&resolv_conf, "nameserver 127.0.0.1\n").unwrap();
    let in_namespace = || {
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--net", "--mount", "sh", "-ec", SET_UP]).arg(resolv_conf.path());
        unshare
    };
    if !in_namespace().arg("true").status().is_ok_and(|status| status.success()) {
        return eprintln!("skipped: this host cannot make a network namespace, or lacks `ip`");
    }
    let mut test = in_namespace();
    test.arg(env::current_exe().unwrap())
        .args(["--exact", NAME])
        .env(INSIDE, "1")
        .env("ESCROW", &fixtures().escrow);
    let output = test.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("1 passed"), "{report}{}", String::from_utf8_lossy(&output.stderr));
}
