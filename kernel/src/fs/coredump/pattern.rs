//! `core_pattern` and `core_uses_pid`.

use alloc::string::ToString;
use alloc::vec::Vec;

use escrow_txn::Var;
use spin::Once;

use crate::Result;
use crate::process::namespace::uts::UtsNamespace;
use crate::process::signal::Signal;
use crate::process::{Caller, Resource};
use crate::system::{self, Sysctl};
use crate::time::clock;

const MAX_LEN: usize = 127;

pub static USES_PID: Sysctl = Sysctl::new(0, 0..=1);

pub(super) enum Destination {
    File(Vec<u8>),
    /// A program and its arguments.
    Helper(Vec<Vec<u8>>),
}

fn pattern() -> &'static Var<Vec<u8>> {
    static PATTERN: Once<Var<Vec<u8>>> = Once::new();
    PATTERN.call_once(|| Var::new("core_pattern", None, b"core".into()))
}

pub fn get(caller: &Caller) -> Result<Vec<u8>> {
    Ok([&pattern().read(system::domain(), caller.actor())?[..], b"\n"].concat())
}

/// It takes the first line, and cuts a long one short.
pub fn set(caller: &Caller, new: &[u8]) -> Result<()> {
    crate::fs::kernfs::require_root(caller)?;
    let line = new.split(|byte| b"\n\0".contains(byte)).next().unwrap_or_default();
    pattern().update(system::domain(), caller.actor(), |pattern| {
        *pattern = line[..line.len().min(MAX_LEN)].into();
        Ok(())
    })
}

pub(super) fn is_pipe(caller: &Caller) -> bool {
    pattern().peek(caller.tx(), |pattern| pattern.starts_with(b"|"))
}

pub(super) fn expand(caller: &Caller, signal: Signal) -> Destination {
    let pattern = pattern().glance(caller.tx());
    let mut has_pid = false;
    let mut expand_word = |word: &[u8]| {
        let (mut expanded, mut bytes) = (Vec::new(), word.iter());
        while let Some(&byte) = bytes.next() {
            if byte != b'%' {
                expanded.push(byte);
            } else if let Some(&letter) = bytes.next() {
                has_pid |= letter == b'p';
                expanded.extend(specifier(caller, signal, letter));
            }
        }
        expanded
    };
    // It is split first, so a name with spaces in it stays one argument.
    if let Some(command) = pattern.strip_prefix(b"|") {
        let words = command.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        return Destination::Helper(words.map(expand_word).collect());
    }
    let mut name = expand_word(&pattern);
    if !has_pid && USES_PID.get(caller.tx()) != 0 {
        name.push(b'.');
        name.extend(specifier(caller, signal, b'p'));
    }
    Destination::File(name)
}

fn specifier(caller: &Caller, signal: Signal, letter: u8) -> Vec<u8> {
    let program = || {
        let file = caller.space.exec_layout().program;
        file.and_then(|file| caller.context().display_name(&file).ok()).unwrap_or_default()
    };
    let number: u64 = match letter {
        b'%' => return b"%".into(),
        b'e' => return one_name(caller.thread.comm.glance(caller.tx()).as_bytes()),
        b'E' => return one_name(&program()),
        b'f' => return one_name(program().rsplit(|&byte| byte == b'/').next().unwrap_or_default()),
        b'h' => return one_name(&caller.namespaces.get::<UtsNamespace>().host_name.glance(caller.tx())),
        b'p' => caller.pid_to_user(caller.process.pid).into(),
        b'P' => caller.process.pid.into(),
        b'i' => caller.pid_to_user(caller.thread.id()).into(),
        b'I' => caller.thread.id().into(),
        b'u' => caller.credentials.user.real.into(),
        b'g' => caller.credentials.group.real.into(),
        b's' => signal.number().into(),
        b't' => clock::wall() as u64 / clock::NANOS_PER_SECOND,
        b'c' => caller.limit(Resource::CORE),
        // Only what is dumpable gets here.
        b'd' => 1,
        _ => return Vec::new(),
    };
    number.to_string().into()
}

/// A program chooses `text`, so it must not lead to another directory.
fn one_name(text: &[u8]) -> Vec<u8> {
    match text {
        b"" | b"." => b"!".into(),
        b".." => b"!.".into(),
        _ => text.iter().map(|&byte| if byte == b'/' { b'!' } else { byte }).collect(),
    }
}
