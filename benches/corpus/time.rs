//! Compile time against stock Cranelift's.

use crate::common::table::Table;
use crate::common::{median, quantile, rotation};
use crate::compiler::{Compiler, Route};
use crate::program::{Program, instructions};
use crate::{percent, ratio};
use anyhow::Result;
use lospre::{Options, PhaseTimes};
use std::time::Duration;

type Phase = fn(&PhaseTimes) -> Duration;

const PHASES: [(&str, Phase); 5] = [
    ("Analysis", |times| times.analysis),
    ("Decomposition", |times| times.decomposition),
    ("Solving", |times| times.solving),
    ("Rewriting", |times| times.rewriting),
    ("**The stage**", PhaseTimes::stage),
];

/// One function's times in seconds, each the median over the rounds.
#[derive(Clone)]
pub struct Sample {
    /// After the e-graph.
    pub instructions: usize,
    pub stock: f64,
    off: f64,
    on: f64,
    direct: f64,
    phases: [f64; PHASES.len()],
}

impl Sample {
    /// What the stage itself reports.
    pub fn stage(&self) -> f64 {
        self.phases[PHASES.len() - 1]
    }
}

/// The samples of each program.
pub fn measure(corpus: &[Program], rounds: usize) -> Result<Vec<Vec<Sample>>> {
    corpus
        .iter()
        .map(|program| sample(program, rounds))
        .collect()
}

/// The routes take turns on each function. A round covers the whole program, so that the
/// processor does not learn one function by heart.
fn sample(program: &Program, rounds: usize) -> Result<Vec<Sample>> {
    const OFF: usize = 1;
    const ON: usize = 2;
    let (off, on) = (Options::off(), Options::default());
    let routes = [
        Route::Stock,
        Route::Module(&off),
        Route::Module(&on),
        Route::Direct(&on),
    ];
    let mut compiler = Compiler::new(&program.isa)?;
    let mut sizes = vec![0; program.functions.len()];
    let mut runs = vec![routes.map(|_| Vec::new()); sizes.len()];
    for round in 0..rounds {
        for (index, func) in program.functions.iter().enumerate() {
            for route in rotation(routes.len(), round + index) {
                let compiled = compiler.compile(func, routes[route])?;
                runs[index][route].push((compiled.seconds, compiled.report.times));
                if route == OFF {
                    sizes[index] = instructions(&compiler.ctx.func);
                }
            }
        }
    }
    let summarise = |(instructions, runs): (usize, [Vec<(f64, PhaseTimes)>; 4])| {
        let phase = |phase: Phase| median(runs[ON].iter().map(|run| phase(&run.1).as_secs_f64()));
        let whole = |runs: &Vec<(f64, _)>| median(runs.iter().map(|run| run.0));
        let [stock, off, on, direct] = runs.each_ref().map(whole);
        Sample {
            instructions,
            stock,
            off,
            on,
            direct,
            phases: PHASES.map(|(_, time)| phase(time)),
        }
    };
    Ok(sizes.into_iter().zip(runs).map(summarise).collect())
}

pub fn by_route(corpus: &[Program], samples: &[Vec<Sample>]) -> Table {
    let mut table = Table::new(&[
        "Program",
        "Functions",
        "Instructions",
        "Stock",
        "On − off",
        "Stage's own clock",
        "Off",
        "On",
        "On, direct",
        "On, 99th percentile",
    ]);
    let mut row = |name: &str, samples: &[Sample]| {
        let sum = |part: fn(&Sample) -> f64| samples.iter().map(part).sum::<f64>();
        let stock = sum(|sample| sample.stock);
        let slow = quantile(samples.iter().map(|sample| sample.on / sample.stock), 0.99);
        let cells = [
            samples.len().to_string(),
            sum(|sample| sample.instructions as f64).to_string(),
            format!("{:.1} ms", stock * 1e3),
            percent(sum(|sample| sample.on - sample.off), stock),
            percent(sum(Sample::stage), stock),
            ratio(sum(|sample| sample.off), stock),
            ratio(sum(|sample| sample.on), stock),
            ratio(sum(|sample| sample.direct), stock),
            ratio(slow, 1.0),
        ];
        table.row(name, cells);
    };
    for (program, samples) in corpus.iter().zip(samples) {
        row(&program.name, samples);
    }
    row("**All**", &samples.concat());
    table
}

pub fn by_phase(samples: &[Vec<Sample>]) -> Table {
    let mut table = Table::new(&["Phase", "Share of stock's time", "Each instruction"]);
    let all = || samples.iter().flatten();
    let stock: f64 = all().map(|sample| sample.stock).sum();
    let instructions: usize = all().map(|sample| sample.instructions).sum();
    let mut row = |name: &str, seconds: f64| {
        let each = format!("{:.1} ns", seconds * 1e9 / instructions as f64);
        table.row(name, [percent(seconds, stock), each]);
    };
    for (index, (name, _)) in PHASES.iter().enumerate() {
        row(name, all().map(|sample| sample.phases[index]).sum());
    }
    row("Stock Cranelift", stock);
    table
}
