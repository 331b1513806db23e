//! `lospre demo`: stock Cranelift against the stage, on the built-in programs.

mod measure;
mod programs;
mod table;

use crate::clif::StageFlags;
use crate::jit::Machine;
use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;

use std::io;
use std::time::Duration;

pub use programs::SAMPLES;

#[derive(clap::Args)]
pub struct Arguments {
    /// The programs to run [default: all].
    #[arg(value_name = "PROGRAM", value_parser = PossibleValuesParser::new(SAMPLES.iter().map(|sample| sample.name)))]
    programs: Vec<String>,

    /// How long to time each program. The other two front ends take half as long each.
    #[arg(long, value_name = "DURATION", default_value = "700ms", value_parser = humantime::parse_duration)]
    time: Duration,

    /// How many copies of each program's code to time, at different addresses.
    #[arg(long, value_name = "N", default_value = "32", value_parser = clap::value_parser!(u8).range(1..))]
    copies: u8,

    #[command(flatten)]
    stage: StageFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let plan = measure::Plan {
        options: arguments.stage.options(),
        copies: arguments.copies.into(),
        time: arguments.time,
    };
    let names = &arguments.programs;
    let wanted = |name: &str| names.is_empty() || names.iter().any(|wanted| wanted == name);
    Machine::with(|machine| {
        let out = &mut io::stdout();
        table::heading(out)?;
        let mut rows = Vec::new();
        for sample in SAMPLES.iter().filter(|sample| wanted(sample.name)) {
            let row = measure::measure(machine, sample, &plan).context(sample.name)?;
            table::row(out, &row)?;
            rows.push(row);
        }
        Ok(table::summary(out, &rows)?)
    })
}
