//! `lospre opt`: CLIF in, optimised CLIF out.

use super::flags::Flags;
use super::guard::guarded;
use super::{print, split, workers};
use crate::{input, output};
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A CLIF file, or `-` for standard input.
    #[arg(default_value = "-")]
    file: PathBuf,

    /// Where to write. A failed run leaves an existing file as it was.
    #[arg(long, short, value_name = "FILE", default_value = "-")]
    output: PathBuf,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let flags = &arguments.flags;
    let options = flags.options();
    let source = input::read(&arguments.file)?;
    ensure!(
        !source.name.ends_with(".toy"),
        "{}: `opt` takes CLIF; for a demo program, use `lospre run --clif after`",
        source.name
    );
    let units = split::units(&source, flags.target.as_ref())?;
    let functions = workers::map(&units, flags.threads(), |worker, unit| {
        let (func, _) = unit.load()?;
        let optimized = worker.optimize(func, &unit.machine.isa, &options);
        optimized
            .and_then(|(ctx, _)| guarded(|| Ok(print::function(&ctx.func)?)))
            .with_context(|| unit.place())
    })?;
    let functions = functions.into_iter().collect::<Result<Vec<_>>>()?;
    output::write(&arguments.output, &functions.join("\n"))
}
