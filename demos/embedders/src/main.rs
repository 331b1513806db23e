//! Tests and times JITs from crates.io, with the lospre stage and without.

mod bench;
mod cargo;
mod jit;
mod suite;
mod table;
mod tally;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use jit::{JITS, Jit};
use std::num::NonZeroUsize;
use table::Row;

/// Links the lospre stage into JITs from crates.io, runs their own tests and benchmarks with it
/// and without, and prints Markdown tables.
#[derive(Parser)]
#[command(name = "run", bin_name = "demos/embedders/run")]
struct Arguments {
    /// What to do, and to which JITs; both steps and all JITs unless given
    #[arg(value_name = "STEP|JIT", value_parser = words())]
    words: Vec<String>,
    /// Picks benchmarks by name
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    /// How often each benchmark is started, compiled and timed
    #[arg(long, value_name = "N", default_value = "9")]
    starts: NonZeroUsize,
    /// Does not count instructions, and so needs no valgrind
    #[arg(long)]
    no_instructions: bool,
}

const STEPS: [&str; 2] = ["test", "bench"];

fn words() -> PossibleValuesParser {
    PossibleValuesParser::new(STEPS.into_iter().chain(JITS.iter().map(|jit| jit.name)))
}

impl Arguments {
    /// Whether `word` was given, or else nothing of its kind.
    fn asks_for(&self, word: &str) -> bool {
        let is_step = |word: &str| STEPS.contains(&word);
        let of_its_kind = |given: &&String| is_step(given) == is_step(word);
        let given: Vec<_> = self.words.iter().filter(of_its_kind).collect();
        given.is_empty() || given.iter().any(|given| *given == word)
    }
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.asks_for("bench") && !arguments.no_instructions {
        bench::ensure_valgrind()?;
    }
    let jits = JITS.iter().filter(|jit| arguments.asks_for(jit.name));
    let rows = jits
        .map(|jit| examine(jit, &arguments).context(jit.name))
        .collect::<Result<Vec<_>>>()?;
    if let Some(text) = arguments
        .only
        .as_ref()
        .filter(|_| arguments.asks_for("bench"))
    {
        let found = rows.iter().any(|row| !row.benchmarks.is_empty());
        ensure!(found, "no benchmark's name contains `{text}`");
    }
    print!("{}", table::render(&rows));

    let faults: Vec<_> = rows.iter().flat_map(Row::faults).collect();
    if !faults.is_empty() {
        bail!("the stage is at fault:\n{}", faults.join("\n"));
    }
    Ok(())
}

fn examine(jit: &'static Jit, arguments: &Arguments) -> Result<Row> {
    let mut row = Row {
        jit,
        versions: cargo::versions(jit)?,
        lines_changed: jit.lines_changed()?,
        tests: None,
        benchmarks: Vec::new(),
    };
    if arguments.asks_for("test") {
        row.tests = Some(suite::compare(jit)?);
    }
    if arguments.asks_for("bench") {
        row.benchmarks = bench::measure_all(jit, arguments)?;
    }
    Ok(row)
}
