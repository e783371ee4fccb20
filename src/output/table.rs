//! Rows of text under headings.

use console::{Alignment, measure_text_width, pad_str, style};

use super::printable;

#[derive(Default)]
pub(crate) struct Table {
    pub headings: Vec<String>,
    pub rows: Vec<Vec<String>>,
    /// The columns that are set flush right.
    pub numeric: Vec<usize>,
    /// The row that stands out.
    pub marked: Option<usize>,
}

impl Table {
    pub fn new(headings: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { headings: headings.into_iter().map(|h| h.to_string()).collect(), ..Self::default() }
    }

    pub fn flush_right(mut self, columns: impl IntoIterator<Item = usize>) -> Self {
        self.numeric.extend(columns);
        self
    }

    /// Adds a row with a cell for each heading.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows.push(cells.into_iter().map(|cell| cell.to_string()).collect());
    }

    /// Each column's width on a terminal; 0 for one with nothing under its heading.
    pub fn widths(&self) -> Vec<usize> {
        let width = |cell: &String| measure_text_width(&printable(cell));
        let column = |(index, heading)| {
            let cells = self.rows.iter().filter_map(|row| row.get::<usize>(index));
            match cells.map(width).max() {
                Some(0) => 0,
                widest => width(heading).max(widest.unwrap_or(0)),
            }
        };
        self.headings.iter().enumerate().map(column).collect()
    }

    /// The table for a terminal, without its empty columns.
    pub fn render(&self) -> String {
        let widths = self.widths();
        let line = |cells: &[String]| {
            let mut line = String::new();
            for (index, (cell, &width)) in cells.iter().zip(&widths).enumerate() {
                if width > 0 {
                    let right = self.numeric.contains(&index);
                    let alignment = if right { Alignment::Right } else { Alignment::Left };
                    line += &pad_str(&printable(cell), width, alignment, None);
                    line += "  ";
                }
            }
            line.trim_end().to_owned()
        };
        let mut text = format!("{}\n", style(line(&self.headings)).bold());
        for (index, row) in self.rows.iter().enumerate() {
            let row = style(line(row));
            let row = if self.marked == Some(index) { row.green().bold() } else { row };
            text += &format!("{row}\n");
        }
        text
    }
}
