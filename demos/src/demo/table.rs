//! Prints the demo's results.

use super::measure::Row;
use super::programs::Kind;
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
        row.sample.name,
        row.stock_time * MILLISECONDS,
        row.stage_time * MILLISECONDS,
        row.speed_up,
        row.profiled_speed_up,
        row.stock_compile_time * MILLISECONDS,
        row.stage_compile_time * MILLISECONDS,
        match row.sample.kind {
            Kind::Typical => "",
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
        geometric_mean(&rows, |row| row.speed_up),
        geometric_mean(&rows, |row| row.profiled_speed_up),
        geometric_mean(&rows, |row| row.stage_compile_time / row.stock_compile_time),
    )?;
    worst(out, "worst row", &rows, |row| row.speed_up)?;
    worst(out, "worst profiled row", &rows, |row| {
        row.profiled_speed_up
    })?;
    let biased = rows.iter().filter(|row| row.sample.kind == Kind::Biased);
    profiles(out, &biased.copied().collect::<Vec<_>>())?;
    writeln!(
        out,
        "\nAll results agree. Stock is Cranelift at opt_level=speed."
    )
}

fn worst(out: &mut impl Write, label: &str, rows: &[&Row], ratio: fn(&Row) -> f64) -> Result<()> {
    match rows.iter().min_by(|a, b| ratio(a).total_cmp(&ratio(b))) {
        Some(row) => writeln!(out, "{label}: {}, {:.2}x", row.sample.name, ratio(row)),
        None => Ok(()),
    }
}

fn profiles(out: &mut impl Write, rows: &[&Row]) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "\nbiased program    profile against static    counters' overhead"
    )?;
    let mut line = |name: &str, rows: &[&Row]| {
        let gain = geometric_mean(rows, |row| row.profile_gain);
        let overhead = (geometric_mean(rows, |row| row.counting_cost) - 1.0) * 100.0;
        let overhead = overhead.round() as i64;
        writeln!(out, "{name:<15}{gain:>24.2}x{overhead:>+21}%")
    };
    rows.iter()
        .try_for_each(|row| line(row.sample.name, &[row]))?;
    line("geometric mean", rows)
}

fn geometric_mean(rows: &[&Row], ratio: fn(&Row) -> f64) -> f64 {
    (rows.iter().map(|row| ratio(row).ln()).sum::<f64>() / rows.len() as f64).exp()
}
