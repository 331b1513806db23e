//! `lospre stats`: what the stage would do for a JIT's functions, and what it would cost.

use super::flags::Flags;
use super::ranking::{Measured, Ranking};
use super::subject::{self, Subject};
use super::workers::{self, Worker};
use crate::{input, output};
use anyhow::{Context, Result, ensure};
use lospre::Options;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

#[derive(clap::Args)]
pub struct Arguments {
    /// CLIF files or demo programs, folders to search for .clif files, or `-` for standard input.
    #[arg(default_value = "-")]
    paths: Vec<PathBuf>,

    /// Print every function, as JSON.
    #[arg(long)]
    json: bool,

    /// How many functions the table shows.
    #[arg(long, value_name = "N", default_value_t = 20, conflicts_with = "json")]
    top: usize,

    /// Where to write. A failed run leaves an existing file as it was.
    #[arg(long, short, value_name = "FILE", default_value = "-")]
    output: PathBuf,

    #[command(flatten)]
    flags: Flags,
}

/// One bad dump among thousands does not hide the others: they are ranked, and the run fails.
pub fn run(arguments: &Arguments) -> Result<()> {
    let flags = &arguments.flags;
    let options = flags.options();
    let mut errors = Vec::new();
    let files = successes(arguments.paths.iter().map(|path| files(path)), &mut errors);
    let sources = successes(files.concat().iter().map(|f| input::read(f)), &mut errors);
    let split = |source| subject::all(source, flags.target.as_ref());
    let subjects = successes(sources.iter().map(split), &mut errors);
    let subjects: Vec<_> = subjects.into_iter().flatten().collect();
    let results = workers::map(&subjects, flags.threads(), |worker, subject| {
        measure(worker, subject, &options)
    })?;
    let ranking = Ranking::new(successes(results, &mut errors), flags.saving_unit());

    let to_file = arguments.output != Path::new("-");
    let mut written = Ok(());
    if errors.is_empty() || !(to_file || ranking.is_empty()) {
        let text = match arguments.json {
            true => format!("{:#}\n", ranking.json(&errors)),
            false => ranking.table(arguments.top)?,
        };
        written = output::write(&arguments.output, &text);
    }
    let Some(last) = errors.pop() else {
        return written;
    };
    for error in errors {
        // A closed standard error must not turn this failure into a quiet exit.
        let _ = writeln!(io::stderr(), "error: {error:#}");
    }
    Err(last)
}

fn successes<T>(
    results: impl IntoIterator<Item = Result<T>>,
    errors: &mut Vec<anyhow::Error>,
) -> Vec<T> {
    let keep = |result: Result<T>| result.map_err(|error| errors.push(error)).ok();
    results.into_iter().filter_map(keep).collect()
}

/// `path` itself, or the CLIF files below it. Links to folders are not followed: they may loop.
fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    let mut folders = vec![path.to_owned()];
    while let Some(folder) = folders.pop() {
        let failure = || format!("cannot read {}", folder.display());
        for entry in folder.read_dir().with_context(failure)? {
            let entry = entry.with_context(failure)?;
            let extension = entry.path().extension().map(|e| e.to_ascii_lowercase());
            if entry.file_type().with_context(failure)?.is_dir() {
                folders.push(entry.path());
            } else if extension.is_some_and(|extension| extension == "clif") {
                files.push(entry.path());
            }
        }
    }
    ensure!(!files.is_empty(), "{} holds no .clif file", path.display());
    files.sort();
    Ok(files)
}

fn measure(worker: &mut Worker, subject: &Subject, options: &Options) -> Result<Measured> {
    let loaded = subject.load()?;
    let isa = subject.isa();
    let compare = || -> Result<Measured> {
        let copy = loaded.func.clone();
        let start = Instant::now();
        let stock = workers::compile_stock(copy, isa)?;
        let stock_time = start.elapsed();
        let (mut ctx, report) = worker.optimize(loaded.func, isa, options)?;
        let stock_bytes = stock.code_buffer().len();
        Ok(Measured {
            name: loaded.name,
            file: subject.file().to_owned(),
            line: subject.line(),
            bytes: match report.changed() {
                true => worker.lower(&mut ctx, isa)?.code_buffer().len(),
                false => stock_bytes,
            },
            stock_bytes,
            stock_time,
            report,
        })
    };
    compare().with_context(|| subject.place())
}
