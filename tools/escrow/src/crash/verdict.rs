//! Says whether a recovered tree is the one from before the command, the one from after, or neither.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt;

use escrow_host::tree::{Node, Tree};

const QUOTED_CHANGES: usize = 3;

/// From best to worst.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Before,
    After,
    /// Neither tree, but the user's check accepts it.
    PassedCheck,
    Torn(String),
    Damaged(String),
}

/// The two trees that one disk may have.
pub struct Expected {
    before: Tree,
    after: Tree,
    /// Set where the tree to judge comes from another run than `after`: the files, such as logs, whose
    /// bytes differ from run to run. Times then count for nothing.
    unsteady: Option<BTreeSet<OsString>>,
}

impl Expected {
    pub fn exactly(before: Tree, after: Tree) -> Self {
        Self { before, after, unsteady: None }
    }

    /// `after` and `again` are the results of two runs.
    pub fn across_runs(before: Tree, after: Tree, again: Tree) -> Self {
        let (before, after, again) = (before.without_times(), after.without_times(), again.without_times());
        let unsteady = after.0.iter().filter(|(path, node)| again.get(path) != Some(node));
        Self { unsteady: Some(unsteady.map(|(path, _)| path.clone()).collect()), before, after }
    }

    pub fn changes(&self) -> usize {
        self.before.changes(&self.after).len()
    }

    pub fn unsteady_files(&self) -> usize {
        self.unsteady.as_ref().map_or(0, BTreeSet::len)
    }

    /// `None` if the command leaves this disk as it was, and so it is.
    fn judge(&self, mut tree: Tree) -> Option<Verdict> {
        if self.unsteady.is_some() {
            tree = tree.without_times();
        }
        if tree == self.before {
            return (tree != self.after).then_some(Verdict::Before);
        }
        // An unsteady file counts as its final self if it has changed and has the final attributes.
        for path in self.unsteady.iter().flatten() {
            if let (Some(node), Some(after)) = (tree.0.get_mut(path), self.after.get(path))
                && Some(&*node) != self.before.get(path)
                && (node.size == 0) == (after.size == 0)
            {
                *node = Node { attributes: std::mem::take(&mut node.attributes), ..after.clone() };
            }
        }
        if tree == self.after {
            return Some(Verdict::After);
        }
        let (done, undone) = (quote(&self.before.changes(&tree)), quote(&self.after.changes(&tree)));
        Some(Verdict::Torn(format!("against before: {done}; against after: {undone}")))
    }
}

/// With `all_or_none`, the disks must also agree with each other.
pub fn judge(expected: &[Expected], trees: Vec<Tree>, all_or_none: bool) -> Verdict {
    let verdicts: BTreeSet<_> =
        expected.iter().zip(trees).filter_map(|(disk, tree)| disk.judge(tree)).collect();
    if all_or_none && verdicts == [Verdict::Before, Verdict::After].into() {
        return Verdict::Torn("one disk is as before, and another as after".into());
    }
    verdicts.into_iter().max().unwrap_or(Verdict::Before)
}

fn quote(changes: &[String]) -> String {
    match changes.split_at_checked(QUOTED_CHANGES) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => changes.join(", "),
    }
}

#[derive(Default)]
pub struct Tally {
    before: usize,
    after: usize,
    passed_check: usize,
    pub torn: usize,
    pub damaged: usize,
}

impl Tally {
    /// Returns how many there now are of its kind.
    pub fn count(&mut self, verdict: &Verdict) -> usize {
        let counter = match verdict {
            Verdict::Before => &mut self.before,
            Verdict::After => &mut self.after,
            Verdict::PassedCheck => &mut self.passed_check,
            Verdict::Torn(_) => &mut self.torn,
            Verdict::Damaged(_) => &mut self.damaged,
        };
        *counter += 1;
        *counter
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { before, after, passed_check, torn, damaged } = self;
        let cuts = before + after + passed_check + torn + damaged;
        write!(f, "{cuts} cuts: {before} before, {after} after, {torn} torn, {damaged} damaged")?;
        if *passed_check > 0 { write!(f, ", {passed_check} passed the check") } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The contents of `/data` and `/log`.
    fn tree(data: u64, log: u64) -> Tree {
        let node = |content| Node { attributes: String::new(), size: 1, content, modified: String::new() };
        Tree([("/data".into(), node(data)), ("/log".into(), node(log))].into())
    }

    #[test]
    fn a_file_that_differs_between_runs_must_still_change_with_the_rest() {
        let expected = [Expected::across_runs(tree(0, 0), tree(1, 1), tree(1, 2))];
        assert_eq!(judge(&expected, vec![tree(0, 0)], true), Verdict::Before);
        assert_eq!(judge(&expected, vec![tree(1, 3)], true), Verdict::After);
        for torn in [tree(1, 0), tree(0, 3), tree(2, 3)] {
            assert!(matches!(judge(&expected, vec![torn], true), Verdict::Torn(_)));
        }
    }

    #[test]
    fn disks_that_the_command_changes_must_agree() {
        let changed = || Expected::exactly(tree(0, 0), tree(1, 1));
        let mixed = || vec![tree(0, 0), tree(1, 1)];
        assert!(matches!(judge(&[changed(), changed()], mixed(), true), Verdict::Torn(_)));
        assert_eq!(
            judge(&[Expected::exactly(tree(0, 0), tree(0, 0)), changed()], mixed(), true),
            Verdict::After
        );
    }
}
