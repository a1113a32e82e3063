//! The results, as Markdown and as JSON.

use std::fmt;

use anyhow::{Result, ensure};
use serde_json::json;

use super::guest::Figures;
use crate::scaling::spread;

pub const KERNELS: [&str; 2] = ["Escrow", "Linux"];

pub struct Table {
    pub title: &'static str,
    pub unit: &'static str,
    /// What is measured, and what it is held against.
    pub sides: [&'static str; 2],
    pub rows: Vec<Row>,
}

pub struct Row {
    pub name: String,
    /// Both sides, for each round.
    pub samples: Vec<[f64; 2]>,
    /// The highest ratio that meets the project's aim.
    pub target: Option<f64>,
}

impl Row {
    /// Matches up the figures of the two sides. Those that only the second has are left out.
    pub fn pair(rounds: &[[Figures; 2]]) -> Result<Vec<Self>> {
        let row = |(name, _): &(String, f64)| {
            let find =
                |figures: &Figures| figures.iter().find(|(found, _)| found == name).map(|found| found.1);
            let samples: Vec<_> =
                rounds.iter().filter_map(|[ours, theirs]| Some([find(ours)?, find(theirs)?])).collect();
            ensure!(samples.len() == rounds.len(), "a run gave no figure for {name}");
            Ok(Self { name: name.clone(), samples, target: None })
        };
        rounds[0][0].iter().map(row).collect()
    }

    pub fn total(rows: &[Self]) -> Self {
        Self::combine("total", rows, |figures| figures.iter().sum())
    }

    pub fn geometric_mean(rows: &[Self]) -> Self {
        Self::combine("geometric mean", rows, |figures| {
            (figures.iter().copied().map(f64::ln).sum::<f64>() / figures.len() as f64).exp()
        })
    }

    fn combine(name: &str, rows: &[Self], fold: fn(&[f64]) -> f64) -> Self {
        let round = |round: usize| {
            [0, 1].map(|side| fold(&rows.iter().map(|row| row.samples[round][side]).collect::<Vec<_>>()))
        };
        Self { name: name.into(), samples: (0..rows[0].samples.len()).map(round).collect(), target: None }
    }

    pub fn at_most(self, target: f64) -> Self {
        Self { target: Some(target), ..self }
    }

    /// The least, the median and the most, each from the two sides of one round.
    pub fn ratios(&self) -> [f64; 3] {
        spread(self.samples.iter().map(|[ours, theirs]| ours / theirs))
    }

    fn median(&self, side: usize) -> f64 {
        spread(self.samples.iter().map(|sample| sample[side]))[1]
    }

    fn ratio_text(&self) -> String {
        let [least, median, most] = self.ratios();
        // Enough to tell a ratio from a target of 0.1.
        let decimals = if median < 0.11 { 3 } else { 2 };
        match self.samples.len() {
            1 => format!("{median:.decimals$}"),
            _ => format!("{median:.decimals$} ({least:.decimals$} to {most:.decimals$})"),
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { title, unit, sides: [ours, theirs], rows } = self;
        writeln!(out, "| {title} ({unit}) | {ours} | {theirs} | Ratio |\n|---|---|---|---|")?;
        rows.iter().try_for_each(|row| {
            let [ours, theirs] = [0, 1].map(|side| three_digits(row.median(side)));
            writeln!(out, "| {} | {ours} | {theirs} | {} |", row.name, row.ratio_text())
        })
    }
}

fn three_digits(figure: f64) -> String {
    format!("{figure:.*}", (2.0 - figure.log10().floor()).clamp(0.0, 4.0) as usize)
}

/// The rows that have a target, each with its full name and the target.
pub fn targets(tables: &[Table]) -> impl Iterator<Item = (String, &Row, f64)> {
    tables.iter().flat_map(|table| {
        let named = |row: &Row| format!("{}: {}", table.title, row.name);
        table.rows.iter().filter_map(move |row| Some((named(row), row, row.target?)))
    })
}

pub fn summary(tables: &[Table]) -> String {
    let lines = targets(tables).map(|(name, row, target)| {
        let verdict = if row.ratios()[1] <= target { "met" } else { "**missed**" };
        format!("| {name} | {} | {target} | {verdict} |\n", row.ratio_text())
    });
    format!("| Work | Ratio | Target | |\n|---|---|---|---|\n{}", lines.collect::<String>())
}

pub fn json(tables: &[Table]) -> String {
    let row = |row: &Row| {
        let [least, median, most] = row.ratios();
        let ratio = json!({ "least": least, "median": median, "most": most });
        json!({ "name": row.name, "ratio": ratio, "target": row.target, "samples": row.samples })
    };
    let table = |Table { title, unit, sides, rows }: &Table| json!({ "title": title, "unit": unit, "sides": sides, "rows": rows.iter().map(row).collect::<Vec<_>>() });
    format!("{:#}\n", tables.iter().map(table).collect::<serde_json::Value>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn figures(named: &[(&str, f64)]) -> Figures {
        named.iter().map(|&(name, figure)| (name.into(), figure)).collect()
    }

    #[test]
    fn ratios_are_taken_within_rounds_and_judged_by_their_median() {
        let round = |a, b| [figures(&[("a", a), ("b", b)]), figures(&[("b", 2.0), ("c", 9.0), ("a", 8.0)])];
        let mut rows = Row::pair(&[round(2.0, 2.0), round(8.0, 8.0), round(1.0, 1.0)]).unwrap();
        rows.extend([Row::geometric_mean(&rows).at_most(0.5), Row::total(&rows).at_most(0.3)]);
        let summary = summary(&[Table { title: "T", unit: "s", sides: KERNELS, rows }]);
        assert!(summary.contains("| T: geometric mean | 0.50 (0.25 to 2.00) | 0.5 | met |"), "{summary}");
        assert!(summary.contains("| T: total | 0.40 (0.20 to 1.60) | 0.3 | **missed** |"), "{summary}");
    }

    #[test]
    fn a_figure_that_the_peer_lacks_is_an_error() {
        assert!(Row::pair(&[[figures(&[("a", 1.0)]), figures(&[])]]).is_err());
    }
}
