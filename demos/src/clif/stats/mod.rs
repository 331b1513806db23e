//! `lospre stats`: what the stage would do for a JIT's functions, and what it would cost.

mod json;
mod measure;
mod regions;
mod text;
mod unlock;
mod verdict;

use super::flags::Flags;
use super::read::{self, Subject};
use super::selection::Selection;
use super::workers;
use crate::lang::FrontEnd;
use crate::output::{self, successes};
use anyhow::{Context, Result, ensure};
use measure::{Plan, measure};
use std::path::{Path, PathBuf};
use verdict::Summary;

#[derive(clap::Args)]
pub struct Arguments {
    /// CLIF files, logs or demo programs, folders to search for .clif files, or `-` for standard input.
    #[arg(default_value = "-")]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    selection: Selection,

    /// Print every function, as JSON.
    #[arg(long)]
    json: bool,

    /// How many functions the table shows.
    #[arg(long, value_name = "N", default_value_t = 20, conflicts_with = "json")]
    top: usize,

    /// How often to time each function's compile.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,

    /// How much the front end of a demo program tells Cranelift.
    #[arg(long, value_enum, value_name = "MODE", default_value_t)]
    front_end: FrontEnd,

    /// Where to write. If no function succeeds, an existing file stays as it was.
    #[arg(long, short, value_name = "FILE", default_value = "-")]
    output: PathBuf,

    #[command(flatten)]
    flags: Flags,
}

/// One bad dump among thousands does not hide the others: they are ranked, and the run fails.
pub fn run(arguments: &Arguments) -> Result<()> {
    let flags = &arguments.flags;
    let plan = Plan {
        options: flags.options(),
        objective: flags.objective(),
        runs: arguments.runs.into(),
    };
    let mut errors = Vec::new();
    let files = successes(arguments.paths.iter().map(|path| files(path)), &mut errors).concat();
    output::check(&arguments.output, &files)?;
    let sources = successes(files.iter().map(|file| read::source(file)), &mut errors);
    let setup = flags.setup(arguments.front_end);
    let mut subjects = successes(
        sources
            .iter()
            .flat_map(|source| Subject::all(source, &setup)),
        &mut errors,
    );
    errors.extend(arguments.selection.narrow(&mut subjects, &errors));
    let subjects = Vec::from_iter(&subjects);
    let results = workers::map(&subjects, flags.threads(), |worker, subject| {
        measure(worker, subject, subject.load()?, &plan)
    })?;
    let functions = successes(results, &mut errors);
    if functions.is_empty() {
        return output::conclude(errors, Ok(()));
    }
    let unlocks = unlock::find(&functions, &plan, flags.threads())?;
    let summary = Summary::new(functions, unlocks, plan.objective);
    let text = match arguments.json {
        true => format!("{:#}\n", json::json(&summary, flags.saving_unit(), &errors)),
        false => text::text(&summary, arguments.top, errors.len())?,
    };
    output::conclude(errors, output::write(&arguments.output, &text))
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
