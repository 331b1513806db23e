//! Compile time, code size and the paper's experiments, on a folder of CLIF dumps.

#[path = "../common/mod.rs"]
mod common;
mod compiler;
mod experiments;
mod plot;
mod program;
mod size;
mod solvers;
mod threads;
mod time;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use lospre::Options;
use std::num::NonZeroUsize;
use std::path::PathBuf;

/// Reads the folder that LOSPRE_CORPUS names; or else the one that `demos/wasmtime/run` dumps
/// into; or else tests/cases.
#[derive(Parser)]
struct Arguments {
    /// Use only the files whose name contains one of these.
    filters: Vec<String>,
    /// The tables to print.
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "time,size,budget,removed,widths,solvers,techniques,threads"
    )]
    tables: Vec<Section>,
    /// How often each timing is taken.
    #[arg(long, default_value = "3")]
    rounds: NonZeroUsize,
    /// Use only every Nth function, for a quick look.
    #[arg(long, value_name = "N", default_value = "1")]
    every: NonZeroUsize,
    /// With `time`: where to draw time against size, as SVG.
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    cargo: common::Cargo,
}

#[derive(Clone, Copy, ValueEnum)]
enum Section {
    /// Compile time by route, and the stage's by phase.
    Time,
    /// Code size under both objectives, and how often `Options::off()` gives stock's bytes.
    Size,
    /// The saving that each work limit keeps.
    Budget,
    /// Computations removed with and without the e-graph, and what safety costs.
    Removed,
    /// The widths of the tree-decompositions.
    Widths,
    /// The tree solver against the minimum cut.
    Solvers,
    /// What each technique adds to the estimated saving.
    Techniques,
    /// Two threads against one.
    Threads,
    /// One pass of the stage and nothing else, for a profiler.
    Once,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.cargo.is_testing() {
        return Ok(());
    }
    let corpus = program::load(&arguments.filters, arguments.every.get())?;
    if corpus.is_empty() {
        return Ok(());
    }
    let rounds = arguments.rounds.get();
    for section in &arguments.tables {
        match section {
            Section::Time => {
                let samples = time::measure(&corpus, rounds)?;
                time::by_route(&corpus, &samples).print();
                time::by_phase(&samples).print();
                if let Some(path) = &arguments.plot {
                    std::fs::write(path, plot::svg(&samples.concat())?)?;
                }
            }
            Section::Size => size::table(&corpus)?.print(),
            Section::Budget => experiments::budgets(&corpus)?.print(),
            Section::Removed => experiments::removed(&corpus)?.print(),
            Section::Widths => solvers::widths(&corpus)?.print(),
            Section::Solvers => solvers::race(&corpus, rounds)?.print(),
            Section::Techniques => experiments::techniques(&corpus)?.print(),
            Section::Threads => threads::table(&corpus, rounds)?.print(),
            Section::Once => experiments::against(&corpus, &Options::default(), &[])?.print(),
        }
    }
    Ok(())
}

fn percent(part: f64, whole: f64) -> String {
    if whole == 0.0 {
        return "n/a".to_owned();
    }
    format!("{:.2}%", 100.0 * part / whole)
}

fn ratio(part: f64, whole: f64) -> String {
    format!("{:.3}×", part / whole)
}

fn milliseconds(seconds: f64) -> String {
    format!("{:.2} ms", seconds * 1e3)
}
