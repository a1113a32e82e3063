//! The list of changes, in each of its layouts.

use libtx::{Action, Change, raw};

use super::details::Details;
use super::fold::{Row, Totals, Tree};
use super::notices::Notices;
use super::printer::Printer;
use crate::attempt::Refusal;
use crate::listing::{Listing, Watchdog, column};
use crate::options::Layout;
use crate::text::{Colour, paint, printable, size};
use crate::{mounts, peers};

/// In the order of [`column`].
const ACTIONS: [(char, Colour, &str); 4] = [
    ('A', Colour::Green, "added"),
    ('M', Colour::Yellow, "modified"),
    ('D', Colour::Red, "deleted"),
    ('R', Colour::Cyan, "renamed"),
];
/// The rows of a folded list for the files that existed, and for the new ones.
const ROOM: [usize; 2] = [26, 18];

pub fn print(
    listing: &mut Listing,
    watchdog: &Watchdog,
    printer: &mut Printer,
    layout: Layout,
) -> Result<(), Refusal> {
    let attempt = watchdog.attempt;
    let accounts = (layout != Layout::Plain).then(|| super::read_accounts(listing));
    let (mut trees, mut notices) = ([Tree::new(), Tree::new()], Notices::default());
    let (mut totals, mut identical, mut hidden) = ([0; 4], 0, 0);
    listing.for_each(watchdog, |change, renames| {
        let (column, mut suffix, mut details) = (column(&change.action), String::new(), Details::default());
        totals[column] += 1;
        if let Some(accounts) = &accounts {
            details = Details::of(change, renames);
            notices.note(change, &details, accounts);
            suffix = details.suffix(&change.action, accounts);
        }
        match layout {
            _ if !attempt.options.filter.shows(change) => hidden += 1,
            Layout::Folded if details.is_identical => identical += 1,
            Layout::Folded => {
                let tree = &mut trees[usize::from(change.action == Action::Added)];
                tree.insert(change.first_path(), column, details.size(), line(change, &suffix));
            }
            _ => printer.print(&line(change, &suffix))?,
        }
        Ok(())
    })?;
    for row in trees.iter().zip(ROOM).flat_map(|(tree, room)| tree.rows(room)) {
        match row {
            Row::Line(line) => printer.print(line)?,
            Row::Folder(path, totals) => printer.print(&folder_line(&printable(path), totals))?,
        }
    }
    // What follows is short, and is what a reviewer must see.
    printer.is_skipping = false;
    listing.mounts.iter().try_for_each(|change| printer.print(&mounts::line(change)))?;
    let (peers, queue) = (raw::peers()?, attempt.queue.actions()?);
    let others = peers.iter().map(peers::line).chain(queue.iter().map(|action| action.line(attempt.options)));
    others
        .chain(notices.lines(layout == Layout::Folded))
        .try_for_each(|line| printer.print(&paint(Colour::Bold, line)))?;

    let mut counts: Vec<_> =
        totals.iter().zip(ACTIONS).map(|(count, (.., word))| format!("{count} {word}")).collect();
    counts.extend((identical > 0).then(|| format!("{identical} of them identical")));
    counts.extend((hidden > 0).then(|| format!("{hidden} filtered out")));
    printer.print(&counts.join(", "))?;
    printer.flush()
}

fn line(change: &Change, suffix: &str) -> String {
    let ((letter, colour, _), path) = (ACTIONS[column(&change.action)], printable(&change.path));
    match &change.action {
        Action::Renamed { from } => paint(colour, format_args!("{letter} {} -> {path}", printable(from))),
        _ => paint(colour, format_args!("{letter} {path}{suffix}")),
    }
}

fn folder_line(path: &str, Totals { counts, bytes }: Totals) -> String {
    let present: Vec<_> = counts.into_iter().zip(ACTIONS).filter(|&(count, _)| count > 0).collect();
    let (letter, colour, _) = if let [(_, only)] = present[..] { only } else { ACTIONS[1] };
    let counts: String = present.iter().map(|(count, (.., word))| format!("{count} {word}, ")).collect();
    paint(colour, format_args!("{letter} {}/... ({counts}{})", path.trim_end_matches('/'), size(bytes)))
}
