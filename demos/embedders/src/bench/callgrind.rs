//! Counts executed instructions, by running a benchmark under valgrind.

use super::process::Process;
use super::{Benchmark, Pair, STAGE, STOCK};
use anyhow::{Context, Result};
use probe::{MARKERS, Mode};
use std::process::Command;
use std::{fs, thread};

/// The share of a timed turn that is counted, since valgrind is slow.
const SHARE: u32 = 8;

pub fn ensure_valgrind() -> Result<()> {
    let version = Command::new("valgrind").arg("--version").output();
    version
        .context("counting instructions needs valgrind: install it, or pass --no-instructions")?;
    Ok(())
}

/// Counts both modes at once: unlike times, counts do not disturb each other.
pub fn count(benchmark: &Benchmark, turn: u32) -> Result<Pair> {
    let iterations = turn.div_ceil(SHARE);
    thread::scope(|scope| {
        let off = scope.spawn(|| count_one(benchmark, STOCK, iterations));
        let on = count_one(benchmark, STAGE, iterations)?;
        let off = off.join().expect("no panic while counting")?;
        Ok(Pair { off, on })
    })
}

fn count_one(benchmark: &Benchmark, mode: Mode, iterations: u32) -> Result<f64> {
    let scratch = tempfile::tempdir()?;
    let [begin, end] = MARKERS;
    let mut valgrind = Command::new("valgrind");
    valgrind
        .args(["--quiet", "--tool=callgrind"])
        .arg(format!(
            "--callgrind-out-file={}/out",
            scratch.path().display()
        ))
        .args([
            format!("--zero-before={begin}"),
            format!("--dump-before={end}"),
        ])
        .arg(&benchmark.executable);
    let mut process = Process::start_with(valgrind, benchmark, mode).context("under valgrind")?;
    // The first span warms the allocator up, and the second counts.
    process.time(iterations)?;
    process.time(iterations)?;
    process.finish()?;
    let profile = fs::read_to_string(scratch.path().join("out.2"))
        .context("callgrind did not see the measurement end")?;
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals:"));
    let total: f64 = total.context("callgrind gave no total")?.trim().parse()?;
    Ok(total / f64::from(iterations))
}
