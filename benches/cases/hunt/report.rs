//! The hunt's tables.

use super::{Finding, SUSPECT};
use crate::common::table::Table;
use crate::race::geometric_mean;
use crate::times;

/// From this many trips on, work in front of a loop should have paid for itself.
const LONG_TRIPS: u64 = 100;
/// The ratio from which a loop counts as a loss.
const LOSS: f64 = 1.05;

/// A name, the ratio if it was measured, and the ratio above which a loop may be listed.
type Measure = (&'static str, fn(&Finding) -> Option<f64>, f64);

const MEASURES: [Measure; 2] = [
    ("time", |finding| Some(finding.time), SUSPECT),
    ("instructions", |finding| finding.instructions, 1.0),
];

/// Totals and the `worst` loops, for long and short loops apart.
pub fn summary(findings: &[Finding], worst: usize) {
    let is_long = |finding: &&Finding| finding.shape.trips >= LONG_TRIPS;
    let (long, short): (Vec<_>, Vec<_>) = findings.iter().partition(is_long);
    let groups = [
        (format!("{LONG_TRIPS} trips or more"), long),
        (format!("Under {LONG_TRIPS} trips"), short),
    ];
    let losses = format!("Over {LOSS}×");
    let mut totals = Table::new(&[
        "Stage over stock",
        "Loops",
        "Changed",
        "Geometric mean",
        &losses,
        "Worst",
    ]);
    let mut lists = Vec::new();
    for (group, findings) in &groups {
        let changed = findings.iter().filter(|item| item.versions.is_some());
        let changed = changed.count();
        for (measure, ratio, floor) in MEASURES {
            let ranked = findings
                .iter()
                .filter_map(|&item| Some((ratio(item)?, item)));
            let mut ranked = Vec::from_iter(ranked);
            ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
            let Some(&(highest, _)) = ranked.first() else {
                continue;
            };
            let above = |limit| ranked.iter().take_while(move |item| item.0 > limit);
            let title = format!("{group}, {measure}");
            let cells = [
                ranked.len().to_string(),
                changed.to_string(),
                times(geometric_mean(ranked.iter().map(|item| item.0))),
                above(LOSS).count().to_string(),
                times(highest),
            ];
            totals.row(&title, cells);
            let listed = above(floor).take(worst).map(|item| item.1);
            lists.push((format!("{title}: the worst"), Vec::from_iter(listed)));
        }
    }
    totals.print();
    for (title, findings) in lists {
        list(&title, findings);
    }
}

pub fn list<'a>(title: &str, findings: impl IntoIterator<Item = &'a Finding>) {
    let mut table = Table::new(&[title, "Stock, ns", "Time", "Instructions"]);
    for finding in findings {
        let nanoseconds = (finding.stock_seconds).map(|seconds| format!("{:.1}", seconds * 1e9));
        let cells = [
            nanoseconds.unwrap_or_else(|| "same code".to_owned()),
            times(finding.time),
            finding.instructions.map(times).unwrap_or_default(),
        ];
        table.row(format!("{}: {}", finding.seed, finding.shape), cells);
    }
    table.print();
}
