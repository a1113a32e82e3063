//! `--explain`: the lines that move most in a workload, and the code that moves them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use escrow_host::program::{ADDR2LINE, Checked, NM};
use xtask::cachelines::{Plugin, Site};

use super::Bench;
use super::counts::{self, Series, format};

const LINE_BYTES: u64 = 64;
const MAX_LINES: usize = 24;
const MAX_SITES_OF_A_LINE: usize = 6;
const MAX_INSTRUCTIONS: usize = 24;
const MAX_FRAMES: usize = 5;
/// Of a line's moves. Rarer sites are mostly those of calls that the timer cut in two.
const LEAST_SHARE: f64 = 0.01;

pub fn run(bench: &Bench, elf: Option<PathBuf>) -> Result<()> {
    let elf = elf.map_or_else(built_in_kernel, Ok)?;
    let symbols = NM.command()?.args(["--demangle", "--print-size", "--defined-only"]).arg(&elf).read()?;
    let cpus = *bench.options.cpus.last().context("--cpus is empty")?;
    let series = Series::measure(bench, &Plugin::build()?, counts::kernels(bench)?[0], cpus)?;
    for (workload, window) in bench.workloads.iter().zip(&series.windows) {
        let [moves, crossings, interrupts] =
            [window.cpu_moves, window.node_moves, window.interrupts].map(format);
        println!("## {}: {moves} moves, {crossings} between nodes, {interrupts} interrupts", workload.name);
        println!(
            "For each operation, with {:.0} instructions. Interleaving: {:.2}.",
            window.instructions, window.interleaving
        );

        let lines = rank(window.sites.iter().map(|site| (site.line, site.moves)), MAX_LINES);
        let code = |site: &Site| (site.instruction, site.is_write);
        let sites_of =
            |line| window.sites.iter().filter(move |site| site.line == line).map(|s| (code(s), s.transfers));
        let sites: Vec<_> =
            lines.iter().map(|&(line, _)| rank(sites_of(line), MAX_SITES_OF_A_LINE)).collect();
        let instructions = rank(window.sites.iter().map(|site| (code(site), site.moves)), MAX_INSTRUCTIONS);
        let places = describe(
            &elf,
            &sites.iter().flatten().chain(&instructions).map(|(code, _)| *code).collect::<Vec<_>>(),
        )?;
        let print =
            |(code, count): &((u64, bool), f64)| println!("    {:>6} {}", format(*count), places[code]);

        for (&(line, moves), sites) in lines.iter().zip(&sites) {
            println!("\n{} moves of line {line:#x} {}", format(moves), statics_in(&symbols, line).join(", "));
            sites.iter().filter(|(_, transfers)| *transfers >= moves * LEAST_SHARE).for_each(print);
        }
        println!("\nMoves of all lines, by instruction");
        instructions.iter().for_each(print);
        println!();
    }
    Ok(())
}

fn built_in_kernel() -> Result<PathBuf> {
    ensure!(std::env::var_os("ESCROW").is_none(), "ESCROW is set, so name its kernel: --explain=ELF");
    xtask::build::kernel()
}

/// The keys with the greatest sums.
fn rank<K: Ord>(counts: impl Iterator<Item = (K, f64)>, most: usize) -> Vec<(K, f64)> {
    let mut sums = BTreeMap::<K, f64>::new();
    counts.for_each(|(key, count)| *sums.entry(key).or_default() += count);
    let mut sums: Vec<_> = sums.into_iter().filter(|(_, sum)| *sum > 0.0).collect();
    sums.sort_by(|a, b| b.1.total_cmp(&a.1));
    sums.truncate(most);
    sums
}

/// `symbols` is the output of `nm`.
fn statics_in(symbols: &str, line: u64) -> Vec<&str> {
    let overlapping = symbols.lines().filter_map(|symbol| {
        let [start, size, _, name] = symbol.splitn(4, ' ').collect::<Vec<_>>()[..] else { return None };
        let [start, size] = [start, size].map(|hex| u64::from_str_radix(hex, 16).ok());
        (start? < line + LINE_BYTES && line < start? + size?).then_some(name)
    });
    overlapping.collect()
}

/// For each instruction, and whether it writes: the functions inlined there, innermost first.
fn describe(elf: &Path, sites: &[(u64, bool)]) -> Result<BTreeMap<(u64, bool), String>> {
    let mut addr2line = ADDR2LINE.command()?;
    addr2line.args(["--addresses", "--functions", "--inlines", "--demangle", "--exe"]).arg(elf);
    let text =
        format!("\n{}", addr2line.args(sites.iter().map(|(address, _)| format!("{address:#x}"))).read()?);
    let root = format!("{}/", xtask::workspace().display());
    let describe = |(&(address, is_write), answer): (&(u64, bool), &str)| {
        let lines: Vec<_> = answer.lines().skip(1).collect();
        let frames = lines.as_chunks().0;
        // The library's own frames say little, unless there are no others.
        let is_ours = |[_, place]: &&[&str; 2]| !place.contains("/library/");
        let shown = frames.iter().filter(is_ours).chain(frames.last().filter(|frame| !is_ours(frame)));
        let shown = shown.take(MAX_FRAMES).map(|[function, place]| {
            let place =
                place.strip_prefix(&root).unwrap_or_else(|| place.rsplit('/').next().unwrap_or(place));
            format!("{} ({place})", without_type_arguments(function))
        });
        let verb = if is_write { "write" } else { "read " };
        ((address, is_write), format!("{verb} {}", shown.collect::<Vec<_>>().join(" < ")))
    };
    Ok(sites.iter().zip(text.split("\n0x").skip(1)).map(describe).collect())
}

/// A `<` that begins a part of a path, as in `a::<impl B>::c`, stays.
fn without_type_arguments(function: &str) -> &str {
    let name = function.split('<').next().unwrap_or(function);
    if name.is_empty() || name.ends_with(':') { function } else { name }
}
