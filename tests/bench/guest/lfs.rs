//! The small-file and large-file benchmarks of "The Design and Implementation of a Log-Structured File
//! System". A phase that reads checks what the one before it wrote.

use std::fs::{self, File};
use std::io::Result;
use std::os::unix::fs::FileExt;

const SMALL_FILE: usize = 1024;
const FILES_PER_FOLDER: usize = 100;
const CHUNK: usize = 8192;

/// Bytes that tell `index` from its neighbours.
fn stamp(buffer: &mut [u8], index: usize) {
    buffer[..size_of::<usize>()].copy_from_slice(&index.to_le_bytes());
}

pub fn small(phase: &str, files: usize) -> Result<()> {
    let mut content = [b's'; SMALL_FILE];
    for index in 0..files {
        let folder = index / FILES_PER_FOLDER;
        let path = format!("{folder}/{index}");
        stamp(&mut content, index);
        match phase {
            "create" => {
                if index % FILES_PER_FOLDER == 0 {
                    fs::create_dir(folder.to_string())?;
                }
                fs::write(path, content)?
            }
            "read" => assert!(fs::read(&path)? == content, "{path} is wrong"),
            "delete" => fs::remove_file(path)?,
            _ => panic!("there is no phase {phase}"),
        }
    }
    Ok(())
}

pub fn large(phase: &str, mebibytes: usize) -> Result<()> {
    let (writes, is_random) = match phase {
        "write" => (true, false),
        "read" => (false, false),
        "scatter" => (true, true),
        "gather" => (false, true),
        _ => panic!("there is no phase {phase}"),
    };
    let mut order: Vec<_> = (0..(mebibytes << 20) / CHUNK).collect();
    if is_random {
        fastrand::Rng::with_seed(writes.into()).shuffle(&mut order);
    }
    let file = File::options().read(true).write(writes).create(writes).open("large")?;
    let (mut content, mut found) = ([u8::from(is_random) + 1; CHUNK], [0; CHUNK]);
    for index in order {
        stamp(&mut content, index);
        let offset = (index * CHUNK) as u64;
        if writes {
            file.write_all_at(&content, offset)?;
        } else {
            file.read_exact_at(&mut found, offset)?;
            assert!(found == content, "chunk {index} is wrong");
        }
    }
    Ok(())
}
