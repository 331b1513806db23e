//! Markdown tables that also line up in a terminal.

/// A header and its rows.
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(header: &[&str]) -> Self {
        Self(vec![header.iter().map(|&cell| cell.to_owned()).collect()])
    }

    /// Missing cells are left empty.
    pub fn row(&mut self, label: impl ToString, cells: impl IntoIterator<Item = String>) {
        let mut row = vec![label.to_string()];
        row.extend(cells);
        row.resize(self.0[0].len(), String::new());
        self.0.push(row);
    }

    /// Prints the table and a blank line, unless it has no rows.
    pub fn print(mut self) {
        if self.0.len() == 1 {
            return;
        }
        let width = |column: usize| {
            let lengths = self.0.iter().map(|row| row[column].chars().count());
            lengths.fold(3, usize::max)
        };
        let widths: Vec<usize> = (0..self.0[0].len()).map(width).collect();
        let mut rule = vec!["-".repeat(widths[0])];
        rule.extend(widths[1..].iter().map(|&width| format!("{:->width$}", ":")));
        self.0.insert(1, rule);
        for row in &self.0 {
            print!("| {:1$} |", row[0], widths[0]);
            for (cell, &width) in row.iter().zip(&widths).skip(1) {
                print!(" {cell:>width$} |");
            }
            println!();
        }
        println!();
    }
}
