//! A mail store in the manner of maildir, with no lock files. Any number of clients may run at once.
//!
//!     mailbox deliver <MESSAGE | flag NUMBER FLAGS | list
//!
//! A message is the file `NUMBER:FLAGS` in the current folder, so a change of flags is a rename. Outside
//! a transaction, a listing that overlaps a rename may miss that message or show it twice.

use std::collections::BTreeMap;
use std::error::Error;
use std::{fs, io};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The name of each message, by its number.
fn messages() -> Result<BTreeMap<u32, String>> {
    let mut messages = BTreeMap::new();
    for entry in fs::read_dir(".")? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if let Some((number, _flags)) = name.split_once(':') {
            messages.insert(number.parse()?, name);
        }
    }
    Ok(messages)
}

/// Nobody sees the message until all of it is there, so it needs no temporary name.
fn deliver(message: &str) -> Result<()> {
    let number = messages()?.last_key_value().map_or(1, |(last, _)| last + 1);
    Ok(fs::write(format!("{number}:"), message)?)
}

fn flag(number: u32, flags: &str) -> Result<()> {
    Ok(fs::rename(messages()?.get(&number).ok_or("no such message")?, format!("{number}:{flags}"))?)
}

fn list() -> Result<String> {
    let line =
        |name: String| Ok(format!("{name} {}\n", fs::read_to_string(&name)?.lines().next().unwrap_or("")));
    messages()?.into_values().map(line).collect()
}

fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["deliver"] => {
            // Read first: a transaction should not stay open while it waits for a sender.
            let message = io::read_to_string(io::stdin())?;
            libtx::transact(|| deliver(&message))?;
        }
        ["flag", number, flags] if flags.chars().all(char::is_alphabetic) => {
            libtx::transact(|| flag(number.parse()?, flags))?;
        }
        ["list"] => print!("{}", libtx::transact(list)?),
        _ => return Err("usage: mailbox deliver <MESSAGE | flag NUMBER FLAGS | list".into()),
    }
    Ok(())
}
