//! Parsers for the values of options.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// `HOST[:GUEST]`. The guest's path is absolute, so other colons belong to the host's.
#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub host: PathBuf,
    pub guest: Option<PathBuf>,
}

pub fn mapping(text: OsString) -> Mapping {
    let bytes = text.as_bytes();
    let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    match bytes.windows(2).rposition(|pair| pair == b":/") {
        Some(at) if !Path::new(&text).exists() => {
            Mapping { host: path(&bytes[..at]), guest: Some(path(&bytes[at + 1..])) }
        }
        _ => Mapping { host: path(bytes), guest: None },
    }
}

pub fn size(text: &str) -> Result<u64, &'static str> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let shift = match unit.to_ascii_uppercase().trim_end_matches("IB").trim_end_matches('B') {
        "K" => Some(10),
        "M" => Some(20),
        "G" => Some(30),
        "T" => Some(40),
        _ => None,
    };
    let number = text[..text.len() - unit.len()].parse::<u64>().ok();
    let bytes = number.zip(shift).and_then(|(number, shift)| number.checked_mul(1 << shift));
    bytes.filter(|&bytes| bytes >= 1 << 20).ok_or("expected a size of at least 1M, such as 512M or 2G")
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a positive number of seconds")
}

pub fn variable(text: OsString) -> Result<OsString, &'static str> {
    match text.as_bytes().iter().position(|&byte| byte == b'=') {
        Some(1..) => Ok(text),
        _ => Err("expected NAME=VALUE"),
    }
}

/// Of a guest. It becomes part of a file's name.
pub fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
    match text.bytes().next() {
        Some(first) if first.is_ascii_alphanumeric() && is_plain && text.len() <= 64 => Ok(text.into()),
        _ => Err("expected up to 64 letters, digits, `_`, `.` and `-`, with a letter or a digit first"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_colon_before_an_absolute_path_splits_a_mapping() {
        assert_eq!(mapping("a:b.img".into()), Mapping { host: "a:b.img".into(), guest: None });
        assert_eq!(
            mapping("a:b.img:/mnt".into()),
            Mapping { host: "a:b.img".into(), guest: Some("/mnt".into()) }
        );
    }

    #[test]
    fn a_size_needs_a_unit() {
        assert_eq!((size("512M"), size("2gib")), (Ok(512 << 20), Ok(2 << 30)));
        for text in ["512", "M", "0G", "1.5G", "-1G", "1é", "99999999999T"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
