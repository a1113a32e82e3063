//! `--boot`, with a shell script as the image's own init.

use escrow_tests::{Background, Disk, Run};

/// It starts nothing before it first sleeps, and leaves a note when it is asked to shut down.
const INSTALL: &str = r#"
cat >/sbin/init <<'END'
#!/usr/bin/perl
$SIG{USR2} = sub {
    open NOTE, '>/srv/note'; print NOTE "in order\n"; close NOTE;
    # Linux needs its root made read-only.
    my $root = '/'; syscall 162; syscall 165, 0, $root, 0, 33, 0;
    syscall 169, 0xfee1dead, 0x28121969, 0x4321fedc;
};
open UP, '>/run/up'; print UP "$$\n"; close UP;
sleep 1 while 1;
END
printf '#!/bin/sh\nkill -USR2 1\n' >/sbin/poweroff
chmod +x /sbin/init /sbin/poweroff"#;
const FIRST_PROCESS: &str = "until test -s /run/up; do sleep 0.01; done; cat /run/up /proc/1/comm";

#[test]
fn the_images_init_is_process_1_and_shuts_down_after_the_command() {
    let disk = Disk::debian();
    disk.run().flag("--boot").command(["true"]).complains(125, "the root disk has no /sbin/init");
    disk.run().shell(INSTALL).succeeds();
    let before = disk.state();

    let output = disk.run().flag("--boot").shell(&format!("{FIRST_PROCESS}; tx --version >&2 && exit 7"));
    assert_eq!(output.exits(7), "1\ninit\n");
    assert_eq!(disk.changes_since(&before), ["M /srv", "A /srv/note"]);

    let guest = Background::start(Run::new("start", disk.path()).flag("--boot"));
    assert_eq!(guest.exec().shell(&format!("rm /srv/note; {FIRST_PROCESS}")).succeeds(), "1\ninit\n");
    let running = guest.exec().start_shell("trap 'exit 5' TERM; echo ready; sleep 600 & wait; sleep 600");
    guest.escrow("stop guest").succeeds();
    running.finish().exits(5);
    disk.assert_clean();
    assert_eq!(disk.debugfs("cat /srv/note"), "in order\n");

    disk.run().command(["chmod", "-x", "/sbin/init"]).succeeds();
    disk.run().flag("--boot").command(["true"]).complains(125, "cannot run /sbin/init: Permission denied");
}
