//! The output of `lospre stats`, for people.

use super::measure::Measured;
use super::verdict::{Summary, Verdict};
use crate::clif::estimate::{Prospect, TRIPS};
use crate::clif::wording::{counted, percent};
use lospre::{Objective, Stop};
use std::fmt::{self, Write};

const HEADER: [&str; 8] = [
    "Outlook",
    "Saving",
    "Leanest",
    "Weight",
    "Compile",
    "Stock bytes",
    "Change",
    "Function",
];

pub fn text(summary: &Summary, top: usize, failures: usize) -> Result<String, fmt::Error> {
    let mut text = format!("Verdict: {}\n", verdict(summary));
    if failures > 0 {
        writeln!(
            text,
            "It leaves out what could not be measured: see the {}.",
            counted(failures, "error")
        )?;
    }
    totals(&mut text, summary)?;
    if !summary.unlocks.is_empty() {
        writeln!(text, "\nTried on copies, these would save more:")?;
    }
    for unlock in &summary.unlocks {
        let (more, (_, advice)) = (percent(summary.share(unlock.saving)), unlock.change.words());
        writeln!(
            text,
            "{more:>5}  {advice} ({})",
            counted(unlock.functions, "function")
        )?;
    }
    table(&mut text, summary, top)?;
    if summary.objective == Objective::Speed {
        writeln!(
            text,
            "\nSavings are estimates from the machine code, for one call of each function and {TRIPS} trips of each loop."
        )?;
    }
    Ok(text)
}

fn verdict(summary: &Summary) -> String {
    let measure = match summary.objective {
        Objective::Size => "code size",
        _ => "estimated run time",
    };
    let share = percent(summary.saving().abs());
    match summary.verdict() {
        Verdict::Gain => format!("link it. The stage saves about {share} of the {measure}."),
        Verdict::Loss => format!("do not link it. The stage adds about {share} to the {measure}."),
        Verdict::Same => format!("nothing to gain. The {measure} stays about the same."),
        Verdict::Unclear if summary.rests_on_depth() => format!(
            "measure it. The saving is about {} if the deepest loops are the hot ones, and {} if all code is as hot. \
             Name the hot functions with --function.",
            percent(summary.saving()),
            percent(summary.saving_by_size())
        ),
        Verdict::Unclear if summary.count(Prospect::Gain) > 0 => {
            "measure it. The whole gains little, so it pays only if the functions that gain are hot.".to_owned()
        }
        Verdict::Unclear => "measure it. Whether it gains or loses depends on which way branches go.".to_owned(),
    }
}

fn totals(text: &mut String, summary: &Summary) -> fmt::Result {
    let [gain, unclear, loss] =
        [Prospect::Gain, Prospect::Unclear, Prospect::Loss].map(|kind| summary.count(kind));
    let (changed, all) = (summary.changed(), summary.functions.len());
    writeln!(
        text,
        "\nFunctions changed: {changed} of {all} (gain: {gain}, unclear: {unclear}, loss: {loss})"
    )?;
    let (times, by_run) = (summary.times(), summary.added_by_run());
    write!(
        text,
        "Compile time:      {} on {:.1?}",
        signed(times.added()),
        times.stock
    )?;
    match by_run[..] {
        [least, .., most] => {
            let (runs, least, most) = (by_run.len(), signed(least), signed(most));
            writeln!(
                text,
                ", at the fastest of {runs} runs; single runs gave {least} to {most}"
            )?;
        }
        _ => writeln!(text, ", in one run")?,
    }
    let (stock_bytes, bytes) = summary.bytes();
    writeln!(
        text,
        "Code size:         {} on {stock_bytes} bytes",
        growth(stock_bytes, bytes)
    )?;
    for (setting, count) in summary.inferred() {
        writeln!(
            text,
            "Inferred:          {setting}, for {}",
            counted(count, "function")
        )?;
    }
    Ok(())
}

fn table(text: &mut String, summary: &Summary, top: usize) -> fmt::Result {
    let mut rows = vec![HEADER.map(str::to_owned)];
    rows.extend(
        summary
            .functions
            .iter()
            .take(top)
            .map(|function| row(summary, function)),
    );
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..HEADER.len()).filter_map(width).collect();
    writeln!(text)?;
    for [cells @ .., function] in &rows {
        for (cell, width) in cells.iter().zip(&widths) {
            write!(text, "{cell:>width$}  ")?;
        }
        writeln!(text, "{function}")?;
    }
    if summary.functions.len() > top {
        writeln!(
            text,
            "and {} more; see --top",
            summary.functions.len() - top
        )?;
    }
    Ok(())
}

fn row(summary: &Summary, function: &Measured) -> [String; HEADER.len()] {
    let (outlook, stop) = (&function.outlook, &function.report.stop);
    let mut title = function.title();
    if !matches!(stop, Stop::Finished | Stop::Off) {
        title += &format!("; {stop}");
    }
    [
        outlook.prospect.name().to_owned(),
        percent(outlook.saving),
        percent(outlook.leanest_saving),
        percent(summary.share(outlook.cost)),
        signed(function.fastest().added()),
        function.stock_bytes.to_string(),
        growth(function.stock_bytes, function.bytes),
        title,
    ]
}

fn signed(share: f64) -> String {
    format!("{:+}%", (share * 100.0).round() as i64)
}

fn growth(before: usize, after: usize) -> String {
    format!(
        "{:+.1}%",
        (after as f64 / before.max(1) as f64 - 1.0) * 100.0
    )
}
