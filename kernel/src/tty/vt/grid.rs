//! The cells of the screen, and a cursor that is always on one of them.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use crate::drivers::Screen;

pub const ROWS: usize = Screen::ROWS;
pub const COLUMNS: usize = Screen::COLUMNS;
pub const GREY: u8 = 7;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    pub glyph: u8,
    pub colours: u8,
}

pub struct Grid {
    pub cells: Vec<Cell>,
    /// What erasing leaves.
    pub blank: Cell,
    /// The rows that scroll.
    pub region: Range<usize>,
    pub wraps: bool,
    pub inserts: bool,
    row: usize,
    column: usize,
    /// The last column has been written, and the next character starts a row.
    is_past_edge: bool,
}

impl Default for Grid {
    fn default() -> Self {
        let blank = Cell { glyph: b' ', colours: GREY };
        let cells = vec![blank; ROWS * COLUMNS];
        Self {
            cells,
            blank,
            region: 0..ROWS,
            wraps: true,
            inserts: false,
            row: 0,
            column: 0,
            is_past_edge: false,
        }
    }
}

impl Grid {
    /// The row and the column.
    pub fn place(&self) -> (usize, usize) {
        (self.row, self.column)
    }

    pub fn cursor(&self) -> usize {
        self.row * COLUMNS + self.column
    }

    /// The cells of the cursor's row.
    pub fn line(&self) -> Range<usize> {
        self.row * COLUMNS..(self.row + 1) * COLUMNS
    }

    pub fn go_to(&mut self, row: usize, column: usize) {
        (self.row, self.column, self.is_past_edge) = (row.min(ROWS - 1), column.min(COLUMNS - 1), false);
    }

    pub fn put(&mut self, cell: Cell) {
        if self.is_past_edge {
            self.column = 0;
            self.go_down();
        }
        let at = self.cursor();
        if self.inserts {
            self.push(at..self.line().end, 1);
        }
        self.cells[at] = cell;
        self.go_to(self.row, self.column + 1);
        self.is_past_edge = self.wraps && self.cursor() == at;
    }

    pub fn go_down(&mut self) {
        let scrolls = self.row + 1 == self.region.end;
        if scrolls {
            self.pull(self.region_from(self.region.start), COLUMNS);
        }
        self.go_to(self.row + usize::from(!scrolls), self.column);
    }

    pub fn go_up(&mut self) {
        let scrolls = self.row == self.region.start;
        if scrolls {
            self.push(self.region_from(self.row), COLUMNS);
        }
        self.go_to(self.row.saturating_sub(usize::from(!scrolls)), self.column);
    }

    /// The cells that scroll, from `row` on. There are none if that row does not scroll.
    pub fn region_from(&self, row: usize) -> Range<usize> {
        if self.region.contains(&row) { row * COLUMNS..self.region.end * COLUMNS } else { 0..0 }
    }

    pub fn erase(&mut self, cells: Range<usize>) {
        self.cells[cells].fill(self.blank);
    }

    /// Deletes the first `count` of `cells`, and moves the rest up to their place.
    pub fn pull(&mut self, cells: Range<usize>, count: usize) {
        let count = count.min(cells.len());
        self.cells.copy_within(cells.start + count..cells.end, cells.start);
        self.erase(cells.end - count..cells.end);
    }

    /// Inserts `count` blanks at the start of `cells`, and loses the last.
    pub fn push(&mut self, cells: Range<usize>, count: usize) {
        let count = count.min(cells.len());
        self.cells.copy_within(cells.start..cells.end - count, cells.start + count);
        self.erase(cells.start..cells.start + count);
    }
}
