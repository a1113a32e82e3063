//! What control characters and escape sequences do to the screen, as `TERM=linux` describes them.

use alloc::format;
use alloc::vec::Vec;

use vte::{Params, Perform};

use super::glyphs;
use super::grid::{COLUMNS, Cell, GREY, Grid, ROWS};

const TAB_WIDTH: usize = 8;
const BRIGHT: u8 = 8;
/// The screen's colours, in the order of the escape codes.
const COLOURS: [u8; 8] = [0, 4, 2, 6, 1, 5, 3, 7];

#[derive(Default)]
pub struct Interpreter {
    pub grid: Grid,
    pub hides_cursor: bool,
    /// Answers to the program's questions, which it reads as if they were typed.
    pub replies: Vec<u8>,
    pen: Pen,
    draws_lines: bool,
    saved: ((usize, usize), Pen),
}

#[derive(Clone, Copy, Default)]
struct Pen {
    foreground: Option<u8>,
    background: u8,
    is_bold: bool,
    is_reversed: bool,
}

impl Pen {
    fn colours(self) -> u8 {
        let (ink, paper) = (self.foreground.unwrap_or(GREY), self.background);
        let (ink, paper) = if self.is_reversed { (paper, ink) } else { (ink, paper) };
        // The bit for a bright background makes it blink.
        (paper & !BRIGHT) << 4 | ink | if self.is_bold { BRIGHT } else { 0 }
    }

    fn change(mut self, mut codes: impl Iterator<Item = usize>) -> Self {
        while let Some(code) = codes.next() {
            match code {
                0 => self = Self::default(),
                1 | 22 => self.is_bold = code == 1,
                7 | 27 => self.is_reversed = code == 7,
                30..=37 => self.foreground = Some(COLOURS[code - 30]),
                90..=97 => self.foreground = Some(COLOURS[code - 90] | BRIGHT),
                39 => self.foreground = None,
                40..=47 | 100..=107 => self.background = COLOURS[code % 10],
                49 => self.background = 0,
                // A colour that the screen lacks, by its number or in three parts.
                38 | 48 => {
                    let last = if codes.next() == Some(2) { 2 } else { 0 };
                    codes.nth(last);
                }
                _ => {}
            }
        }
        self
    }
}

impl Interpreter {
    fn set_pen(&mut self, pen: Pen) {
        self.pen = pen;
        self.grid.blank.colours = Pen { is_reversed: false, ..pen }.colours();
    }

    fn restore(&mut self) {
        let ((row, column), pen) = self.saved;
        self.grid.go_to(row, column);
        self.set_pen(pen);
    }

    fn set_mode(&mut self, is_private: bool, mode: usize, is_on: bool) {
        match (is_private, mode) {
            (false, 4) => self.grid.inserts = is_on,
            (true, 7) => self.grid.wraps = is_on,
            (true, 25) => self.hides_cursor = !is_on,
            _ => {}
        }
    }
}

impl Perform for Interpreter {
    fn print(&mut self, character: char) {
        if !character.is_control() {
            let character = if self.draws_lines { glyphs::as_line(character) } else { character };
            self.grid.put(Cell { glyph: glyphs::of(character), colours: self.pen.colours() });
        }
    }

    fn execute(&mut self, byte: u8) {
        let (row, column) = self.grid.place();
        match byte {
            b'\x08' => self.grid.go_to(row, column.saturating_sub(1)),
            b'\t' => self.grid.go_to(row, (column + 1).next_multiple_of(TAB_WIDTH)),
            b'\n' | b'\x0b' | b'\x0c' => self.grid.go_down(),
            b'\r' => self.grid.go_to(row, 0),
            b'\x0e' | b'\x0f' => self.draws_lines = byte == b'\x0e',
            _ => {}
        }
    }

    fn esc_dispatch(&mut self, intermediates: &[u8], _: bool, action: u8) {
        match (intermediates, action) {
            (b"", b'7') => self.saved = (self.grid.place(), self.pen),
            (b"", b'8') => self.restore(),
            (b"", b'D') => self.grid.go_down(),
            (b"", b'E') => b"\r\n".iter().for_each(|&byte| self.execute(byte)),
            (b"", b'M') => self.grid.go_up(),
            (b"", b'c') => *self = Self::default(),
            (b"(", _) => self.draws_lines = action == b'0',
            _ => {}
        }
    }

    fn csi_dispatch(&mut self, parameters: &Params, intermediates: &[u8], _: bool, action: char) {
        let numbers =
            || parameters.iter().map(|parts| parts.first().map_or(0, |&number| usize::from(number)));
        let [first, second] = [0, 1].map(|index| numbers().nth(index).unwrap_or(0));
        let (grid, count) = (&mut self.grid, first.max(1));
        let ((row, column), cursor, line) = (grid.place(), grid.cursor(), grid.line());
        match action {
            'h' | 'l' => numbers().for_each(|mode| self.set_mode(intermediates == b"?", mode, action == 'h')),
            _ if !intermediates.is_empty() => {}
            'A' => grid.go_to(row.saturating_sub(count), column),
            'B' => grid.go_to(row + count, column),
            'C' => grid.go_to(row, column + count),
            'D' => grid.go_to(row, column.saturating_sub(count)),
            'E' => grid.go_to(row + count, 0),
            'F' => grid.go_to(row.saturating_sub(count), 0),
            'G' => grid.go_to(row, count - 1),
            'd' => grid.go_to(count - 1, column),
            'H' | 'f' => grid.go_to(count - 1, second.saturating_sub(1)),
            'J' | 'K' => {
                let whole = if action == 'K' { line } else { 0..ROWS * COLUMNS };
                let parts = [cursor..whole.end, whole.start..cursor + 1, whole];
                grid.erase(parts.get(first).cloned().unwrap_or_default());
            }
            'X' => grid.erase(cursor..line.end.min(cursor + count)),
            '@' => grid.push(cursor..line.end, count),
            'P' => grid.pull(cursor..line.end, count),
            'L' => grid.push(grid.region_from(row), count * COLUMNS),
            'M' => grid.pull(grid.region_from(row), count * COLUMNS),
            'r' => {
                let region = count - 1..if second == 0 { ROWS } else { second.min(ROWS) };
                if region.len() > 1 {
                    grid.region = region;
                    grid.go_to(0, 0);
                }
            }
            'm' => self.set_pen(self.pen.change(numbers())),
            's' => self.saved = ((row, column), self.pen),
            'u' => self.restore(),
            'n' if first == 6 => self.replies.extend(format!("\x1b[{};{}R", row + 1, column + 1).bytes()),
            'c' => self.replies.extend(b"\x1b[?6c"),
            _ => {}
        }
    }
}
