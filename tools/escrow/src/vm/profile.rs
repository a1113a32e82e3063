//! The kernel's samples of itself, from the lines of its log to a flame graph.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use inferno::flamegraph;

use super::backtrace::{Source, Symbols};

/// Stands for all the time outside the kernel.
const PROGRAM: &str = "[program]";
const LIBRARY_FOLDERS: [&str; 2] = ["/library/", "/registry/"];

/// The kernel's tree of call sites, by their numbers. The root is not among them.
#[derive(Default)]
pub struct Sites(HashMap<u64, Site>);

struct Site {
    parent: u64,
    /// Zero for a program.
    address: u64,
    samples: u64,
}

impl Sites {
    /// `None` unless the line is `PROFILE SITE PARENT ADDRESS SAMPLES`.
    pub fn note(&mut self, line: &str) -> Option<()> {
        let words = line.strip_prefix("PROFILE ")?.split_whitespace();
        let numbers: Option<Vec<_>> = words.map(|word| u64::from_str_radix(word, 16).ok()).collect();
        let [site, parent, address, samples] = numbers?.try_into().ok()?;
        self.0.insert(site, Site { parent, address, samples });
        Some(())
    }

    /// From `site` out to the root. The limit ends the loop that a garbled log may hold.
    fn ancestry<'a>(&'a self, site: &'a Site) -> impl Iterator<Item = &'a Site> {
        std::iter::successors(Some(site), |site| self.0.get(&site.parent)).take(self.0.len())
    }
}

/// The samples of each stack. A stack is its functions, outermost first, with `;` between them.
#[derive(Default)]
pub struct Profile(BTreeMap<String, u64>);

impl Profile {
    pub(super) fn new(sites: &Sites, elf: &[u8]) -> Self {
        let mut profile = Self::default();
        let Some(symbols) = (!sites.0.is_empty()).then(|| Symbols::new(elf)).flatten() else {
            return profile;
        };
        let mut names = HashMap::from([(0, PROGRAM.to_string())]);
        for site in sites.0.values() {
            names.entry(site.address).or_insert_with(|| functions_at(&symbols, site.address));
        }
        for site in sites.0.values().filter(|site| site.samples > 0) {
            let mut stack: Vec<_> = sites.ancestry(site).map(|site| &names[&site.address][..]).collect();
            stack.reverse();
            *profile.0.entry(stack.join(";")).or_default() += site.samples;
        }
        profile
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        let folded: String = self.0.iter().map(|(stack, samples)| format!("{stack} {samples}\n")).collect();
        if path.extension().is_none_or(|extension| extension != "svg") {
            return fs::write(path, folded);
        }
        let (mut options, mut file) = (flamegraph::Options::default(), BufWriter::new(File::create(path)?));
        options.title = "Escrow's kernel".into();
        flamegraph::from_lines(&mut options, folded.lines(), &mut file)?;
        file.flush()
    }
}

/// The function at `address`, and those of the project that were inlined into it there.
fn functions_at(symbols: &Symbols, address: u64) -> String {
    let is_ours = |source: &Source| !LIBRARY_FOLDERS.iter().any(|folder| source.file.contains(folder));
    let inlined = symbols.sources(address).into_iter().rev().skip(1).filter(is_ours);
    let all = [symbols.function(address)].into_iter().chain(inlined.map(with_module));
    // The type of an array holds the separator.
    all.map(|name| name.replace(';', ",")).collect::<Vec<_>>().join(";")
}

/// An inlined function may have only a bare name, and generic arguments that fill a screen.
fn with_module(Source { function, file, .. }: Source) -> String {
    let bare = function.split('<').next().unwrap_or_default();
    if bare.is_empty() || bare.contains("::") {
        return function;
    }
    let module = file.trim_end_matches(".rs").trim_end_matches("/mod");
    format!("{}::{bare}", module.rsplit('/').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use object::{Object, ObjectSymbol};

    use super::*;

    #[test]
    fn sites_of_one_function_add_up_under_their_callers() {
        let elf = fs::read("/proc/self/exe").unwrap();
        let file = object::File::parse(&elf[..]).unwrap();
        let [start, main] = ["_start", "main"].map(|name| file.symbol_by_name(name).unwrap().address());
        let mut sites = Sites::default();
        for (site, parent, address, samples) in
            [(7, 0, start, 0), (3, 7, main, 16), (4, 7, main + 1, 2), (5, 0, 0, 9)]
        {
            sites.note(&format!("PROFILE {site:x} {parent:x} {address:x} {samples:x}\r")).unwrap();
        }
        assert!(sites.note("PROFILE of a program").is_none());
        let expected = [("_start;main".into(), 18), (PROGRAM.into(), 9)];
        assert_eq!(Profile::new(&sites, &elf).0, expected.into());
    }
}
