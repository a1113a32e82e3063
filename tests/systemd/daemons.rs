//! The boot, the daemons of a stock server, a reboot and a power-off.

use std::time::Duration;

use escrow_tests::Disk;

use crate::{image, start};

const STATE: &str = "systemctl is-system-running; systemctl --failed --no-legend";
/// A device that the launcher does not configure, on a network with nothing but QEMU's DHCP server.
const NETWORK: [&str; 4] = ["-netdev", "user,id=net,restrict=on", "-device", "virtio-net-pci,netdev=net"];

#[test]
fn each_daemon_works_and_the_server_reboots_and_powers_off_cleanly() {
    let disk = Disk::copy_of(image());
    let guest = start(&disk, &NETWORK);
    let shell = |script: &str| guest.exec().shell(&format!("set -e; {script}")).succeeds();
    assert_eq!(shell(STATE), "running\n");

    let journald = "logger -t test hello; until journalctl -t test -o cat | grep hello; do sleep 0.1; done";
    assert_eq!(shell(journald), "hello\n");
    assert_eq!(shell("udevadm settle; readlink -f /dev/disk/by-uuid/*"), "/dev/vda\n");
    let networkd = r"printf '[Match]\nType=ether\n[Network]\nDHCP=ipv4\n' >/run/dhcp.network
        install -Dt /run/systemd/network /run/dhcp.network; systemctl start systemd-networkd
        until ip -4 -o address | grep -o '10.0.2.15/24.*dynamic' | cut -d ' ' -f 1 | grep .; do sleep 0.2; done";
    assert_eq!(shell(networkd), "10.0.2.15/24\n");
    // The session shows that sshd has reached logind over D-Bus.
    let login = r"useradd -m alice; ssh-keygen -qt ed25519 -N '' -f /root/key; install -Do alice /root/key.pub ~alice/.ssh/authorized_keys
        ssh -qi /root/key -o StrictHostKeyChecking=no alice@127.0.0.1 \
            'loginctl show-session $XDG_SESSION_ID -p Name -p Service --value; systemctl --user is-active default.target'";
    assert_eq!(shell(login), "alice\nsshd\nactive\n");
    assert_eq!(shell(STATE), "running\n");

    shell("echo '@reboot root echo cron >/srv/note' >/etc/cron.d/note; touch /run/old");
    let _ = guest.exec().shell("systemctl reboot; sleep 600");
    // A command that starts during the shutdown is lost.
    while guest.exec().shell("test ! -e /run/old").status != Some(0) {}
    let after = shell(&format!(
        "{STATE}; until test -s /srv/note; do sleep 0.1; done; cat /srv/note; journalctl -b -1 -t test -o cat"
    ));
    assert_eq!(after, "running\ncron\nhello\n");

    let _ = guest.exec().shell("systemctl poweroff; sleep 600");
    while !guest.escrow("list").succeeds().is_empty() {
        std::thread::sleep(Duration::from_millis(100));
    }
    disk.assert_clean();
    let superblock = disk.debugfs_as_it_lies("stats -h");
    assert!(!superblock.contains("needs_recovery"), "{superblock}");
}
