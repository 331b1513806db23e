//! `run bench`: the stage against stock Wasmtime on real programs.

pub mod callgrind;
mod compare;
mod pair;
mod registry;
mod sightglass;
mod table;
mod workload;

use crate::engine::{self, Artifact, Memory};
use crate::flags::StageFlags;
use crate::hook::Mode;
use clap::Args;
use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use wasmtime::error::Context;
use wasmtime::{Engine, Result, ensure};
use workload::Workload;

#[derive(Args)]
pub struct Arguments {
    /// Modules in Sightglass's convention, or folders of them, in place of the default programs
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Run the default programs as well as those in PATH
    #[arg(long)]
    defaults: bool,
    /// Only the programs whose name contains one of these
    #[arg(long, value_name = "TEXT", value_delimiter = ',')]
    only: Vec<String>,
    /// The memory settings to compare in
    #[arg(long, value_delimiter = ',', default_value = "guard,movable")]
    memory: Vec<Memory>,
    /// Timed runs of each compiled copy
    #[arg(long, value_name = "N", default_value = "9")]
    runs: NonZeroUsize,
    /// Also count executed instructions, with valgrind's callgrind
    #[arg(long)]
    instructions: bool,
    #[command(flatten)]
    stage: StageFlags,
    /// Run the checker, and fail a program if it objects
    #[arg(long)]
    check: bool,
    /// Keep the machine code, as ELF files, and callgrind's profiles in this folder
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Measure nothing, and write each program's CLIF to DIR/PROGRAM.MEMORY.clif
    #[arg(long, value_name = "DIR")]
    dump: Option<PathBuf>,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let workloads = arguments.workloads()?;
    for dir in [&arguments.dump, &arguments.keep].into_iter().flatten() {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    }
    if arguments.instructions {
        callgrind::ensure_installed()?;
    }
    let mut failures = 0;
    for &memory in &arguments.memory {
        let mut rows = Vec::new();
        for workload in &workloads {
            eprintln!("{} ({memory})", workload.name);
            let result = match &arguments.dump {
                Some(dir) => dump(workload, memory, dir),
                None => compare::measure(workload, memory, arguments).map(|row| rows.push(row)),
            };
            if let Err(error) = result {
                println!("FAILED: {} ({memory}): {error:#}\n", workload.name);
                failures += 1;
            }
        }
        if !rows.is_empty() {
            println!("### Memory: {memory}\n\n{}", table::render(&rows));
        }
    }
    Ok(u8::from(failures > 0).into())
}

impl Arguments {
    fn workloads(&self) -> Result<Vec<Workload>> {
        let wanted =
            |name: &str| self.only.is_empty() || self.only.iter().any(|text| name.contains(text));
        let mut given = Vec::new();
        for path in &self.paths {
            given.extend(sightglass::find(path)?);
        }
        let mut workloads = Vec::new();
        if self.defaults || self.paths.is_empty() {
            for program in registry::PROGRAMS.iter().filter(|p| wanted(p.name)) {
                workloads.push(program.workload()?);
            }
        }
        workloads.extend(given.into_iter().filter(|found| wanted(&found.name)));
        ensure!(!workloads.is_empty(), "no program's name matches `--only`");
        for (index, workload) in workloads.iter().enumerate() {
            let name = &workload.name;
            ensure!(
                workloads[..index].iter().all(|other| other.name != *name),
                "two programs are called {name}"
            );
        }
        Ok(workloads)
    }
}

fn dump(workload: &Workload, memory: Memory, dir: &Path) -> Result<()> {
    let engine = Engine::new(&memory.config())?;
    let wasm = engine::read_wasm(&workload.module)?;
    let (artifact, tally) = Mode::Record.apply(|| Artifact::compile(&engine, &wasm));
    artifact?;
    let path = dir.join(format!("{}.{memory}.clif", workload.name));
    fs::write(&path, tally.clif).with_context(|| format!("cannot write {}", path.display()))
}
