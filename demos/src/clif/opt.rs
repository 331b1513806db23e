//! `lospre opt`: CLIF in, optimised CLIF out.

use super::flags::Flags;
use super::guard::guarded;
use super::print;
use super::read::{self, Subject};
use super::worker::Worker;
use super::workers;
use crate::lang::FrontEnd;
use crate::output;
use anyhow::{Context, Result, bail, ensure};
use lospre::Options;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A CLIF file or a log, or `-` for standard input.
    #[arg(default_value = "-")]
    file: PathBuf,

    /// Where to write. If no function succeeds, an existing file stays as it was.
    #[arg(long, short, value_name = "FILE", default_value = "-")]
    output: PathBuf,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let flags = &arguments.flags;
    let options = flags.options();
    output::check(&arguments.output, [&arguments.file])?;
    let source = read::source(&arguments.file)?;
    let subjects = Subject::all(&source, &flags.setup(FrontEnd::default()));
    ensure!(
        !source.name.ends_with(".toy") && !subjects.iter().flatten().any(Subject::is_demo),
        "{}: `opt` takes CLIF; for a demo program, use `lospre run --clif after`",
        source.name
    );
    let results = workers::map(
        &subjects,
        flags.threads(),
        |worker, subject| match subject {
            Ok(subject) => optimize(worker, subject, &options),
            Err(error) => bail!("{error:#}"),
        },
    )?;
    // A comment marks the place of each function that is missing.
    let text = |result: &Result<String>| match result {
        Ok(function) => function.clone(),
        Err(error) => format!("; error: {}\n", format!("{error:#}").replace('\n', "\n;")),
    };
    let mut written = Ok(());
    if results.iter().any(Result::is_ok) {
        written = output::write(
            &arguments.output,
            &Vec::from_iter(results.iter().map(text)).join("\n"),
        );
    }
    output::conclude(
        results.into_iter().filter_map(Result::err).collect(),
        written,
    )
}

fn optimize(worker: &mut Worker, subject: &Subject, options: &Options) -> Result<String> {
    let loaded = subject.load()?;
    if let Some(word) = loaded.imitated {
        bail!(
            "{}: {} has `{word}`, from Cranelift 0.138, and `opt` writes the CLIF of 0.135, which \
             lacks it; `stats` and `explain` take it",
            subject.place(),
            loaded.name
        );
    }
    let optimized = worker.optimize(loaded.func, &loaded.isa, options);
    optimized
        .and_then(|(ctx, _)| guarded(|| Ok(print::function(&ctx.func)?)))
        .with_context(|| subject.place())
}
