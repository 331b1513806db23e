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
    /// With the stage: the run time with stack slots, as a multiple of the ordinary front end's.
    pub stack_slots_cost: f64,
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

const FRONT_ENDS: [FrontEnd; 3] = [
    FrontEnd::Annotated,
    FrontEnd::Ordinary,
    FrontEnd::StackSlots,
];

/// The code that one front end's CLIF gives in one variant.
type Rival<'b, 'p> = (&'b Bench<'p>, Variant);

/// One copy of the program's code in one variant.
struct Build<'p> {
    image: Image<'p>,
    counters: Vec<&'static Counters>,
    compile_time: Duration,
}

struct Bench<'p> {
    program: &'p Program,
    front_end: FrontEnd,
    isa: OwnedTargetIsa,
    arguments: Vec<Constant>,
    /// The stage's options for each function, without and with its profile.
    unprofiled: Vec<Options>,
    profiled: Vec<Options>,
}

impl<'p> Bench<'p> {
    fn new(
        program: &'p Program,
        front_end: FrontEnd,
        isa: &OwnedTargetIsa,
        options: &Options,
        values: &[String],
    ) -> Result<Self> {
        Ok(Self {
            program,
            front_end,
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
}

/// Times the rivals in turn for about `time`. Every run must print `expected`.
fn race<const N: usize>(
    machine: &mut Machine,
    rivals: [Rival; N],
    copies: usize,
    time: Duration,
    expected: &[u8],
) -> Result<[Timings; N]> {
    let builds = |copy| {
        rivals
            .iter()
            .map(|&(bench, variant)| bench.build(variant, copy))
            .collect()
    };
    let copies = (0..copies).map(builds).collect::<Result<Vec<Vec<_>>>>()?;
    let mut timings = std::array::from_fn(|rival| {
        let builds = copies.iter().map(|builds| &builds[rival]);
        Timings {
            rounds: Vec::new(),
            compile_time: median(builds.map(|build| build.compile_time.as_secs_f64())),
        }
    });
    let start = Instant::now();
    for pass in 0.. {
        for (copy, builds) in copies.iter().enumerate() {
            for rival in (0..N).map(|turn| (turn + pass + copy) % N) {
                let (bench, variant) = rivals[rival];
                let mut run = || {
                    let began = thread_time();
                    let output = machine.capture(&builds[rival].image, &bench.arguments)?;
                    let time = thread_time() - began;
                    check_agreement(variant, &output, expected).map(|()| time)
                };
                let time =
                    run().with_context(|| format!("with the {} front end", bench.front_end))?;
                timings[rival].rounds.push(time.as_secs_f64());
            }
        }
        if start.elapsed() >= time {
            break;
        }
    }
    Ok(timings)
}

/// The seconds that one rival of a race took.
struct Timings {
    rounds: Vec<f64>,
    compile_time: f64,
}

impl Timings {
    /// Its run time as a multiple of that of `other`, from the same race.
    fn over(&self, other: &Self) -> f64 {
        median(std::iter::zip(&self.rounds, &other.rounds).map(|(own, other)| own / other))
    }
}

impl Comparison {
    fn new(stock: &Timings, stage: &Timings) -> Self {
        Self {
            stock_time: median(stock.rounds.iter().copied()),
            stage_time: median(stage.rounds.iter().copied()),
            speed_up: stock.over(stage),
            stock_compile_time: stock.compile_time,
            stage_compile_time: stage.compile_time,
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
    let [annotated, ordinary, slots] = FRONT_ENDS.map(translate);
    let programs = [annotated?, ordinary?, slots?];
    let bench = |index: usize| {
        Bench::new(
            &programs[index],
            FRONT_ENDS[index],
            &isa,
            &plan.options,
            values,
        )
    };
    let (mut annotated, ordinary, slots) = (bench(0)?, bench(1)?, bench(2)?);
    let stock = annotated.build(Variant::Stock, 0)?;
    let began = thread_time();
    let expected = machine.capture(&stock.image, &annotated.arguments)?;
    let round = (thread_time() - began) * VARIANTS.len() as u32;
    let affordable = LONGEST_PASS.div_duration_f64(round) as usize;
    let copies = plan.copies.min(affordable.max(FEWEST_COPIES));
    annotated.train(machine)?;

    let rivals = VARIANTS.map(|variant| (&annotated, variant));
    let [stock, stage, profiled, counting] = race(machine, rivals, copies, plan.time, &expected)?;
    let rivals = [
        (&ordinary, Variant::Stock),
        (&ordinary, Variant::Stage),
        (&slots, Variant::Stock),
        (&slots, Variant::Stage),
    ];
    let [ordinary_stock, ordinary_stage, slots_stock, slots_stage] =
        race(machine, rivals, copies, plan.time, &expected)?;
    Ok(Row {
        name: entrant.name.clone(),
        kind: entrant.kind,
        annotated: Comparison::new(&stock, &stage),
        ordinary: Comparison::new(&ordinary_stock, &ordinary_stage),
        stack_slots: Comparison::new(&slots_stock, &slots_stage),
        stack_slots_cost: slots_stage.over(&ordinary_stage),
        profiled_speed_up: stock.over(&profiled),
        profile_gain: stage.over(&profiled),
        counting_cost: counting.over(&stage),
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
