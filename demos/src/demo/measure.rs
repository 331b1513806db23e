//! Times one program under each way of compiling it.
//!
//! Noise and the addresses of loops can each outweigh the difference sought. So every ratio is the
//! median over many rounds of short back-to-back runs, which cycle through copies of the code.

use super::programs::Kind;
use crate::clock::thread_time;
use crate::input::Source;
use crate::jit::{self, Image, Jit, Machine, Tier};
use crate::lang::{self, Constant, FrontEnd, Program};
use anyhow::{Context, Result, ensure};
use cranelift_codegen::isa::OwnedTargetIsa;
use lospre::{Counters, Options};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

/// A slow program gets fewer copies, so that one pass over them takes about this long at most.
const LONGEST_PASS: Duration = Duration::from_secs(5);
/// But not fewer than cover the places in a cache line.
const FEWEST_COPIES: usize = 4;

/// A program to time.
pub struct Entrant {
    pub name: String,
    pub kind: Kind,
    pub source: Source,
    /// For the parameters of `main`.
    pub values: Vec<String>,
}

pub struct Plan {
    pub options: Options,
    pub copies: usize,
    pub time: Duration,
}

/// The stage against stock Cranelift, on the CLIF of one front end. Times are in seconds.
pub struct Comparison {
    pub stock_time: f64,
    pub stage_time: f64,
    pub speed_up: f64,
    pub stock_compile_time: f64,
    pub stage_compile_time: f64,
}

/// Profiles and counters are measured with the annotated front end alone.
pub struct Row {
    pub name: String,
    pub kind: Kind,
    pub annotated: Comparison,
    pub ordinary: Comparison,
    pub stack_slots: Comparison,
    pub profiled_speed_up: f64,
    /// The speed-up of the profiled code over the stage's unprofiled code.
    pub profile_gain: f64,
    /// The run time with counters, as a multiple of the run time without.
    pub counting_cost: f64,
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

/// The first variants, which need no profile.
const UNPROFILED: [Variant; 2] = [Variant::Stock, Variant::Stage];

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
    fn new(
        program: &'p Program,
        isa: &OwnedTargetIsa,
        options: &Options,
        values: &[String],
    ) -> Result<Self> {
        Ok(Self {
            program,
            isa: isa.clone(),
            arguments: program.arguments(values)?,
            unprofiled: vec![options.clone(); program.functions.len()],
            profiled: Vec::new(),
        })
    }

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

    /// Times the first `N` variants for about `time`. Every run must print `expected`.
    fn race<const N: usize>(
        &self,
        machine: &mut Machine,
        variants: [Variant; N],
        copies: usize,
        time: Duration,
        expected: &[u8],
    ) -> Result<Timings<N>> {
        let builds = |copy| {
            variants
                .iter()
                .map(|&variant| self.build(variant, copy))
                .collect()
        };
        let copies = (0..copies).map(builds).collect::<Result<Vec<Vec<_>>>>()?;
        let (start, mut rounds) = (Instant::now(), Vec::new());
        for pass in 0.. {
            for (copy, builds) in copies.iter().enumerate() {
                let mut times = [0.0; N];
                let mut order = variants;
                order.rotate_left((pass + copy) % N);
                for variant in order {
                    let began = thread_time();
                    let output =
                        machine.capture(&builds[variant as usize].image, &self.arguments)?;
                    times[variant as usize] = (thread_time() - began).as_secs_f64();
                    check_agreement(variant, &output, expected)?;
                }
                rounds.push(times);
            }
            if start.elapsed() >= time {
                break;
            }
        }
        let compile_time = |variant: Variant| {
            let builds = copies.iter().map(|builds| &builds[variant as usize]);
            median(builds.map(|build| build.compile_time.as_secs_f64()))
        };
        Ok(Timings {
            rounds,
            compile_times: variants.map(compile_time),
        })
    }
}

/// Seconds, by variant.
struct Timings<const N: usize> {
    rounds: Vec<[f64; N]>,
    compile_times: [f64; N],
}

impl<const N: usize> Timings<N> {
    fn ratio(&self, a: Variant, b: Variant) -> f64 {
        let rounds = self.rounds.iter();
        median(rounds.map(|times| times[a as usize] / times[b as usize]))
    }

    fn comparison(&self) -> Comparison {
        let time = |variant| median(self.rounds.iter().map(|times| times[variant as usize]));
        Comparison {
            stock_time: time(Variant::Stock),
            stage_time: time(Variant::Stage),
            speed_up: self.ratio(Variant::Stock, Variant::Stage),
            stock_compile_time: self.compile_times[Variant::Stock as usize],
            stage_compile_time: self.compile_times[Variant::Stage as usize],
        }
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

pub fn measure(machine: &mut Machine, entrant: &Entrant, plan: &Plan) -> Result<Row> {
    let isa = jit::host_isa(false)?;
    let Entrant { source, values, .. } = entrant;
    let translate = |front_end| lang::translate(&source.name, &source.text, &*isa, front_end);
    let program = translate(FrontEnd::Annotated)?;
    let mut bench = Bench::new(&program, &isa, &plan.options, values)?;
    let stock = bench.build(Variant::Stock, 0)?;
    let began = thread_time();
    let expected = machine.capture(&stock.image, &bench.arguments)?;
    let round = (thread_time() - began) * VARIANTS.len() as u32;
    let affordable = LONGEST_PASS.div_duration_f64(round) as usize;
    let copies = plan.copies.min(affordable.max(FEWEST_COPIES));
    bench.train(machine)?;
    let timings = bench.race(machine, VARIANTS, copies, plan.time, &expected)?;

    let mut compare = |front_end| {
        let program = translate(front_end)?;
        let bench = Bench::new(&program, &isa, &plan.options, values)?;
        // Half the variants get as many rounds in half the time.
        let timings = bench.race(machine, UNPROFILED, copies, plan.time / 2, &expected);
        let comparison = timings.map(|timings| timings.comparison());
        comparison.with_context(|| format!("with the {front_end} front end"))
    };
    Ok(Row {
        name: entrant.name.clone(),
        kind: entrant.kind,
        annotated: timings.comparison(),
        ordinary: compare(FrontEnd::Ordinary)?,
        stack_slots: compare(FrontEnd::StackSlots)?,
        profiled_speed_up: timings.ratio(Variant::Stock, Variant::Profiled),
        profile_gain: timings.ratio(Variant::Stage, Variant::Profiled),
        counting_cost: timings.ratio(Variant::Counting, Variant::Stage),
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
