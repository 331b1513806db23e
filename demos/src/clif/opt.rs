//! `lospre opt`: CLIF in, optimised CLIF out.

use crate::input;
use anyhow::{Result, anyhow};
use cranelift_codegen::settings::{self, Configurable};
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A CLIF file, or `-` for standard input.
    file: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let source = input::read(&arguments.file)?;
    let functions = cranelift_reader::parse_functions(&source.text)
        .map_err(|error| anyhow!("{}:{error}", source.name))?;
    let mut flags = settings::builder();
    flags.set("opt_level", "speed")?;
    let host = cranelift_native::builder().map_err(|reason| anyhow!(reason))?;
    let mut stage = lospre::Stage::new(host.finish(settings::Flags::new(flags))?)?;
    for function in functions {
        let mut ctx = cranelift_codegen::Context::for_function(function);
        stage.optimize(&mut ctx, &lospre::Options::default())?;
        writeln!(io::stdout(), "{}", ctx.func)?;
    }
    Ok(())
}
