//! `lospre demo`: stock Cranelift against the stage, on the built-in programs or the user's.

mod measure;
mod programs;
mod table;

use crate::clif::StageFlags;
use crate::input::{self, Source};
use crate::jit::Machine;
use anyhow::{Context, Result, ensure};
use measure::Entrant;
use programs::{Kind, Sample};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use programs::SAMPLES;

#[derive(clap::Args)]
pub struct Arguments {
    /// Built-in programs by name, or files in the demo language [default: all built-in ones].
    #[arg(value_name = "PROGRAM|FILE", value_parser = choice)]
    programs: Vec<Choice>,

    /// Numbers for the parameters of `main`.
    #[arg(value_name = "ARGS", last = true)]
    values: Vec<String>,

    /// How long to time each program. The other two front ends take as long again.
    #[arg(long, value_name = "DURATION", default_value = "700ms", value_parser = humantime::parse_duration)]
    time: Duration,

    /// How many copies of each program's code to time, at different addresses.
    #[arg(long, value_name = "N", default_value = "32", value_parser = clap::value_parser!(u8).range(1..))]
    copies: u8,

    #[command(flatten)]
    stage: StageFlags,
}

#[derive(Clone)]
enum Choice {
    BuiltIn(Sample),
    File(PathBuf),
}

fn choice(word: &str) -> Result<Choice, String> {
    if let Some(&sample) = SAMPLES.iter().find(|sample| sample.name == word) {
        return Ok(Choice::BuiltIn(sample));
    }
    if word == "-" || word.contains(['.', '/']) || Path::new(word).exists() {
        return Ok(Choice::File(word.into()));
    }
    let names = Vec::from_iter(SAMPLES.iter().map(|sample| sample.name)).join(", ");
    Err(format!(
        "there is no such file, and the built-in programs are {names}"
    ))
}

impl Choice {
    fn entrant(&self, values: &[String]) -> Result<Entrant> {
        let (name, kind, source) = match self {
            Self::BuiltIn(sample) => {
                let (name, text) = (format!("{}.toy", sample.name), sample.text.to_owned());
                (sample.name.to_owned(), sample.kind, Source { name, text })
            }
            Self::File(path) => {
                let source = input::read(path)?;
                ensure!(
                    !source.name.ends_with(".clif"),
                    "{}: `demo` takes a demo program; for CLIF, use `lospre stats`",
                    source.name
                );
                let stem = Path::new(&source.name).file_stem().unwrap_or_default();
                (stem.display().to_string(), Kind::Given, source)
            }
        };
        Ok(Entrant {
            name,
            kind,
            source,
            values: values.to_vec(),
        })
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let plan = measure::Plan {
        options: arguments.stage.options(),
        copies: arguments.copies.into(),
        time: arguments.time,
    };
    let mut choices = arguments.programs.clone();
    if choices.is_empty() {
        choices.extend(SAMPLES.iter().copied().map(Choice::BuiltIn));
    }
    let entrants = choices
        .iter()
        .map(|choice| choice.entrant(&arguments.values));
    let entrants = entrants.collect::<Result<Vec<_>>>()?;
    Machine::with(|machine| {
        let out = &mut io::stdout();
        let mut rows = Vec::new();
        for entrant in &entrants {
            let row = measure::measure(machine, entrant, &plan)
                .with_context(|| format!("cannot time {}", entrant.name))?;
            if rows.is_empty() {
                table::heading(out)?;
            }
            table::row(out, &row)?;
            rows.push(row);
        }
        Ok(table::summary(out, &rows)?)
    })
}
