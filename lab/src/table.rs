//! Tables for the terminal and for reports, and the figures that go into them.

use std::fmt;

/// Rows of text under a header. Columns of figures are aligned to the right.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) header: Vec<String>,
    pub(crate) rows: Vec<Vec<String>>,
}

impl Table {
    /// An empty table with these column titles.
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { header: header.into_iter().map(|cell| cell.to_string()).collect(), rows: Vec::new() }
    }

    /// Adds a row. Missing cells are left empty.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) -> &mut Self {
        let mut row: Vec<String> = cells.into_iter().map(|cell| cell.to_string()).collect();
        row.resize(self.header.len(), String::new());
        self.rows.push(row);
        self
    }

    pub(crate) fn holds_figures(&self, column: usize) -> bool {
        let is_figure = |cell: &str| {
            cell.trim_start_matches(['-', '+']).chars().next().is_none_or(|c| c.is_ascii_digit())
        };
        column > 0 && self.rows.iter().all(|row| is_figure(&row[column]))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = || std::iter::once(&self.header).chain(&self.rows);
        let columns: Vec<(usize, bool)> = (0..self.header.len())
            .map(|at| {
                (
                    all().map(|row| row[at].chars().count()).max().unwrap_or(0),
                    self.holds_figures(at),
                )
            })
            .collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&columns).map(|(cell, &(width, right))| {
                if right { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        let mut lines: Vec<String> = all().map(line).collect();
        lines.insert(1, line(&columns.iter().map(|(width, _)| "-".repeat(*width)).collect()));
        f.write_str(&lines.join("\n"))
    }
}

/// A fraction as "12.3%".
pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

/// A count of bytes as "12.3 MB".
pub fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_goes_left_and_figures_right() {
        let mut table = Table::new(["θ", "policy", "peers"]);
        table.row(["2x", "topup", &percent(0.925)]).row(["0", "single", &percent(0.0)]);
        let expected = "θ   policy  peers\n--  ------  -----\n2x  topup   92.5%\n0   single   0.0%";
        assert_eq!(table.to_string(), expected);
    }
}
