//! Measures one program in one memory setting.

use super::pair::Pair;
use super::workload::Workload;
use super::{Arguments, callgrind};
use crate::engine::{self, Artifact, Memory};
use crate::hook::{Mode, Tally};
use crate::wasi::Command;
use std::fs;
use std::time::{Duration, Instant};
use wasmtime::error::Context;
use wasmtime::{Engine, Result, bail};

pub struct Row {
    pub name: String,
    /// Stock Wasmtime's median run time, in seconds.
    pub run_time: f64,
    /// The median over the rounds of the time with the stage off, divided by that with it on.
    pub speed_up: f64,
    /// The same for two copies with the stage off.
    pub noise: f64,
    pub instructions: Option<Pair>,
    /// In seconds, on one thread.
    pub compile_time: Pair,
    pub code_size: Pair,
    pub tally: Tally,
}

/// One separately compiled copy of a program.
struct Build {
    label: &'static str,
    artifact: Artifact,
    compile_time: Duration,
    tally: Tally,
}

impl Build {
    fn new(label: &'static str, engine: &Engine, wasm: &[u8], mode: &Mode) -> Result<Self> {
        let start = Instant::now();
        let (artifact, tally) = mode.apply(|| Artifact::compile(engine, wasm));
        let compile_time = start.elapsed();
        tally.ensure_no_fault()?;
        Ok(Self {
            label,
            artifact: artifact?,
            compile_time,
            tally,
        })
    }
}

pub fn measure(workload: &Workload, memory: Memory, arguments: &Arguments) -> Result<Row> {
    let engine = if arguments.instructions {
        callgrind::engine(memory)?
    } else {
        Engine::new(&memory.config())?
    };
    let wasm = engine::read_wasm(&workload.module)?;
    let off = Build::new("off", &engine, &wasm, &Mode::Stock)?;
    let on = Build::new("on", &engine, &wasm, &arguments.stage.mode(arguments.check))?;
    let again = Build::new("off again", &engine, &wasm, &Mode::Stock)?;

    let scratch = tempfile::tempdir()?;
    let folder = arguments.keep.as_deref().unwrap_or(scratch.path());
    let elf =
        |build: &Build| folder.join(format!("{}.{memory}.{}.elf", workload.name, build.label));
    for build in [&off, &on] {
        fs::write(elf(build), build.artifact.bytes())?;
    }

    let rounds = time_rounds(workload, &engine, [&off, &on, &again], arguments.runs.get())?;
    let count = || callgrind::count(workload, memory, &elf(&off), &elf(&on));
    Ok(Row {
        name: workload.name.clone(),
        run_time: median(rounds.iter().map(|[off, ..]| *off)),
        speed_up: median(rounds.iter().map(|[off, on, _]| off / on)),
        noise: median(rounds.iter().map(|[off, _, again]| off / again)),
        instructions: arguments.instructions.then(count).transpose()?,
        compile_time: Pair {
            // One came before and one after, so their mean cancels a steady drift.
            off: (off.compile_time + again.compile_time).as_secs_f64() / 2.0,
            on: on.compile_time.as_secs_f64(),
        },
        code_size: Pair {
            off: off.artifact.code_size()? as f64,
            on: on.artifact.code_size()? as f64,
        },
        tally: on.tally,
    })
}

/// The seconds that each build took in each round. Every run must give the first build's output.
fn time_rounds(
    workload: &Workload,
    engine: &Engine,
    builds: [&Build; 3],
    rounds: usize,
) -> Result<Vec<[f64; 3]>> {
    let commands = builds
        .iter()
        .map(|build| Command::link(engine, &build.artifact))
        .collect::<Result<Vec<_>>>()?;
    let (_, reference) = workload.run(&commands[0]).context("with stock Wasmtime")?;
    workload
        .ensure_expected(&reference)
        .context("with stock Wasmtime")?;
    let mut times = vec![[0.0; 3]; rounds];
    for (round, seconds) in times.iter_mut().enumerate() {
        // The order rotates, so that no build always follows the same one.
        for index in (0..builds.len()).map(|turn| (round + turn) % builds.len()) {
            let label = builds[index].label;
            let (time, output) = workload
                .run(&commands[index])
                .with_context(|| format!("with the stage {label}"))?;
            if let Some(place) = output.difference(&reference) {
                bail!("with the stage {label}, {place} differs from stock Wasmtime's first run");
            }
            seconds[index] = time.as_secs_f64();
        }
    }
    Ok(times)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::median;

    #[test]
    fn median_ignores_order_and_outliers() {
        assert_eq!(median([90.0, 1.0, 2.0].into_iter()), 2.0);
        assert_eq!(median([4.0, 90.0, 1.0, 2.0].into_iter()), 3.0);
    }
}
