//! The `lospre` command: a demo JIT and CLIF tools.

mod clif;
mod clock;
mod demo;
#[cfg(test)]
mod fuzz;
mod input;
mod jit;
mod lang;
mod output;
mod profiles;
mod run;

use clap::Parser;
use std::process::ExitCode;

/// Lifetime-optimal speculative partial redundancy elimination for Cranelift.
#[derive(Parser)]
#[command(name = "lospre", version)]
enum Command {
    /// Time the built-in programs, or your own, with stock Cranelift and with the stage.
    Demo(demo::Arguments),
    /// Compile and run a program in the demo language.
    Run(run::Arguments),
    /// Optimise CLIF and print it, ready to be lowered as it is.
    Opt(clif::opt::Arguments),
    /// Say whether the stage would pay for the functions in CLIF dumps or logs.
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
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain("error", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
