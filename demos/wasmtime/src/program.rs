//! `run FILE.wasm`: one WASI program.

use crate::engine::{self, Artifact, Memory};
use crate::flags::StageFlags;
use crate::hook::Mode;
use crate::wasi::Command;
use clap::Args;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;
use wasmtime::error::Context;
use wasmtime::{Engine, Result, Trap, bail};
use wasmtime_wasi::{FsPerms, WasiCtxBuilder};

/// The status of a process that aborts, which Wasmtime's own command gives for a trap too.
const TRAPPED: u8 = 134;

#[derive(Args)]
pub struct Arguments {
    /// Switch the stage off, which gives stock Wasmtime
    #[arg(long, conflicts_with_all = ["check", "objective", "without", "chaos"])]
    off: bool,
    /// Run the checker, and stop if it objects
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    stage: StageFlags,
    /// How memory accesses are kept in bounds
    #[arg(long, default_value = "guard")]
    memory: Memory,
    /// A folder that the program may read and write (may be repeated)
    #[arg(long, value_name = "HOST[::GUEST]", default_value = ".")]
    dir: Vec<String>,
    /// An environment variable for the program (may be repeated)
    #[arg(long, value_name = "NAME=VALUE")]
    env: Vec<String>,
    /// Print compile time, code size and run time to standard error
    #[arg(long)]
    stats: bool,
    /// A WASI module or component, and its arguments
    #[arg(value_names = ["FILE.wasm", "ARGS"], num_args = 1.., required = true)]
    #[arg(trailing_var_arg = true)]
    command: Vec<String>,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let mut wasi = arguments.wasi()?;
    let engine = Engine::new(arguments.memory.config().parallel_compilation(true))?;
    let command = Command::link(&engine, &arguments.compile(&engine)?)?;
    match command.run(&mut wasi) {
        Ok(exit) => {
            if arguments.stats {
                eprintln!("ran in {:.1?}", exit.time);
            }
            Ok(u8::try_from(exit.status).map_or(ExitCode::FAILURE, ExitCode::from))
        }
        Err(error) if error.is::<Trap>() => {
            eprintln!("error: {error:?}");
            Ok(TRAPPED.into())
        }
        Err(error) => Err(error),
    }
}

impl Arguments {
    fn wasi(&self) -> Result<WasiCtxBuilder> {
        let mut wasi = WasiCtxBuilder::new();
        wasi.inherit_stdio().args(&self.command);
        for dir in &self.dir {
            let (host, guest) = dir.split_once("::").unwrap_or((dir, dir));
            wasi.preopened_dir(host, guest, FsPerms::ReadWrite)
                .with_context(|| format!("cannot open the folder {host}"))?;
        }
        for variable in &self.env {
            let Some((name, value)) = variable.split_once('=') else {
                bail!("`--env {variable}` must have the form NAME=VALUE");
            };
            wasi.env(name, value);
        }
        Ok(wasi)
    }

    fn compile(&self, engine: &Engine) -> Result<Artifact> {
        let path = &self.command[0];
        let wasm = engine::read_wasm(Path::new(path))?;
        let mode = if self.off {
            Mode::Stock
        } else {
            self.stage.mode(self.check)
        };
        let start = Instant::now();
        let (artifact, tally) = mode.apply_in_pool(|| Artifact::compile(engine, &wasm))?;
        let time = start.elapsed();
        tally.ensure_no_fault()?;
        let artifact = artifact.with_context(|| format!("cannot compile {path}"))?;
        if self.stats {
            eprintln!("compiled to {} bytes in {time:.1?}", artifact.code_size()?);
            eprintln!(
                "the stage changed {} of {} functions in {:.1?}",
                tally.changed, tally.compiled, tally.stage_time
            );
        }
        Ok(artifact)
    }
}
