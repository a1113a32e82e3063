//! Holds `kernel/src` to its layers: a folder names only those below it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Lowest first.
const LAYERS: &[&str] = &[
    "system", "random", "time", "sched", "mm", "drivers", "block", "process", "file", "tx", "tty", "ipc",
    "net", "fs", "syscall", "boot",
];

/// The edges that must run upward: a file, the folder that it names, and why.
const UPWARD: &[(&str, &str, &str)] = &[
    ("process/caller.rs", "file", "a thread holds its table of descriptors"),
    ("process/thread.rs", "file", "so that /proc and the search for deadlocks can reach that table"),
    ("process/fork.rs", "file", "a child copies or shares it"),
    ("process/exec/mod.rs", "file", "a new program loses the descriptors that close on exec"),
    ("process/caller.rs", "tx", "a thread holds its membership"),
    ("process/fork.rs", "tx", "a member's child is a member"),
    ("process/exec/mod.rs", "tx", "only a checkpoint can bring the old program back"),
    ("process/namespace/nsset.rs", "tx", "an abort gives a thread back the context that it shared"),
    ("process/exit.rs", "tx", "a member's exit is its xend, and the owner's is an abort"),
    ("process/ptrace/stop.rs", "tx", "a stopped tracee pauses for a commit like any other member"),
    ("process/entry.rs", "tx", "a thread rolls back on its way to its program"),
    ("process/entry.rs", "syscall", "every call comes this way, so it is a direct call and can be inlined"),
];

/// Methods of the calling thread can be used without naming their folder, so they all live here.
const CALLER: &str = "process/caller.rs";

/// Each source file's path, and its code with no comments or white space.
fn sources(root: &Path, folder: &Path) -> Vec<(String, String)> {
    let read = |path: std::path::PathBuf| match path.is_dir() {
        true => sources(root, &path),
        false => {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap().into();
            vec![(name, squeeze(&fs::read_to_string(&path).unwrap()))]
        }
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

fn squeeze(text: &str) -> String {
    text.lines().filter(|line| !line.trim_start().starts_with("//")).flat_map(str::split_whitespace).collect()
}

fn kernel() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    sources(&root, &root).into_iter().filter(|(path, _)| path != "main.rs").collect()
}

fn first_word(text: &str) -> &str {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap()
}

/// The first segment of the path that `code` starts with, or of each path in its group.
fn first_segments(code: &str) -> Vec<&str> {
    if !code.starts_with('{') {
        return vec![first_word(code)];
    }
    let (mut depth, mut segments) = (0, Vec::new());
    for (at, letter) in code.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (depth, letter) {
            (0, _) => break,
            (1, '{' | ',') => segments.push(first_word(&code[at + 1..])),
            _ => {}
        }
    }
    segments
}

/// The folders above its own that a file names, from the crate's root or by climbing to it.
fn upward_edges(path: &str, code: &str) -> BTreeSet<(String, String)> {
    let level = |name| LAYERS.iter().position(|layer| *layer == name);
    let own = level(first_word(path)).unwrap_or_else(|| panic!("{path} is in no layer"));
    let climb = "super::".repeat(path.trim_end_matches("/mod.rs").split('/').count());
    let paths =
        ["crate::", &climb].map(|root| code.match_indices(root).map(|(at, root)| &code[at + root.len()..]));
    let named = paths.into_iter().flatten().flat_map(first_segments);
    named.filter(|name| level(name) > Some(own)).map(|name| (path.into(), name.into())).collect()
}

#[test]
fn a_folder_names_only_those_below_it() {
    let found: BTreeSet<_> = kernel().iter().flat_map(|(path, code)| upward_edges(path, code)).collect();
    let listed: BTreeSet<_> = UPWARD.iter().map(|&(path, folder, _)| (path.into(), folder.into())).collect();
    let [new, gone] = [&found - &listed, &listed - &found];
    assert!(new.is_empty(), "these name a higher folder; offer a trait or a registry instead: {new:?}");
    assert!(gone.is_empty(), "these no longer name a higher folder; take them off the list: {gone:?}");
}

#[test]
fn the_calling_thread_has_its_methods_in_one_file() {
    let has_methods = |code: &str| ["implCaller{", "::Caller{"].iter().any(|head| code.contains(head));
    let files: Vec<_> =
        kernel().into_iter().filter(|(_, code)| has_methods(code)).map(|(path, _)| path).collect();
    assert_eq!(files, [CALLER]);
}

#[test]
fn control_each_way_to_name_a_higher_folder_is_found() {
    let found =
        |path, code| upward_edges(path, &squeeze(code)).into_iter().map(|edge| edge.1).collect::<Vec<_>>();
    assert_eq!(found("mm/fault.rs", "use crate::file::Fd;"), ["file"]);
    assert_eq!(found("mm/fault.rs", "use crate::{Result, sched::{tty, x},\n net};"), ["net"]);
    assert_eq!(found("mm/fault.rs", "super::super::ipc::pipe(); super::file::map();"), ["ipc"]);
    assert_eq!(found("mm/mod.rs", "use super::tx;"), ["tx"]);
    assert_eq!(found("net/mod.rs", "use crate::{file, mm};\n// crate::fs"), [""; 0]);
}
