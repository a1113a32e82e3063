//! What becomes of each request to the service manager.
//!
//! A question goes to the real manager. A change to unit files is made inside the transaction. A change to what
//! runs is queued, and reported as done. Anything else is refused.

use std::process::Command;

use super::Manager;
use super::dbus::{self, Kind, Message, Value, field};
use crate::queue::{Action, Queue};

const INTERFACE: &str = "org.freedesktop.systemd1.Manager";
const PROPERTIES: &str = "org.freedesktop.DBus.Properties";
const ROOT: &str = "/org/freedesktop/systemd1";
const QUESTIONS: [&str; 7] = ["Get", "List", "Dump", "Lookup", "LoadUnit", "Introspect", "Ping"];
/// Each method, and the verb of `systemctl` that calls it.
const JOBS: [(&str, &str); 7] = [
    ("StartUnit", "start"),
    ("StopUnit", "stop"),
    ("RestartUnit", "restart"),
    ("ReloadUnit", "reload"),
    ("TryRestartUnit", "try-restart"),
    ("ReloadOrRestartUnit", "reload-or-restart"),
    ("ReloadOrTryRestartUnit", "try-reload-or-restart"),
];
/// The verb is the method's name up to `UnitFiles`.
const INSTALLS: [&str; 8] = ["Enable", "Reenable", "Preset", "Disable", "Link", "Mask", "Unmask", "Revert"];
const MALFORMED: &str = "the request has the wrong arguments";

/// The messages that answer `call`, which was read from `bytes`.
pub fn answer(call: &Message, bytes: &[u8], manager: &mut Manager, queue: &Queue) -> Vec<u8> {
    handle(call, bytes, manager, queue).unwrap_or_else(|reason| {
        let name = (field::ERROR_NAME, Value::Text("org.freedesktop.DBus.Error.Failed"));
        let fields = [name, (field::REPLY_SERIAL, Value::Number(call.serial))];
        dbus::encode(Kind::Error, call.serial, &fields, &[Value::Text(&reason)])
    })
}

fn handle(call: &Message, bytes: &[u8], manager: &mut Manager, queue: &Queue) -> Result<Vec<u8>, String> {
    let (member, mut body) = (call.member, call.body);
    let reply = |body: &[Value]| {
        dbus::encode(Kind::Return, call.serial, &[(field::REPLY_SERIAL, Value::Number(call.serial))], body)
    };
    let push = |words: &[&str], unit: Option<&str>, was_active| {
        let (words, unit) = (words.iter().map(|&word| word.into()).collect(), unit.map(String::from));
        queue
            .push(&Action::Service { words, unit, was_active })
            .map_err(|error| format!("cannot queue it: {error}"))
    };
    let install = member.split_once("UnitFiles").filter(|(verb, _)| INSTALLS.contains(verb));
    match (call.interface, member) {
        (INTERFACE, "GetUnitFileState") => {
            let (state, complaint) =
                offline(&["is-enabled".into(), "--".into(), body.text().ok_or(MALFORMED)?.into()])?;
            return if state.is_empty() {
                Err(complaint.unwrap_or_default())
            } else {
                Ok(reply(&[Value::Text(&state)]))
            };
        }
        _ if QUESTIONS.iter().any(|start| member.starts_with(start)) => {
            return manager
                .ask(bytes, call.serial)
                .map_err(|error| format!("cannot ask the manager: {error}"));
        }
        (INTERFACE, _) if let Some((verb, variant)) = install => {
            offline(&install_words(verb, call).ok_or(MALFORMED)?)?.1.map_or(Ok(()), Err)?;
            let has_flag = INSTALLS[..3].contains(&verb) || variant.ends_with("InstallInfo");
            return Ok(reply(&[Value::Bool(true), Value::NoChanges][usize::from(!has_flag)..]));
        }
        (INTERFACE, _) if let Some((_, verb)) = JOBS.iter().find(|(method, _)| *method == member) => {
            let (unit, mode) = body.text().zip(body.text()).ok_or(MALFORMED)?;
            let option = format!("--job-mode={mode}");
            let words = [*verb, &option];
            push(&words[..if mode == "replace" { 1 } else { 2 }], Some(unit), is_active(manager, unit))?;
            let job = format!("{ROOT}/job/{}", call.serial);
            let fields = [
                (field::PATH, Value::Path(ROOT)),
                (field::INTERFACE, Value::Text(INTERFACE)),
                (field::MEMBER, Value::Text("JobRemoved")),
            ];
            let done =
                [Value::Number(call.serial), Value::Path(&job), Value::Text(unit), Value::Text("done")];
            return Ok([
                reply(&[Value::Path(&job)]),
                dbus::encode(Kind::Signal, call.serial, &fields, &done),
            ]
            .concat());
        }
        (INTERFACE, "KillUnit") => {
            let ((unit, whom), signal) = body.text().zip(body.text()).zip(body.number()).ok_or(MALFORMED)?;
            let words = ["kill", &format!("--kill-who={whom}"), &format!("--signal={signal}")];
            push(&words, Some(unit), is_active(manager, unit))?;
        }
        (INTERFACE, "ResetFailedUnit") => {
            let unit = body.text().ok_or(MALFORMED)?;
            push(&["reset-failed"], Some(unit), is_active(manager, unit))?;
        }
        (INTERFACE, "ResetFailed") => push(&["reset-failed"], None, false)?,
        (INTERFACE, "Reload") => push(&["daemon-reload"], None, false)?,
        (INTERFACE, "Reexecute") => push(&["daemon-reexec"], None, false)?,
        // The only signals here are those of the jobs above, and every client gets its own.
        (INTERFACE, "Subscribe" | "Unsubscribe") => {}
        _ => return Err(format!("tx cannot put off {member} until the commit; use `tx --after`")),
    }
    Ok(reply(&[]))
}

/// The arguments of `systemctl` for a method that takes a list of units and then options.
fn install_words(verb: &str, call: &Message) -> Option<Vec<String>> {
    let (mut body, mut words, mut switches) = (call.body, vec![verb.to_lowercase()], Vec::new());
    let units = body.texts()?;
    for kind in call.signature.strip_prefix("as")?.chars() {
        match kind {
            's' => words.extend(
                Some(body.text()?)
                    .filter(|mode| !mode.is_empty())
                    .map(|mode| format!("--preset-mode={mode}")),
            ),
            'b' => switches.push(body.number()? != 0),
            _ => switches.extend(body.long_number().map(|flags| [flags & 1 != 0, flags & 2 != 0])?),
        }
    }
    words.extend(
        ["--runtime", "--force"]
            .into_iter()
            .zip(switches)
            .filter(|&(_, is_on)| is_on)
            .map(|(name, _)| name.into()),
    );
    Some(words.into_iter().chain(["--"].into_iter().chain(units).map(String::from)).collect())
}

/// Runs `systemctl` as it runs with no manager. Gives its output, and its complaint if it failed.
fn offline(words: &[String]) -> Result<(String, Option<String>), String> {
    let mut systemctl = Command::new("systemctl");
    // The client has dealt with init scripts.
    systemctl.args(words).envs([("SYSTEMD_OFFLINE", "1"), ("SYSTEMCTL_SKIP_SYSV", "1")]);
    let ended = systemctl.output().map_err(|error| format!("cannot run systemctl: {error}"))?;
    let text = |bytes| String::from_utf8_lossy(bytes).trim().into();
    Ok((text(&ended.stdout), (!ended.status.success()).then(|| text(&ended.stderr))))
}

pub fn is_active(manager: &mut Manager, unit: &str) -> bool {
    let escape =
        |(index, byte): (usize, u8)| match byte.is_ascii_alphabetic() || index > 0 && byte.is_ascii_digit() {
            true => char::from(byte).to_string(),
            false => format!("_{byte:02x}"),
        };
    let path = format!("{ROOT}/unit/{}", unit.bytes().enumerate().map(escape).collect::<String>());
    let fields = [
        (field::PATH, Value::Path(&path)),
        (field::INTERFACE, Value::Text(PROPERTIES)),
        (field::MEMBER, Value::Text("Get")),
    ];
    let body = [Value::Text("org.freedesktop.systemd1.Unit"), Value::Text("ActiveState")];
    let reply =
        manager.ask(&dbus::encode(Kind::Call, u32::MAX, &fields, &body), u32::MAX).unwrap_or_default();
    let state = Message::parse(&reply)
        .filter(|it| it.signature == "v")
        .and_then(|mut it| it.body.signature().and(it.body.text()));
    matches!(state, Some("active" | "activating" | "reloading"))
}
