//! What a command under `tx` asks of services.

use crate::on_server;

/// A service that notes each start and stop, and cannot start if its file says `bad`.
const SERVICE: &str = r#"cd /srv; echo one >conf
    cat >/etc/systemd/system/app.service <<'END'
[Unit]
StartLimitIntervalSec=0
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/sh -c 'echo start $(cat /srv/conf) >>/run/notes; ! grep -q bad /srv/conf'
ExecStop=/bin/sh -c 'echo stop >>/run/notes'
[Install]
WantedBy=multi-user.target
END
    systemctl enable -q --now app; log() { echo $(cat /run/notes); : >/run/notes; }; log; exec 2>&1"#;

#[test]
fn requests_are_queued_until_the_commit_and_a_failed_verification_restarts_the_old() {
    let script = r#"
        upgrade='deb-systemd-invoke stop app.service; echo $0 >conf; systemctl daemon-reload; env -i /bin/systemctl start app; exit $1'
        tx sh -c "$upgrade" two 1 || log
        tx -s sh -c "$upgrade" two 0; log
        tx --services skip sh -c "$upgrade" three 0; log
        tx -n sh -c 'service cron restart; invoke-rc.d ssh reload; systemctl is-active app; systemctl set-property app TasksMax=9 2>&1 | grep -o "use .*"'
        tx --verify 'systemctl is-active app' sh -c "$upgrade" bad 0 2>&1 | grep '^tx'; log
        tx --record sh -c 'cp /etc/systemd/system/app.service /etc/systemd/system/new.service
            systemctl enable -q --now new; systemctl is-enabled new'; log
        tx --undo; log; systemctl is-system-running"#;
    let expected = "start one
tx: rolled back: sh exited with status 1

M /srv/conf
Q systemctl daemon-reload
Q systemctl restart app.service
0 added, 1 modified, 0 deleted, 0 renamed
stop start two

active
use `tx --after`
Q systemctl restart cron.service
Q systemctl reload ssh.service
0 added, 0 modified, 0 deleted, 0 renamed
tx: rolled back: this was a dry run
tx: `systemctl restart app.service` failed with status 1; the commit stands
tx: the verification exited with status 3; undoing record 1
tx: undone
stop start bad start three
enabled
start three
stop
running
";
    // Who waits for whom depends on the host's speed.
    let is_wait = |line: &&str| line.starts_with("tx: holding up") || line.starts_with("tx: waiting for");
    let output = on_server(&format!("{SERVICE}{script}"));
    assert_eq!(output.split_inclusive('\n').filter(|line| !is_wait(line)).collect::<String>(), expected);
}
