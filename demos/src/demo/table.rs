//! Prints the demo's results.

use super::measure::{Comparison, Row};
use super::programs::Kind;
use crate::lang::FrontEnd;
use std::io::{Result, Write};

const MILLISECONDS: f64 = 1e3;

pub fn heading(out: &mut impl Write) -> Result<()> {
    if cfg!(debug_assertions) {
        writeln!(
            out,
            "This is a debug build: its compile times mean little. Use --release.\n"
        )?;
    }
    writeln!(
        out,
        "                  run time, ms        speed-up       compile time, ms"
    )?;
    writeln!(
        out,
        "program           stock  lospre   lospre  profiled     stock  lospre"
    )
}

pub fn row(out: &mut impl Write, row: &Row) -> Result<()> {
    writeln!(
        out,
        "{:<15}{:>8.2}{:>8.2}{:>8.2}x{:>9.2}x{:>10.2}{:>8.2}{}",
        row.name,
        row.annotated.stock_time * MILLISECONDS,
        row.annotated.stage_time * MILLISECONDS,
        row.annotated.speed_up,
        row.profiled_speed_up,
        row.annotated.stock_compile_time * MILLISECONDS,
        row.annotated.stage_compile_time * MILLISECONDS,
        match row.kind {
            Kind::Typical | Kind::Given => "",
            Kind::Biased => "  biased branches",
            Kind::NothingToGain => "  nothing to gain",
        }
    )
}

pub fn summary(out: &mut impl Write, rows: &[Row]) -> Result<()> {
    let rows: Vec<_> = rows.iter().collect();
    writeln!(
        out,
        "\n{:<31}{:>8.2}x{:>9.2}x{:>17.2}x",
        "geometric mean",
        geometric_mean(&rows, |row| row.annotated.speed_up),
        geometric_mean(&rows, |row| row.profiled_speed_up),
        geometric_mean(&rows, |row| compile_ratio(&row.annotated)),
    )?;
    worst(out, "worst row", &rows, |row| row.annotated.speed_up)?;
    worst(out, "worst profiled row", &rows, |row| {
        row.profiled_speed_up
    })?;
    let biased = (rows.iter()).filter(|row| matches!(row.kind, Kind::Biased | Kind::Given));
    profiles(out, &biased.copied().collect::<Vec<_>>())?;
    writeln!(out)?;
    front_ends(out, &rows)?;
    writeln!(
        out,
        "\nAll results agree. Stock is Cranelift at opt_level=speed."
    )
}

fn worst(out: &mut impl Write, label: &str, rows: &[&Row], ratio: fn(&Row) -> f64) -> Result<()> {
    match rows.iter().min_by(|a, b| ratio(a).total_cmp(&ratio(b))) {
        Some(row) => writeln!(out, "{label}: {}, {:.2}x", row.name, ratio(row)),
        None => Ok(()),
    }
}

fn profiles(out: &mut impl Write, rows: &[&Row]) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "\nprogram           profile against static    counters' overhead"
    )?;
    let mut line = |name: &str, rows: &[&Row]| {
        let gain = geometric_mean(rows, |row| row.profile_gain);
        let overhead = (geometric_mean(rows, |row| row.counting_cost) - 1.0) * 100.0;
        let overhead = overhead.round() as i64;
        writeln!(out, "{name:<15}{gain:>24.2}x{overhead:>+21}%")
    };
    rows.iter().try_for_each(|row| line(&row.name, &[row]))?;
    line("geometric mean", rows)
}

type Column = (FrontEnd, fn(&Row) -> &Comparison);

const FRONT_ENDS: [Column; 3] = [
    (FrontEnd::Annotated, |row| &row.annotated),
    (FrontEnd::Ordinary, |row| &row.ordinary),
    (FrontEnd::StackSlots, |row| &row.stack_slots),
];

fn front_ends(out: &mut impl Write, rows: &[&Row]) -> Result<()> {
    let mut line = |label: &str, cell: &dyn Fn(Column) -> String, last: &str| {
        let [first, second, third] = FRONT_ENDS.map(cell);
        let line = format!("{label:<15}{first:>21}{second:>21}{third:>21}{last:>16}");
        writeln!(out, "{}", line.trim_end())
    };
    line(
        "front end",
        &|(front_end, _)| front_end.to_string(),
        "staged time,",
    )?;
    line(
        "program",
        &|_| "stock, ms  speed-up".to_owned(),
        "slots/ordinary",
    )?;
    for row in rows {
        let cell = |(_, of): Column| {
            let (time, speed_up) = (of(row).stock_time * MILLISECONDS, of(row).speed_up);
            format!("{time:.2}{speed_up:>9.2}x")
        };
        line(&row.name, &cell, &format!("{:.2}x", row.stack_slots_cost))?;
    }
    let mean = |ratio: &dyn Fn(&Row) -> f64| format!("{:.2}x", geometric_mean(rows, ratio));
    let speed_up = |(_, of): Column| mean(&|row| of(row).speed_up);
    line(
        "geometric mean",
        &speed_up,
        &mean(&|row| row.stack_slots_cost),
    )?;
    line(
        "compile time",
        &|(_, of)| mean(&|row| compile_ratio(of(row))),
        "",
    )
}

fn compile_ratio(comparison: &Comparison) -> f64 {
    comparison.stage_compile_time / comparison.stock_compile_time
}

fn geometric_mean(rows: &[&Row], ratio: impl Fn(&Row) -> f64) -> f64 {
    (rows.iter().map(|row| ratio(row).ln()).sum::<f64>() / rows.len() as f64).exp()
}
