//! Times a benchmark in three processes that take turns: stock, the stage, and stock again.

use super::process::Process;
use super::{Benchmark, Pair, STAGE, STOCK};
use anyhow::Result;
use probe::Mode;
use std::thread;
use std::time::Duration;

const MODES: [Mode; 3] = [STOCK, STAGE, STOCK];
/// Short, so that the machine changes little within a round.
const TURN: Duration = Duration::from_millis(4);
const ROUNDS: usize = 9;

pub struct Timing {
    /// In one turn.
    pub iterations: u32,
    /// Stock Cranelift's seconds for one iteration.
    pub run_time: f64,
    /// The median over the rounds of the time with the stage off, divided by that with it on.
    pub speed_up: f64,
    /// The same for the two stock processes.
    pub noise: f64,
    /// In seconds.
    pub compile_time: Pair,
}

/// Seconds, in the order of [`MODES`].
type Sample = [f64; 3];

pub fn measure(benchmark: &Benchmark, starts: usize) -> Result<Timing> {
    let on_one_core = || {
        // The processes inherit the core, so that none of them gets a quieter one.
        if let Some(core) = core_affinity::get_core_ids().and_then(|mut cores| cores.pop()) {
            core_affinity::set_for_current(core);
        }
        take_turns(benchmark, starts)
    };
    thread::scope(|scope| {
        scope
            .spawn(on_one_core)
            .join()
            .expect("no panic while timing")
    })
}

fn take_turns(benchmark: &Benchmark, starts: usize) -> Result<Timing> {
    let iterations = calibrate(benchmark)?;
    let mut runs: Vec<Sample> = Vec::new();
    let mut compilations: Vec<Sample> = Vec::new();
    // Each start draws new addresses, whose luck would otherwise pass for a gain or a loss.
    for start in 0..starts {
        let mut processes = Vec::new();
        for index in rotation(start) {
            let mut process = Process::start(benchmark, MODES[index])?;
            process.time(iterations)?;
            processes.push((index, process));
        }
        for round in 0..ROUNDS {
            let mut sample = Sample::default();
            for turn in rotation(round) {
                let (index, process) = &mut processes[turn];
                sample[*index] = process.time(iterations)?.as_secs_f64();
            }
            runs.push(sample);
        }
        let mut sample = Sample::default();
        for (index, process) in processes {
            sample[index] = process.finish()?.compile_time.as_secs_f64();
        }
        compilations.push(sample);
    }
    Ok(Timing {
        iterations,
        run_time: median(&runs, |[off, ..]| off) / f64::from(iterations),
        speed_up: median(&runs, |[off, on, _]| off / on),
        noise: median(&runs, |[off, _, again]| off / again),
        compile_time: Pair {
            off: median(&compilations, |[off, ..]| off),
            on: median(&compilations, |[_, on, _]| on),
        },
    })
}

/// The number of iterations that fills a turn.
fn calibrate(benchmark: &Benchmark) -> Result<u32> {
    let mut process = Process::start(benchmark, STOCK)?;
    let mut iterations = 1;
    // The faster of two, since one may be cold or interrupted.
    while process.time(iterations)?.min(process.time(iterations)?) < TURN {
        iterations *= 2;
    }
    process.finish()?;
    Ok(iterations)
}

/// The order rotates, so that no process is always the first.
fn rotation(by: usize) -> impl Iterator<Item = usize> {
    (0..MODES.len()).map(move |index| (index + by) % MODES.len())
}

fn median(samples: &[Sample], figure: impl Fn(Sample) -> f64) -> f64 {
    let mut values: Vec<_> = samples.iter().copied().map(figure).collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
