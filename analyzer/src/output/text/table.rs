//! Aligned columns.

use std::fmt;

use crate::words::printable;

/// A table indented by two spaces. Every cell passes through [`printable`].
pub struct Table {
    right_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` aligns its column to the right. Blank headings take no line.
    pub fn new(headings: &[&str]) -> Table {
        let right_aligned = headings.iter().map(|heading| heading.starts_with('>')).collect();
        let mut table = Table { right_aligned, rows: Vec::new() };
        let headings = headings.iter().map(|heading| heading.trim_start_matches('>'));
        if headings.clone().any(|heading| !heading.is_empty()) {
            table.row(headings);
        }
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        self.rows.push(cells.into_iter().map(|cell| printable(cell.as_ref())).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = |cell: &String| cell.chars().count();
        let widths: Vec<usize> = (0..self.right_aligned.len())
            .map(|column| {
                self.rows.iter().filter_map(|row| row.get(column)).map(width).max().unwrap_or(0)
            })
            .collect();
        for row in &self.rows {
            let mut line = String::new();
            for ((cell, column_width), &right) in row.iter().zip(&widths).zip(&self.right_aligned) {
                let padding = " ".repeat(column_width - width(cell));
                line.extend(if right { ["  ", &padding, cell] } else { ["  ", cell, &padding] });
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Table;

    #[test]
    fn aligns_and_disarms_cells() {
        let mut table = Table::new(&[">bytes", "site"]);
        table.row(["7", "a\x1b[2J"]);
        assert_eq!(table.to_string(), "  bytes  site\n      7  a\\u{1b}[2J\n");
    }
}
