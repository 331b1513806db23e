//! The `lospre` command: a demo JIT and CLIF tools.

mod clif;
mod clock;
mod demo;
mod input;
mod jit;
mod lang;
mod output;
mod run;

use clap::Parser;
use std::io::{self, Write};
use std::process::ExitCode;

/// Lifetime-optimal speculative partial redundancy elimination for Cranelift.
#[derive(Parser)]
#[command(name = "lospre", version)]
enum Command {
    /// Time the built-in programs with stock Cranelift and with the stage.
    Demo(demo::Arguments),
    /// Compile and run a program in the demo language.
    Run(run::Arguments),
    /// Optimise CLIF and print it, ready to be lowered as it is.
    Opt(clif::opt::Arguments),
    /// Rank the functions of CLIF dumps by estimated saving, with compile cost and code size.
    Stats(clif::stats::Arguments),
    /// Say what moved, what did not and why; optionally as an HTML page.
    Explain(clif::explain::Arguments),
}

fn main() -> ExitCode {
    env_logger::init();
    let outcome = match Command::parse() {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Run(arguments) => run::run(&arguments),
        Command::Opt(arguments) => clif::opt::run(&arguments),
        Command::Stats(arguments) => clif::stats::run(&arguments),
        Command::Explain(arguments) => clif::explain::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed too, the exit code is all that is left to say it.
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Commands print with `writeln!(..)?`, never `println!`, so that a closed pipe ends up here.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
