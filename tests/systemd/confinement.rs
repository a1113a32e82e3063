//! Each setting that confines a unit, beside the same unit without it.

use crate::on_server;

#[test]
fn a_unit_is_confined_by_each_setting_and_free_without_it() {
    let script = r#"touch /tmp/shared; chmod 777 /srv
        try() { systemd-run -q --wait --collect -p "$1" sh -c "$2" && echo -n ' free' || echo -n ' confined'; }
        both() { echo -n $1; try Description=control "$2"; try "$1" "$2"; try "$1" true; echo; }
        both PrivateTmp=yes 'test -e /tmp/shared'
        both ProtectSystem=strict 'touch /srv/file'
        both DynamicUser=yes 'cat /etc/shadow >/dev/null'
        both SystemCallFilter=~mkdir 'mkdir /srv/folder && rmdir /srv/folder'
        both MemoryMax=40M 'dd if=/dev/zero of=/dev/null bs=100M count=1'
        both TasksMax=3 'sleep 1 & sleep 1 & sleep 1 & sleep 1'
        both PrivateNetwork=yes 'bash -c ": </dev/tcp/127.0.0.1/22"'"#;
    let output = on_server(script);
    assert!(
        output.lines().count() == 7 && output.lines().all(|line| line.ends_with(" free confined free")),
        "{output}"
    );
}
