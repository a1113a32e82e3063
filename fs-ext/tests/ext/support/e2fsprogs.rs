//! The outside judges.

use std::path::Path;
use std::process::Command;
use std::time::UNIX_EPOCH;

use super::{Image, Scratch};

/// Returns the exit status and all that was printed.
fn run(program: &str, arguments: &[&str], image: &Path, last: &[&str]) -> (i32, String) {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    // Setting `PATH` for the child would make each start copy this process's address space.
    let found = std::env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.exists());
    let output = Command::new(found.unwrap_or(program.into()))
        .env("E2FSCK_CONFIG", "/dev/null")
        // Its own clock is coarse, and can lag behind the time of a write that has just been made.
        .env("E2FSCK_TIME", UNIX_EPOCH.elapsed().unwrap().as_secs().to_string())
        .args(arguments)
        .arg(image)
        .args(last)
        .output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program} ({error}); install e2fsprogs"));
    (
        output.status.code().unwrap_or(-1),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into(),
    )
}

pub fn mke2fs(options: &str, size: &str) -> Image {
    let file = Scratch::new();
    let options: Vec<_> = ["-q", "-F"].into_iter().chain(options.split_whitespace()).collect();
    let (status, output) = run("mke2fs", &options, file.path(), &[size]);
    assert_eq!(status, 0, "{output}");
    Image::load(file.path())
}

impl Image {
    /// Runs a tool on the image, and keeps its changes.
    pub fn run(&mut self, program: &str, arguments: &[&str]) -> (i32, String) {
        let file = Scratch::new();
        self.save(file.path());
        let outcome = run(program, arguments, file.path(), &[]);
        *self = Self::load(file.path());
        outcome
    }

    /// Runs a tool that changes nothing.
    pub fn ask(&self, program: &str, arguments: &[&str]) -> (i32, String) {
        let file = Scratch::new();
        self.save(file.path());
        run(program, arguments, file.path(), &[])
    }

    pub fn debugfs(&mut self, commands: &str) -> String {
        let script = Scratch::new();
        std::fs::write(script.path(), commands).unwrap();
        self.run("debugfs", &["-w", "-f", script.path().to_str().unwrap()]).1
    }

    /// Where a block of a file is, in bytes. The journal is `<8>`.
    pub fn offset_of(&self, file: &str, block: u64) -> u64 {
        let output = self.ask("debugfs", &["-R", &format!("bmap {file} {block}")]).1;
        let number = output.lines().find_map(|line| line.parse::<u64>().ok());
        number.unwrap_or_else(|| panic!("{output}")) * self.block_size()
    }

    /// Where an inode is, in bytes.
    pub fn offset_of_inode(&self, file: &str) -> u64 {
        let output = self.ask("debugfs", &["-R", &format!("imap {file}")]).1;
        let (_, place) = output.split_once("located at block ").unwrap_or_else(|| panic!("{output}"));
        let (block, offset) = place.lines().next().unwrap().split_once(", offset 0x").unwrap();
        block.parse::<u64>().unwrap() * self.block_size() + u64::from_str_radix(offset, 16).unwrap()
    }

    pub fn block_size(&self) -> u64 {
        1024 << self.read(1024 + 0x18, 1)[0]
    }

    /// A line of `dumpe2fs -h`.
    pub fn field(&self, name: &str) -> String {
        let (_, output) = self.ask("dumpe2fs", &["-h"]);
        let value = output.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("{output}")).trim().into()
    }

    /// What `e2fsck -fn` has to say, if it is more than that a tree could be smaller.
    pub fn complaints(&self) -> Option<String> {
        let (status, output) = self.ask("e2fsck", &["-fn"]);
        let harmless = ["Pass ", " files (", "e2fsck 1", "Optimize? no"];
        let quiet =
            output.lines().all(|line| line.is_empty() || harmless.iter().any(|text| line.contains(text)));
        (status != 0 || !quiet).then_some(output)
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        if let Some(complaints) = self.complaints() {
            panic!("e2fsck complains:\n{complaints}");
        }
    }

    /// Has e2fsck replay the journal and free the orphans, and returns what it printed if that went wrong.
    pub fn replay_with_e2fsck(&mut self) -> Option<String> {
        let (status, output) = self.run("e2fsck", &["-p", "-E", "journal_only"]);
        (status != 0 || output.contains("corrupt") || output.contains("checksum")).then_some(output)
    }
}
