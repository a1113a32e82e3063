//! What `tx` writes to standard error. No name and no file's contents can steer the terminal.

use std::ffi::OsStr;
use std::fmt::{Display, Write as _};
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;

#[derive(Clone, Copy)]
pub enum Colour {
    Bold = 1,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

/// `text` in colour, if standard error is a terminal that wants it.
pub fn paint(colour: Colour, text: impl Display) -> String {
    static WANTED: LazyLock<bool> = LazyLock::new(|| {
        let variable = |name| std::env::var_os(name).unwrap_or_default();
        io::stderr().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
    });
    if *WANTED { format!("\x1b[{}m{text}\x1b[0m", colour as u8) } else { text.to_string() }
}

/// Control characters, and those that reorder or break the text around them.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether it is all printable ASCII, with no backslash. It has no early exit, so it checks many bytes at once.
pub fn is_plain(bytes: &[u8]) -> bool {
    bytes.iter().fold(true, |is_plain, &byte| is_plain & matches!(byte, b' '..=b'~') & (byte != b'\\'))
}

/// A name in the form that `printf %b` turns back into its bytes.
pub fn printable(name: impl AsRef<OsStr>) -> String {
    let bytes = name.as_ref().as_bytes();
    if let Some(plain) = name.as_ref().to_str().filter(|_| is_plain(bytes)) {
        return plain.into();
    }
    escape(bytes, |c| c == '\\' || is_unprintable(c))
}

/// Escapes the characters that `is_special` picks, and every byte that is not UTF-8.
pub fn escape(bytes: &[u8], is_special: impl Fn(char) -> bool) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match is_special(c) {
                true => _ = write!(text, "{}", c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii()),
                false => text.push(c),
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// One line in one write, so that it stays whole beside the command's output.
pub fn say(message: impl Display) {
    show(&format!("{} {message}\n", paint(Colour::Bold, "tx:")));
}

pub fn show(text: &str) {
    // A closed standard error must not change the outcome.
    let _ = io::stderr().write_all(text.as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_mislead_is_escaped() {
        assert_eq!(printable("/it's a \"café\""), "/it's a \"café\"");
        assert_eq!(printable(OsStr::from_bytes(b"\n\x1b[0m\\\xff\xc2\x9b")), r"\n\x1b[0m\\\xff\xc2\x9b");
    }
}
