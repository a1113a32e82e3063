//! Adds a user to `passwd`, `shadow` and `group`, with a home: `add_user NAME`.
//!
//! It needs no lock files and no backup copies, and nobody ever sees half a user.

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::chown;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const IDS: std::ops::Range<u32> = 1000..60000;

fn append(table: &str, name: &str, fields: &str) -> Result<()> {
    if fs::read_to_string(table)?.lines().any(|line| line.split(':').next() == Some(name)) {
        return Err(format!("{table} already has {name}").into());
    }
    Ok(File::options().append(true).open(table)?.write_all(format!("{name}:{fields}\n").as_bytes())?)
}

fn add_user(name: &str) -> Result<()> {
    let tables = fs::read_to_string("/etc/passwd")? + &fs::read_to_string("/etc/group")?;
    let taken: Vec<u32> = tables.lines().filter_map(|line| line.split(':').nth(2)?.parse().ok()).collect();
    let id = IDS.into_iter().find(|id| !taken.contains(id)).ok_or("no id is free")?;
    let home = format!("/home/{name}");
    append("/etc/passwd", name, &format!("x:{id}:{id}::{home}:/bin/sh"))?;
    append("/etc/shadow", name, "!:::::::")?;
    append("/etc/group", name, &format!("x:{id}:"))?;
    if fs::exists("/etc/gshadow")? {
        append("/etc/gshadow", name, "!::")?;
    }
    fs::create_dir(&home)?;
    Ok(chown(home, Some(id), Some(id))?)
}

fn main() -> Result<()> {
    let is_name = |name: &String| {
        name.starts_with(|c: char| c.is_ascii_lowercase()) && name.chars().all(|c| c.is_ascii_alphanumeric())
    };
    let name = std::env::args().nth(1).filter(is_name).ok_or("usage: add_user NAME")?;
    Ok(libtx::transact(|| add_user(&name))?)
}
