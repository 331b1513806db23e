//! The results, as Markdown.

use crate::bench::{Measurement, Pair};
use crate::cargo::Versions;
use crate::jit::Jit;
use crate::suite::{Comparison, Outcome};
use crate::tally::Tally;
use std::time::Duration;

/// All that was learnt about one JIT.
pub struct Row {
    pub jit: &'static Jit,
    pub versions: Versions,
    pub lines_changed: usize,
    pub tests: Option<Comparison>,
    pub benchmarks: Vec<Measurement>,
}

impl Row {
    pub fn faults(&self) -> Vec<String> {
        let mut faults: Vec<_> = self.tests.iter().flat_map(Comparison::faults).collect();
        for Measurement { name, tally, .. } in &self.benchmarks {
            let objections = tally.objections.iter();
            faults
                .extend(objections.map(|reason| format!("{name}: the checker objects: {reason}")));
        }
        faults
            .iter()
            .map(|fault| format!("{}: {fault}", self.jit.name))
            .collect()
    }
}

/// Cells, each with the heading of its column.
type Line = Vec<(&'static str, String)>;

pub fn render(rows: &[Row]) -> String {
    let details = rows
        .iter()
        .flat_map(|row| row.benchmarks.iter().map(|one| detail(row.jit, one)));
    let tables = [
        rows.iter().map(summary).collect(),
        details.collect::<Vec<_>>(),
    ];
    let tables: Vec<_> = tables.iter().filter_map(|lines| markdown(lines)).collect();
    tables.join("\n")
}

fn summary(row: &Row) -> Line {
    let mut line = vec![
        ("JIT", format!("{} {}", row.jit.name, row.versions.jit)),
        ("Cranelift", row.versions.cranelift.clone()),
        ("Lines changed", row.lines_changed.to_string()),
    ];
    if let Some(tests) = &row.tests {
        let passed = |outcome: &Outcome| format!("{} of {}", outcome.passed.len(), outcome.total);
        line.extend([
            ("Tests, stock", passed(&tests.stock)),
            ("Tests, stage", passed(&tests.stage)),
            ("Functions changed", changed(&tests.tally)),
            ("Objections", tests.tally.objections.len().to_string()),
        ]);
    }
    let over_benchmarks = |figure: fn(&Measurement) -> Option<f64>| -> Vec<f64> {
        row.benchmarks.iter().filter_map(figure).collect()
    };
    let speed_ups = over_benchmarks(|one| Some(one.timing.speed_up));
    let noise = over_benchmarks(|one| Some(one.timing.noise));
    let instructions = over_benchmarks(|one| one.instructions.map(Pair::ratio));
    let compile_times = over_benchmarks(|one| Some(one.timing.compile_time.ratio()));
    if !speed_ups.is_empty() {
        line.push(("Speed-up", mean_and_range(&speed_ups)));
        line.push(("Off/off", mean_and_range(&noise)));
        if !instructions.is_empty() {
            line.push((
                "Instructions",
                format!("{:.3}", geometric_mean(&instructions)),
            ));
        }
        line.push((
            "Compile time",
            format!("{:.2}", geometric_mean(&compile_times)),
        ));
    }
    line
}

fn detail(jit: &Jit, measurement: &Measurement) -> Line {
    let Measurement {
        name,
        tally,
        timing,
        instructions,
    } = measurement;
    let time = |seconds| format!("{:.1?}", Duration::from_secs_f64(seconds));
    let mut line = vec![
        ("JIT", jit.name.to_owned()),
        ("Benchmark", format!("`{name}`")),
        ("Changed", changed(tally)),
        ("Run", time(timing.run_time)),
        ("Speed-up", format!("{:.2}", timing.speed_up)),
        ("Off/off", format!("{:.2}", timing.noise)),
    ];
    if let Some(count) = instructions {
        line.push(("Instructions", format!("{:.0}", count.off)));
        line.push(("On/off", format!("{:.3}", count.ratio())));
    }
    line.push(("Compile", time(timing.compile_time.off)));
    line.push(("On/off", format!("{:.2}", timing.compile_time.ratio())));
    line
}

fn changed(tally: &Tally) -> String {
    format!("{} of {}", tally.changed, tally.compiled)
}

fn mean_and_range(ratios: &[f64]) -> String {
    let least = ratios.iter().copied().fold(f64::INFINITY, f64::min);
    let most = ratios.iter().copied().fold(0.0, f64::max);
    format!("{:.2} ({least:.2} to {most:.2})", geometric_mean(ratios))
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

/// A line may lack the last columns, as that of a JIT none of whose benchmarks was picked.
fn markdown(lines: &[Line]) -> Option<String> {
    let longest = lines.iter().max_by_key(|line| line.len())?;
    let headings: Vec<_> = longest.iter().map(|(heading, _)| *heading).collect();
    let mut text = format!(
        "| {} |\n{}|\n",
        headings.join(" | "),
        "|---".repeat(headings.len())
    );
    for line in lines {
        let cells: Vec<_> = line.iter().map(|(_, cell)| cell.as_str()).collect();
        text += &format!("| {} |\n", cells.join(" | "));
    }
    Some(text)
}
