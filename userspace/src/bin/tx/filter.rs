//! `--only` and `--exclude`.

use std::path::Path;

use glob::Pattern;
use libtx::Change;

#[derive(Debug, Default, PartialEq)]
pub struct Filter {
    pub only: Vec<Pattern>,
    pub exclude: Vec<Pattern>,
}

impl Filter {
    /// A rename is shown if either of its paths is.
    pub fn shows(&self, change: &Change) -> bool {
        let shows =
            |path| (self.only.is_empty() || matches(&self.only, path)) && !matches(&self.exclude, path);
        shows(&change.path) || shows(change.first_path())
    }
}

pub fn pattern(text: &str) -> Result<Pattern, glob::PatternError> {
    Pattern::new(if text == "/" { text } else { text.trim_end_matches('/') })
}

/// A pattern is tried on the path and on each folder above it: on all of that, and on its last name.
fn matches(patterns: &[Pattern], path: &Path) -> bool {
    let names = || path.ancestors().map(Path::as_os_str).chain(path);
    patterns.iter().any(|pattern| names().any(|name| pattern.matches(&name.to_string_lossy())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_a_path_a_folder_above_it_or_a_name() {
        let is_match = |text| matches(&[pattern(text).unwrap()], Path::new("/etc/ssh/sshd.conf"));
        assert!(["/etc", "/etc/", "/etc/*", "*.conf", "ssh", "/e?c/[a-z]sh", "/"].into_iter().all(is_match));
        assert!(!["/ssh", "sh", "/et", "*.con"].into_iter().any(is_match));
    }
}
