//! Times one program under each way of compiling it.
//!
//! Noise and the addresses of loops can each outweigh the difference sought. So every ratio is the
//! median over many rounds of short back-to-back runs, which cycle through copies of the code.

use super::programs::Sample;
use crate::jit::{self, Image, Jit, Machine, Tier};
use crate::lang::{self, Constant, Program};
use anyhow::{Result, ensure};
use cranelift_codegen::isa::OwnedTargetIsa;
use lospre::{Counters, Options};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

pub struct Plan {
    pub options: Options,
    pub copies: usize,
    pub time: Duration,
}

/// Times are in seconds.
pub struct Row {
    pub sample: &'static Sample,
    pub stock_time: f64,
    pub stage_time: f64,
    pub speed_up: f64,
    pub profiled_speed_up: f64,
    /// The speed-up of the profiled code over the stage's unprofiled code.
    pub profile_gain: f64,
    /// The run time with counters, as a multiple of the run time without.
    pub counting_cost: f64,
    pub stock_compile_time: f64,
    pub stage_compile_time: f64,
}

#[derive(Clone, Copy, Debug)]
enum Variant {
    Stock,
    Stage,
    Profiled,
    Counting,
}

const VARIANTS: [Variant; 4] = [
    Variant::Stock,
    Variant::Stage,
    Variant::Profiled,
    Variant::Counting,
];

/// One copy of the program's code in one variant.
struct Build<'p> {
    image: Image<'p>,
    counters: Vec<&'static Counters>,
    compile_time: Duration,
}

struct Bench<'p> {
    program: &'p Program,
    isa: OwnedTargetIsa,
    arguments: Vec<Constant>,
    /// The stage's options for each function, without and with its profile.
    unprofiled: Vec<Options>,
    profiled: Vec<Options>,
}

impl<'p> Bench<'p> {
    fn build(&self, variant: Variant, copy: usize) -> Result<Build<'p>> {
        let mut jit = match variant {
            Variant::Stock => Jit::stock(self.program, self.isa.clone()),
            _ => Jit::with_stage(self.program, self.isa.clone())?,
        };
        let (mut counters, mut compile_time) = (Vec::new(), Duration::ZERO);
        for (index, options) in self.unprofiled.iter().enumerate() {
            jit.skip_bytes(gap(copy, index))?;
            let tier = match variant {
                Variant::Stock | Variant::Stage => Tier::Optimized(options),
                Variant::Profiled => Tier::Optimized(&self.profiled[index]),
                Variant::Counting => Tier::Counting(options),
            };
            let compiled = jit.compile(index, tier)?;
            counters.extend(compiled.counters);
            compile_time += compiled.time;
        }
        Ok(Build {
            image: jit.image(),
            counters,
            compile_time,
        })
    }

    /// Runs the program once with counters, to get the profiles.
    fn train(&mut self, machine: &mut Machine) -> Result<()> {
        let build = self.build(Variant::Counting, 0)?;
        machine.capture(&build.image, &self.arguments)?;
        let pairs = self.unprofiled.iter().zip(build.counters);
        self.profiled = pairs
            .map(|(options, counters)| options.clone().with_profile(counters.profile()))
            .collect();
        Ok(())
    }

    /// Each round's run times by variant. Every run must print what stock Cranelift's code does.
    fn race(
        &self,
        machine: &mut Machine,
        copies: &[Vec<Build>],
        time: Duration,
    ) -> Result<Vec<[f64; 4]>> {
        let expected =
            machine.capture(&copies[0][Variant::Stock as usize].image, &self.arguments)?;
        let (start, mut rounds) = (Instant::now(), Vec::new());
        for pass in 0.. {
            for (copy, builds) in copies.iter().enumerate() {
                let mut times = [0.0; VARIANTS.len()];
                let mut order = VARIANTS;
                order.rotate_left((pass + copy) % VARIANTS.len());
                for variant in order {
                    let began = jit::thread_time();
                    let output =
                        machine.capture(&builds[variant as usize].image, &self.arguments)?;
                    times[variant as usize] = (jit::thread_time() - began).as_secs_f64();
                    check_agreement(variant, &output, &expected)?;
                }
                rounds.push(times);
            }
            if start.elapsed() >= time {
                break;
            }
        }
        Ok(rounds)
    }
}

fn check_agreement(variant: Variant, output: &[u8], expected: &[u8]) -> Result<()> {
    ensure!(
        output == expected,
        "the results differ: stock Cranelift's code printed \"{}\", and the {variant:?} code \"{}\"",
        expected.escape_ascii(),
        output.escape_ascii()
    );
    Ok(())
}

/// Bytes to leave before a function. Any four copies in a row cover the places in a cache line.
fn gap(copy: usize, function: usize) -> usize {
    let lines = BuildHasherDefault::<DefaultHasher>::new().hash_one((copy, function)) % 32;
    (lines as usize + 1) * 64 + (copy + function) % 4 * 16
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

pub fn measure(machine: &mut Machine, sample: &'static Sample, plan: &Plan) -> Result<Row> {
    let isa = jit::host_isa(false)?;
    let program = &lang::translate(&format!("{}.toy", sample.name), sample.text, &*isa)?;
    let mut bench = Bench {
        program,
        isa,
        arguments: program.arguments(&[])?,
        unprofiled: vec![plan.options.clone(); program.functions.len()],
        profiled: Vec::new(),
    };
    bench.train(machine)?;
    let copies = (0..plan.copies)
        .map(|copy| {
            VARIANTS
                .iter()
                .map(|&variant| bench.build(variant, copy))
                .collect()
        })
        .collect::<Result<Vec<Vec<_>>>>()?;
    let rounds = bench.race(machine, &copies, plan.time)?;

    let time = |variant| median(rounds.iter().map(|times| times[variant as usize]));
    let ratio = |a, b| {
        median(
            rounds
                .iter()
                .map(|times| times[a as usize] / times[b as usize]),
        )
    };
    let compile_time = |variant| {
        median(
            copies
                .iter()
                .map(|builds| builds[variant as usize].compile_time.as_secs_f64()),
        )
    };
    Ok(Row {
        sample,
        stock_time: time(Variant::Stock),
        stage_time: time(Variant::Stage),
        speed_up: ratio(Variant::Stock, Variant::Stage),
        profiled_speed_up: ratio(Variant::Stock, Variant::Profiled),
        profile_gain: ratio(Variant::Stage, Variant::Profiled),
        counting_cost: ratio(Variant::Counting, Variant::Stage),
        stock_compile_time: compile_time(Variant::Stock),
        stage_compile_time: compile_time(Variant::Stage),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_different_result_is_an_error() {
        assert!(check_agreement(Variant::Stage, b"1\n", b"1\n").is_ok());
        let error = check_agreement(Variant::Profiled, b"2\n", b"1\n").unwrap_err();
        assert!(
            error
                .to_string()
                .contains(r#""1\n", and the Profiled code "2\n""#)
        );
    }

    #[test]
    fn the_median_ignores_outliers() {
        assert_eq!(median([900.0, 1.0, 2.0].into_iter()), 2.0);
        assert_eq!(median([900.0, 1.0, 2.0, 3.0].into_iter()), 2.5);
    }
}
