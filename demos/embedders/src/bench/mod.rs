//! Measures a JIT's own benchmarks.

mod callgrind;
mod process;
mod timing;

pub use callgrind::ensure_valgrind;

use crate::jit::Jit;
use crate::tally::Tally;
use crate::{Arguments, cargo};
use anyhow::{Context, Result, ensure};
use probe::Mode;
use process::Process;
use std::path::{Path, PathBuf};
use std::process::Command;
use timing::Timing;

const STOCK: Mode = Mode {
    stage: false,
    checked: false,
};
const STAGE: Mode = Mode {
    stage: true,
    checked: false,
};
const CHECKED: Mode = Mode {
    stage: true,
    checked: true,
};

/// A figure without the stage and with it.
#[derive(Clone, Copy)]
pub struct Pair {
    pub off: f64,
    pub on: f64,
}

impl Pair {
    pub fn ratio(self) -> f64 {
        self.on / self.off
    }
}

pub struct Measurement {
    pub name: String,
    /// What the stage did, with the checker on.
    pub tally: Tally,
    pub timing: Timing,
    /// For one iteration.
    pub instructions: Option<Pair>,
}

struct Benchmark {
    name: String,
    executable: PathBuf,
    folder: PathBuf,
}

pub fn measure_all(jit: &Jit, arguments: &Arguments) -> Result<Vec<Measurement>> {
    let mut benchmarks = Vec::new();
    for executable in cargo::build_benchmarks(jit)? {
        benchmarks.extend(list(jit, &executable)?);
    }
    let only = arguments.only.as_deref().unwrap_or_default();
    benchmarks.retain(|benchmark| benchmark.name.contains(only));
    let measure = |benchmark: &Benchmark| {
        eprintln!("Measuring {} {}", jit.name, benchmark.name);
        measure(benchmark, arguments).with_context(|| benchmark.name.clone())
    };
    benchmarks.iter().map(measure).collect()
}

fn list(jit: &Jit, executable: &Path) -> Result<Vec<Benchmark>> {
    let mut command = Command::new(executable);
    // libtest, criterion and divan share this format, but divan keeps it for cargo-nextest.
    command
        .args(["--list", "--format", "terse"])
        .env("NEXTEST", "1");
    let output = command.current_dir(jit.folder()).output()?;
    let benchmarks: Vec<_> = String::from_utf8(output.stdout)?
        .lines()
        .filter_map(|line| {
            line.strip_suffix(": benchmark")
                .or(line.strip_suffix(": test"))
        })
        .filter(|name| (jit.is_benchmark)(name))
        .map(|name| Benchmark {
            name: name.to_owned(),
            executable: executable.to_owned(),
            folder: jit.folder(),
        })
        .collect();
    ensure!(
        output.status.success() && !benchmarks.is_empty(),
        "{} does not list its benchmarks:\n{}",
        executable.display(),
        String::from_utf8_lossy(&output.stderr),
    );
    Ok(benchmarks)
}

fn measure(benchmark: &Benchmark, arguments: &Arguments) -> Result<Measurement> {
    let tally = Process::start(benchmark, CHECKED)?.finish()?;
    let timing = timing::measure(benchmark, arguments.starts.get())?;
    let count = || callgrind::count(benchmark, timing.iterations);
    Ok(Measurement {
        name: benchmark.name.clone(),
        tally,
        instructions: (!arguments.no_instructions).then(count).transpose()?,
        timing,
    })
}
