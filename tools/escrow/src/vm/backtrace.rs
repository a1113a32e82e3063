//! Turns the kernel's addresses into function names and source lines.

use addr2line::gimli::{Dwarf, EndianSlice, LittleEndian, SectionId};
use object::{Object, ObjectSection, ObjectSymbol, SymbolMap, SymbolMapName};

type Lines<'a> = addr2line::Context<EndianSlice<'a, LittleEndian>>;

pub struct Symbols<'a> {
    functions: SymbolMap<SymbolMapName<'a>>,
    lines: Option<Lines<'a>>,
}

pub struct Source {
    pub function: String,
    pub file: String,
    line: u32,
}

impl<'a> Symbols<'a> {
    pub fn new(elf: &'a [u8]) -> Option<Self> {
        let file = object::File::parse(elf).ok()?;
        let section = |id: SectionId| {
            let data = file.section_by_name(id.name()).and_then(|section| section.data().ok());
            Ok(EndianSlice::new(data.unwrap_or_default(), LittleEndian))
        };
        // `symbol_map` would leave out the labels of assembly code.
        let placed = file.symbols().filter(|symbol| symbol.section_index().is_some());
        let named =
            placed.filter_map(|symbol| Some(SymbolMapName::new(symbol.address(), symbol.name().ok()?)));
        Some(Self {
            functions: SymbolMap::new(named.collect()),
            lines: Dwarf::load(section).and_then(Lines::from_dwarf).ok(),
        })
    }

    pub fn function(&self, address: u64) -> String {
        let symbol = self.functions.get(address);
        symbol.map_or("?".into(), |symbol| addr2line::demangle_auto(symbol.name().into(), None).into())
    }

    /// One for each function that was inlined at `address`, innermost first, and last the one that holds them.
    pub fn sources(&self, address: u64) -> Vec<Source> {
        let mut sources = Vec::new();
        let frames = self.lines.as_ref().and_then(|lines| lines.find_frames(address).skip_all_loads().ok());
        let Some(mut frames) = frames else { return sources };
        while let Ok(Some(frame)) = frames.next() {
            let name = frame.function.as_ref().and_then(|function| function.demangle().ok());
            if let Some(addr2line::Location { file: Some(file), line, .. }) = frame.location {
                let function = name.map_or("?".into(), String::from);
                sources.push(Source { function, file: file.into(), line: line.unwrap_or(0) });
            }
        }
        sources
    }
}

/// The panic's lines, with what `elf` knows about each `frame 0xADDRESS` among them.
pub fn resolve(panic: &[String], elf: &[u8]) -> String {
    let Some(symbols) = Symbols::new(elf) else { return panic.join("\n") };
    let describe = |line: &String| {
        let address = line.trim().strip_prefix("frame 0x").and_then(|hex| u64::from_str_radix(hex, 16).ok());
        // A return address is just past its call, and may belong to the next line or function.
        let Some(call) = address.and_then(|address| address.checked_sub(1)) else { return line.clone() };
        let place = |Source { function, file, line }| format!("\n      {function} at {file}:{line}");
        let places: String = symbols.sources(call).into_iter().map(place).collect();
        format!("{line} {}{places}", symbols.function(call))
    };
    panic.iter().map(describe).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_gets_the_name_of_its_function() {
        let elf = std::fs::read("/proc/self/exe").unwrap();
        let file = object::File::parse(&elf[..]).unwrap();
        let main = file.symbol_by_name("main").unwrap().address();
        let text = resolve(&["KERNEL PANIC: oh".into(), format!("  frame {:#x}", main + 1)], &elf);
        assert!(text.starts_with(&format!("KERNEL PANIC: oh\n  frame {:#x} main", main + 1)), "{text}");
    }
}
