//! A hunt for losses: generated loops, with the stage against stock Cranelift.

pub mod instructions;
mod report;
mod shape;

use crate::race::{self, Schedule};
use crate::{Bench, Case, compile, kernel};
use anyhow::{Context as _, Result};
use cranelift_codegen::CompiledCode;
use cranelift_codegen::isa::TargetIsa;
use shape::{MOST_TRIPS, Shape};

const SURVEY: Schedule = Schedule {
    copies: 16,
    rounds: 3 * 16,
};
/// The worst of many noisy figures is mostly noise, so a suspect's figure is taken afresh.
const SECOND_LOOK: Schedule = Schedule {
    copies: 64,
    rounds: 5 * 64,
};
/// The time, as a multiple of stock's, from which a loop is a suspect.
const SUSPECT: f64 = 1.02;

#[derive(clap::Args)]
#[command(next_help_heading = "Options of the hunt")]
#[group(id = "hunt")]
pub struct Arguments {
    /// How many loops to generate.
    #[arg(long, default_value_t = 2000)]
    loops: usize,
    /// Pass over the seeds whose loops make fewer trips.
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=MOST_TRIPS))]
    min_trips: u64,
    /// Take these seeds alone, and list them whatever they show.
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["loops", "min_trips"])]
    seed: Vec<u64>,
    /// How many loops each list of the worst holds.
    #[arg(long, default_value_t = 10)]
    worst: usize,
    /// Count no instructions, which needs valgrind.
    #[arg(long)]
    time_only: bool,
}

impl Arguments {
    fn seeds(&self) -> Vec<u64> {
        if !self.seed.is_empty() {
            return self.seed.clone();
        }
        let seeds = (0..).filter(|&seed| Shape::new(seed).trips >= self.min_trips);
        seeds.take(self.loops).collect()
    }

    pub fn cases(&self, isa: &dyn TargetIsa) -> Vec<Case> {
        let seeds = self.seeds().into_iter();
        seeds.map(|seed| case(seed, isa)).collect()
    }
}

fn case(seed: u64, isa: &dyn TargetIsa) -> Case {
    let shape = Shape::new(seed);
    Case {
        name: format!("seed {seed}: {shape}"),
        plain: kernel::function(&shape.program(), shape.flags, isa),
        placed: None,
        workload: shape.workload(),
    }
}

/// One loop's figures. Ratios are the stage's to stock's, so above 1 is a loss.
struct Finding {
    seed: u64,
    shape: Shape,
    /// Stock's code and the stage's, unless they are the same.
    versions: Option<[CompiledCode; 2]>,
    stock_seconds: Option<f64>,
    time: f64,
    instructions: Option<f64>,
}

impl Finding {
    fn measure(&mut self, schedule: Schedule, bench: &Bench) -> Result<()> {
        if let Some(versions) = &self.versions {
            let timings = race::run(versions, &self.shape.workload(), schedule, &bench.isa);
            let timings = timings.with_context(|| format!("seed {}", self.seed))?;
            self.stock_seconds = Some(timings.seconds(0));
            self.time = 1.0 / timings.mean_speedup(1);
        }
        Ok(())
    }
}

pub fn run(bench: &mut Bench, arguments: &Arguments, wanted: impl Fn(&Case) -> bool) -> Result<()> {
    if !arguments.time_only {
        instructions::ensure_installed()?;
    }
    let mut findings = Vec::new();
    for seed in arguments.seeds() {
        let case = case(seed, &*bench.isa);
        if !wanted(&case) {
            continue;
        }
        let stock = compile(case.plain.clone(), &bench.isa)?;
        let staged = bench.staged(&case, &bench.options.clone())?;
        let changed = stock.code_buffer() != staged.code_buffer();
        let mut finding = Finding {
            seed,
            shape: Shape::new(seed),
            versions: changed.then_some([stock, staged]),
            stock_seconds: None,
            time: 1.0,
            instructions: (!arguments.time_only).then_some(1.0),
        };
        finding.measure(SURVEY, bench)?;
        findings.push(finding);
    }
    if !arguments.time_only {
        count_instructions(&mut findings)?;
    }
    let chosen = !arguments.seed.is_empty();
    for finding in &mut findings {
        if chosen || finding.time >= SUSPECT {
            finding.measure(SECOND_LOOK, bench)?;
        }
    }
    match chosen {
        true => report::list("Seed", &findings),
        false => report::summary(&findings, arguments.worst),
    }
    Ok(())
}

fn count_instructions(findings: &mut [Finding]) -> Result<()> {
    let runs = findings.iter().flat_map(|finding| {
        let versions = finding.versions.iter().flatten();
        versions.map(|code| (code.code_buffer(), finding.shape.workload()))
    });
    let counts = instructions::count(&Vec::from_iter(runs))?;
    let changed = findings.iter_mut().filter(|item| item.versions.is_some());
    for (finding, &[stock, staged]) in changed.zip(counts.as_chunks().0) {
        finding.instructions = Some(staged as f64 / stock as f64);
    }
    Ok(())
}
