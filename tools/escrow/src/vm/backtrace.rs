//! Turns the return addresses of a kernel panic into function names and source lines.

use addr2line::gimli::{Dwarf, EndianSlice, LittleEndian, SectionId};
use object::{Object, ObjectSection};

type Lines<'a> = addr2line::Context<EndianSlice<'a, LittleEndian>>;

/// The panic's lines, with what `elf` knows about each `frame 0xADDRESS` among them.
pub fn resolve(panic: &[String], elf: &[u8]) -> String {
    let Ok(file) = object::File::parse(elf) else { return panic.join("\n") };
    let symbols = file.symbol_map();
    let section = |id: SectionId| {
        let data = file.section_by_name(id.name()).and_then(|section| section.data().ok());
        Ok(EndianSlice::new(data.unwrap_or_default(), LittleEndian))
    };
    let lines = Dwarf::load(section).and_then(Lines::from_dwarf).ok();

    let describe = |line: &String| {
        let address = line.trim().strip_prefix("frame 0x").and_then(|hex| u64::from_str_radix(hex, 16).ok());
        // A return address is just past its call, and may belong to the next line or function.
        let Some(call) = address.and_then(|address| address.checked_sub(1)) else { return line.clone() };
        let function =
            symbols.get(call).map_or("?".into(), |s| addr2line::demangle_auto(s.name().into(), None));
        let sources = lines.as_ref().map(|lines| sources(lines, call)).unwrap_or_default();
        format!("{line} {function}{sources}")
    };
    panic.iter().map(describe).collect::<Vec<_>>().join("\n")
}

/// One line for each function that was inlined at `address`, innermost first.
fn sources(lines: &Lines, address: u64) -> String {
    let mut text = String::new();
    let Ok(mut frames) = lines.find_frames(address).skip_all_loads() else { return text };
    while let Ok(Some(frame)) = frames.next() {
        let name = frame.function.as_ref().and_then(|function| function.demangle().ok());
        if let Some(addr2line::Location { file: Some(file), line: Some(line), .. }) = frame.location {
            text += &format!("\n      {} at {file}:{line}", name.unwrap_or("?".into()));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use object::ObjectSymbol;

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
