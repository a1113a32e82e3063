//! Changes to mounts, as the list and the JSON show them.

use std::path::Path;

use libtx::{MountAction, MountChange};
use serde_json::{Value, json};

use crate::outcome::set_path;
use crate::text::{Colour, paint, printable};

/// The source is spelt as `findmnt` spells it.
pub fn line(change: &MountChange) -> String {
    let MountChange { action, path, fs_type, source, root, options } = change;
    let (colour, verb) = match action {
        MountAction::Mounted => (Colour::Green, "mount"),
        MountAction::Unmounted => (Colour::Red, "unmount"),
        MountAction::Remounted => (Colour::Yellow, "remount"),
    };
    let part = if root == Path::new("/") { String::new() } else { format!("[{}]", printable(root)) };
    let (source, path) = (printable(source), printable(path));
    paint(colour, format_args!("{verb} {source}{part} on {path} ({fs_type}, {options})")) + "\n"
}

pub fn json(change: &MountChange) -> Value {
    let action = match change.action {
        MountAction::Mounted => "mounted",
        MountAction::Unmounted => "unmounted",
        MountAction::Remounted => "remounted",
    };
    let mut object = json!({ "action": action, "type": change.fs_type, "source": change.source, "options": change.options });
    set_path(&mut object, "path", &change.path);
    set_path(&mut object, "root", &change.root);
    object
}
