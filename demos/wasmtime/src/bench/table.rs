//! The results as a Markdown table.

use super::compare::Row;
use super::pair::Pair;

/// A heading, a cell for each program, and one for all of them.
type Column = Vec<String>;

pub fn render(rows: &[Row]) -> String {
    let text = |heading, last, cell: fn(&Row) -> String| column(heading, rows, cell, last);
    let ratio = |heading, value: fn(&Row) -> f64| {
        let mean = format!("{:.3}", geometric_mean(rows.iter().map(value)));
        column(heading, rows, |row| format!("{:.3}", value(row)), &mean)
    };
    let mut columns = vec![
        text("Program", "Geometric mean", |row| row.name.clone()),
        text("Run, ms", "", |row| format!("{:.1}", row.run_time * 1e3)),
        ratio("Speed-up", |row| row.speed_up),
        ratio("Off/off", |row| row.noise),
    ];
    if rows.iter().all(|row| row.instructions.is_some()) {
        columns.push(text("Instructions, M", "", |row| {
            format!("{:.1}", row.instructions.map_or(0.0, |pair| pair.off) / 1e6)
        }));
        columns.push(ratio("On/off", |row| row.instructions.map_or(1.0, growth)));
    }
    columns.extend([
        text("Compile, s", "", |row| {
            format!("{:.2}", row.compile_time.off)
        }),
        ratio("On/off", |row| growth(row.compile_time)),
        text("In stage", "", |row| {
            let share = row.tally.stage_time.as_secs_f64() / row.compile_time.on;
            format!("{:.1}%", share * 100.0)
        }),
        text("Code, KiB", "", |row| {
            format!("{:.0}", row.code_size.off / 1024.0)
        }),
        ratio("On/off", |row| growth(row.code_size)),
        text("Changed", "", |row| {
            format!("{}/{}", row.tally.changed, row.tally.compiled)
        }),
    ]);
    let total_size = Pair {
        off: rows.iter().map(|row| row.code_size.off).sum(),
        on: rows.iter().map(|row| row.code_size.on).sum(),
    };
    format!(
        "{}\nTotal code size: {:+.2}%. Every run of these programs gave the same output.\n",
        markdown(&columns),
        (growth(total_size) - 1.0) * 100.0
    )
}

fn column(heading: &str, rows: &[Row], cell: impl Fn(&Row) -> String, last: &str) -> Column {
    let mut cells = vec![heading.to_owned()];
    cells.extend(rows.iter().map(cell));
    cells.push(last.to_owned());
    cells
}

fn growth(pair: Pair) -> f64 {
    pair.on / pair.off
}

fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

/// Aligns the first column to the left and the rest to the right.
fn markdown(columns: &[Column]) -> String {
    let mut lines = vec![String::from("|"); columns[0].len() + 1];
    for (index, column) in columns.iter().enumerate() {
        let width = column.iter().map(String::len).max().unwrap_or(0);
        let mut cells = column.clone();
        let colon = if index == 0 { "" } else { ":" };
        cells.insert(1, format!("{colon:->width$}"));
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line += &match index {
                0 => format!(" {cell:<width$} |"),
                _ => format!(" {cell:>width$} |"),
            };
        }
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_and_the_same_loss_cancel() {
        assert!((geometric_mean([4.0, 0.25].into_iter()) - 1.0).abs() < 1e-12);
        assert!((geometric_mean([2.0, 8.0].into_iter()) - 4.0).abs() < 1e-12);
    }

    #[test]
    fn columns_line_up() {
        let columns = [["Name", "a"], ["Time", "1"]].map(|cells| cells.map(String::from).to_vec());
        assert_eq!(
            markdown(&columns),
            "| Name | Time |\n| ---- | ---: |\n| a    |    1 |\n"
        );
    }
}
