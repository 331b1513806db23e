//! Wasmtime with the lospre stage in its compiler.

mod bench;
mod corpus;
mod engine;
mod flags;
mod hook;
mod program;
mod spec;
mod wasi;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Wasmtime with the lospre stage in its compiler
#[derive(Parser)]
#[command(bin_name = "demos/wasmtime/run", arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Cli {
    #[command(subcommand)]
    task: Option<Task>,
    #[command(flatten)]
    program: program::Arguments,
}

#[derive(Subcommand)]
enum Task {
    /// Run the WebAssembly specification tests with the stage and its checker on
    Spec(spec::Arguments),
    /// Compare the stage with stock Wasmtime on real programs
    Bench(bench::Arguments),
    #[command(hide = true)]
    Counted(bench::callgrind::Arguments),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match cli.task {
        Some(Task::Spec(arguments)) => spec::main(&arguments),
        Some(Task::Bench(arguments)) => bench::main(&arguments),
        Some(Task::Counted(arguments)) => bench::callgrind::main(&arguments),
        None => program::main(&cli.program),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
