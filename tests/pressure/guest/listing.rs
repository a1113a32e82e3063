//! Checks a folder whose names are numbers, in a byte of memory for each.

use std::fs::{self, DirEntry};
use std::ops::Range;

/// `number`, filled up to `len` bytes.
pub fn name(number: usize, len: usize) -> String {
    format!("{number:x<len$}")
}

/// Asserts that `folder` lists each of `numbers` once, and nothing else, and gives each entry to `check`.
pub fn expect(folder: &str, numbers: Range<usize>, name_len: usize, check: impl Fn(usize, &DirEntry)) {
    let mut listed = vec![false; numbers.len()];
    for entry in fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        let found = entry.file_name().into_string().unwrap();
        let number = found.trim_end_matches('x').parse().ok();
        let number = number.filter(|&number| numbers.contains(&number) && found == name(number, name_len));
        let number = number.unwrap_or_else(|| panic!("{folder}/{found} is not one of {numbers:?}"));
        let was_listed = std::mem::replace(&mut listed[number - numbers.start], true);
        assert!(!was_listed, "{folder}/{found} is listed twice");
        check(number, &entry);
    }
    let missing = numbers.zip(listed).find(|(_, listed)| !listed).map(|(number, _)| number);
    assert_eq!(missing, None, "a name is missing in {folder}");
}
