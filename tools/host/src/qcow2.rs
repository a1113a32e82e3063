//! qcow2 images. Beyond the header, QEMU reads them.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::program::{QEMU, qemu_option};

const MAGIC: &[u8] = b"QFI\xfb";
const EXTERNAL_DATA_FILE: u64 = 1 << 2;
const COPY: &str = r#"{"execute": "qmp_capabilities"}
{"execute": "blockdev-backup", "arguments": {"job-id": "copy", "device": "from", "target": "to", "sync": "full"}}"#;

/// The size of the disk inside `image`, or `None` if it is not qcow2.
///
/// It refuses one that names another file, which could hand any file of the host to the guest.
pub fn size(image: &Path) -> Result<Option<u64>> {
    let mut header = [0; 80];
    if File::open(image)?.read_exact_at(&mut header, 0).is_err() || !header.starts_with(MAGIC) {
        return Ok(None);
    }
    let word = |at: usize| u64::from_be_bytes(header.as_chunks().0[at / 8]);
    let (version, backing_file, size, features) = (word(0) as u32, word(8), word(24), word(72));
    ensure!(
        backing_file == 0 && (version < 3 || features & EXTERNAL_DATA_FILE == 0),
        "this qcow2 image depends on another file; `qemu-img convert` makes one that stands alone"
    );
    Ok(Some(size))
}

/// A raw and sparse copy.
pub fn unpack(image: &Path) -> Result<NamedTempFile> {
    let raw = NamedTempFile::new()?;
    raw.as_file().set_len(size(image)?.context("not a qcow2 image")?)?;
    let from = qemu_option(
        "node-name=from,read-only=on,driver=qcow2,file.driver=file,file.locking=off,file.filename=",
        image,
    );
    let to = "node-name=to,discard=unmap,detect-zeroes=unmap,cache.no-flush=on,driver=file,filename=";
    let mut qemu = QEMU.command()?;
    qemu.args(["-machine", "none", "-nodefaults", "-display", "none", "-qmp", "stdio"]);
    qemu.arg("-blockdev").arg(from).arg("-blockdev").arg(qemu_option(to, raw.path()));
    let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;

    let (mut orders, replies) = qemu.stdin.take().zip(qemu.stdout.take()).expect("both are pipes");
    // If QEMU has already given up, these fail, and its standard error says why.
    let _ = writeln!(orders, "{COPY}");
    let is_failure = |line: &String| line.contains(r#""error""#);
    let mut replies = BufReader::new(replies).lines().map_while(Result::ok);
    let last = replies.find(|line| line.contains("BLOCK_JOB_COMPLETED") || is_failure(line));
    let _ = writeln!(orders, r#"{{"execute": "quit"}}"#);
    let complaint = String::from_utf8_lossy(&qemu.wait_with_output()?.stderr).into_owned();
    ensure!(
        last.as_ref().is_some_and(|line| !is_failure(line)),
        "cannot read the qcow2 image: {}",
        last.unwrap_or(complaint).trim()
    );
    Ok(raw)
}
