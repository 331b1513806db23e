//! The stage against stock Cranelift on generated functions, under every option.

use crate::generator::{self, Choices};
use crate::profiles::arbitrary_profile;
use crate::support::clif::insts;
use crate::support::evaluator::{Run, evaluate_beside};
use crate::support::harness::{Harness, Optimized, Route, has_big_endian_access};
use crate::support::target::{NO_EGRAPH, NO_VERIFIER};
use crate::support::world::{CONSTANT_AREA, Ending, Input, PURE, READING};
use crate::support::writer::Writer;
use anyhow::{Context as _, Result, anyhow, ensure};
use cranelift_codegen::ir::{Function, SourceLoc};
use fastrand::Rng;
use lospre::{Budget, CallEffects, Moves, Objective, Options, SolverChoice, Technique};
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

const QUICK_COUNT: u64 = 1200;
const THREADS: u64 = 2;
const INPUTS: usize = 5;
/// A thread gives up after this many, because shrinking is slow.
const MOST_FAILURES: usize = 3;

/// Everything about a case except its function.
#[derive(Debug)]
pub struct Case {
    pub egraph: bool,
    pub route: Route,
    options: Options,
    /// Whether a second thread may write the polled words. If not, the options may say so.
    is_shared: bool,
    is_optimized_twice: bool,
    profile_seed: Option<u64>,
    pub inputs: [Input; INPUTS],
}

impl Case {
    pub fn new(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(!seed);
        let is_shared = rng.u8(..3) != 0;
        Self {
            egraph: rng.bool(),
            route: if rng.u8(..4) == 0 {
                Route::Compile
            } else {
                Route::Lower
            },
            options: with_promises(random_options(rng), is_shared, rng),
            is_shared,
            is_optimized_twice: rng.u8(..3) == 0,
            profile_seed: (rng.u8(..4) == 0).then(|| rng.u64(..)),
            inputs: std::array::from_fn(|_| Input::random(rng)),
        }
    }

    fn run(&self, func: &Function, input: Input) -> Run {
        evaluate_beside(func, input, self.is_shared.then(Writer::default))
    }

    pub fn options_for(&self, func: &Function) -> Options {
        let options = self.options.clone();
        match self.profile_seed {
            Some(seed) => options.with_profile(arbitrary_profile(func, &mut Rng::with_seed(seed))),
            None => options,
        }
    }
}

fn with_promises(options: Options, is_shared: bool, rng: &mut Rng) -> Options {
    match (is_shared, rng.bool()) {
        (true, true) => options,
        (true, false) => options.with_unshared_region(CONSTANT_AREA as u32),
        (false, true) => options.with_unshared_memory(true),
        (false, false) => options.with_unshared_region(rng.u32(..2)),
    }
}

pub fn random_options(rng: &mut Rng) -> Options {
    let mut options = Options::default().with_remarks(rng.u8(..8) == 0);
    if rng.bool() {
        options = options
            .with_callee(PURE.0, CallEffects::Pure)
            .with_callee(READING.0, CallEffects::WritesNothing);
    }
    if rng.bool() {
        options = options.with_chaos(rng.u64(..));
    }
    if rng.bool() {
        return options;
    }
    for &technique in Technique::ALL {
        options = options.with(technique, rng.u8(..4) != 0);
    }
    let solvers = [
        SolverChoice::Automatic,
        SolverChoice::Tree,
        SolverChoice::MinimumCut,
    ];
    let budgets = [
        Budget::default(),
        Budget::unlimited(),
        Budget::steps(rng.u64(..4000)),
    ];
    options
        .with_objective(if rng.u8(..4) == 0 {
            Objective::Size
        } else {
            Objective::Speed
        })
        .with_speculation(rng.u8(..4) != 0)
        .with_load_motion(rng.u8(..8) != 0)
        .with_solver(solvers[rng.usize(..solvers.len())])
        .with_budget(budgets[rng.usize(..budgets.len())])
}

/// Counts by name of what the cases did.
type Tally = BTreeMap<&'static str, u64>;

fn counters(moves: Moves) -> [(&'static str, u32); 23] {
    [
        ("moves: expressions", moves.expressions),
        ("moves: removed", moves.removed),
        ("moves: inserted", moves.inserted),
        ("moves: loads", moves.loads),
        ("moves: trapping", moves.trapping),
        ("moves: translated", moves.translated),
        ("moves: forwarded", moves.forwarded),
        ("moves: split divisions", moves.split_divisions),
        ("moves: sunk", moves.sunk),
        ("moves: pruned parameters", moves.pruned_parameters),
        ("moves: rotated loops", moves.rotated_loops),
        ("moves: peeled loops", moves.peeled_loops),
        ("moves: split edges", moves.split_edges),
        ("moves: merged blocks", moves.merged_blocks),
        ("moves: promoted slots", moves.promoted_slots),
        ("moves: merged symbols", moves.merged_symbols),
        ("moves: sunk stores", moves.sunk_stores),
        ("moves: threaded branches", moves.threaded_branches),
        ("moves: reduced products", moves.reduced_products),
        ("moves: held constants", moves.held_constants),
        ("moves: derived remainders", moves.derived_remainders),
        ("moves: folded loads", moves.folded_loads),
        ("moves: implied checks", moves.implied_checks),
    ]
}

const ENDINGS: [&str; 5] = [
    "runs: returned",
    "runs: trapped",
    "runs: faulted",
    "runs: unwound",
    "runs: endless",
];

const WAITS: &str = "waits for a second thread";
const TWICE: &str = "functions optimised twice";

fn check(harness: &mut Harness, func: &Function, case: &Case) -> Result<Tally> {
    let pair = harness.optimize(func, &case.options_for(func))?;
    let mut tally: Tally = counters(pair.report.moves)
        .map(|(name, count)| (name, count.into()))
        .into();
    tally.insert("functions", 1);
    tally.insert("instructions", insts(&pair.stock).count() as u64);
    tally.insert("functions changed", pair.report.changed().into());
    tally.insert(
        "functions with motion",
        (pair.report.moves.expressions > 0).into(),
    );
    for outcome in harness.compare(&pair, &case.inputs, case.route)? {
        let index = match outcome.ending {
            Ending::Returned(_) => 0,
            Ending::Trapped(..) => 1,
            Ending::Faulted(..) => 2,
            Ending::Unwound => 3,
            Ending::Endless => 4,
            Ending::Undefined(_) => {
                *tally.entry("runs: stock is wrong").or_default() += 1;
                continue;
            }
        };
        *tally.entry(ENDINGS[index]).or_default() += 1;
    }
    if case.is_shared {
        tally.insert(WAITS, compare_beside_writer(&pair, case)?);
    }
    // Until 0.134 Cranelift's own optimiser merges loads of different byte orders.
    let is_spoilt = cfg!(cranelift_until = "134") && has_big_endian_access(func);
    if case.is_optimized_twice && pair.report.changed() && !is_spoilt {
        compare_optimized_twice(harness, &pair, case).context("optimised twice")?;
        tally.insert(TWICE, 1);
    }
    Ok(tally)
}

/// Gives the number of waits that the second thread ended.
fn compare_beside_writer(pair: &Optimized, case: &Case) -> Result<u64> {
    let mut waits = 0;
    for input in case.inputs {
        let Run {
            outcome: stock,
            writes,
            ..
        } = case.run(&pair.stock, input);
        if writes > 0 && is_right(&stock.ending) {
            let staged = case.run(&pair.staged.func, input).outcome;
            ensure!(
                stock == staged,
                "beside a second thread, on {input:?}:\nstock  {stock:?}\nstaged {staged:?}"
            );
            waits += writes;
        }
    }
    Ok(waits)
}

/// Stock Cranelift can itself break `can_move`, or merge a poll with an earlier load.
fn is_right(stock: &Ending) -> bool {
    !matches!(stock, Ending::Undefined(_) | Ending::Endless)
}

fn compare_optimized_twice(harness: &mut Harness, pair: &Optimized, case: &Case) -> Result<()> {
    let twice = harness.stage(&pair.staged.func, &case.options)?.0.func;
    for input in case.inputs {
        let [stock, staged] = [&pair.stock, &twice].map(|func| case.run(func, input));
        // Cranelift takes it that such accesses never meet, though the stage does not.
        let is_truthful = !stock.mixes_regions;
        // Cranelift drops an overwritten store, whose fault then comes from the next one.
        let [stock, staged] = [stock.outcome, staged.outcome].map(|mut outcome| {
            if let Ending::Faulted(_, location) = &mut outcome.ending {
                *location = SourceLoc::default();
            }
            outcome
        });
        if stock != staged && is_right(&stock.ending) && is_truthful {
            // A second run of Cranelift's optimiser may itself merge a poll, whatever the stage did.
            let stock_twice = harness.stage(&pair.stock, &Options::off())?.0.func;
            let is_stocks_fault = case.run(&stock_twice, input).outcome.ending == Ending::Endless;
            ensure!(
                is_stocks_fault,
                "on {input:?}:\nstock  {stock:?}\nstaged {staged:?}\n{twice}"
            );
        }
    }
    Ok(())
}

fn check_catching_panics(harness: &mut Harness, func: &Function, case: &Case) -> Result<Tally> {
    catch_unwind(AssertUnwindSafe(|| check(harness, func, case))).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let message = text.or(panic.downcast_ref::<&str>().copied());
        Err(anyhow!("panicked: {}", message.unwrap_or_default()))
    })
}

fn harness(egraph: bool) -> Harness {
    Harness::runnable(&[if egraph { &[] } else { NO_EGRAPH }, NO_VERIFIER].concat())
}

/// Shrinks a failing function, writes it to a file, and says where that is.
fn report_failure(seed: u64, choices: Choices, case: &Case, mut error: anyhow::Error) -> String {
    let attempt = |func: &Function| check_catching_panics(&mut harness(case.egraph), func, case);
    let mut smallest = choices.shrink(|choices| attempt(&generator::generate(choices)).is_err());
    let func = generator::generate(&mut smallest);
    match attempt(&func) {
        Err(shrunk) => error = shrunk,
        Ok(_) => error = error.context("only with a reused stage"),
    }
    let mut notes = format!("seed {seed}: {error:#}\n{case:?}\n");
    let unchecked = case.options_for(&func);
    let _ = catch_unwind(AssertUnwindSafe(|| {
        for (title, options) in [("stock", Options::off()), ("staged", unchecked)] {
            let mut context = cranelift_codegen::Context::for_function(func.clone());
            if harness(case.egraph)
                .stage
                .optimize(&mut context, &options)
                .is_ok()
            {
                notes += &format!("\n{title}:\n{}", context.func);
            }
        }
    }));
    let comments: String = notes.lines().map(|line| format!("; {line}\n")).collect();
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("failure-{seed}.clif"));
    std::fs::write(&path, format!("{func}\n{comments}")).expect("the target folder is writable");
    format!("seed {seed}: {error:#}\nshrunk to {}", path.display())
}

fn run_seeds(seeds: impl Iterator<Item = u64>) -> (Tally, Vec<String>) {
    let mut harnesses = [false, true].map(harness);
    let (mut total, mut failures) = (Tally::new(), Vec::new());
    for seed in seeds {
        let (case, mut choices) = (Case::new(seed), Choices::from_seed(seed));
        let func = generator::generate(&mut choices);
        match check_catching_panics(&mut harnesses[usize::from(case.egraph)], &func, &case) {
            Ok(tally) => add(&mut total, tally),
            Err(error) => failures.push(report_failure(seed, choices, &case, error)),
        }
        if failures.len() == MOST_FAILURES {
            break;
        }
    }
    (total, failures)
}

fn add(total: &mut Tally, part: Tally) {
    for (name, count) in part {
        *total.entry(name).or_default() += count;
    }
}

/// `count` seeds, unless the environment asks for the long mode.
pub fn seeds(count: u64) -> Range<u64> {
    let number = |name| {
        let text = std::env::var(name).ok()?;
        Some(
            text.parse()
                .unwrap_or_else(|_| panic!("{name} must be a whole number, not `{text}`")),
        )
    };
    let first = number("LOSPRE_FIRST_SEED").unwrap_or(0);
    first..first + number("LOSPRE_COUNT").unwrap_or(count)
}

#[test]
fn generated_functions_behave_as_with_stock() {
    let seeds = seeds(QUICK_COUNT);
    let (mut total, mut failures) = (Tally::new(), Vec::new());
    std::thread::scope(|scope| {
        let share = |thread| seeds.clone().skip(thread).step_by(THREADS as usize);
        let threads: Vec<_> = (0..THREADS as usize)
            .map(share)
            .map(|seeds| scope.spawn(|| run_seeds(seeds)))
            .collect();
        for thread in threads {
            let (tally, failed) = thread.join().expect("panics are caught");
            add(&mut total, tally);
            failures.extend(failed);
        }
    });
    for (name, count) in &total {
        println!("{count:>9} {name}");
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    let share = |name| 100.0 * total[name] as f64 / total["functions"] as f64;
    println!(
        "no difference in {} functions; the stage changed {:.1}%, and moved code in {:.1}%",
        total["functions"],
        share("functions changed"),
        share("functions with motion")
    );
    if seeds.end - seeds.start >= QUICK_COUNT {
        assert!(
            share("functions with motion") > 50.0,
            "too few functions test anything"
        );
        let counters = counters(Moves::default()).map(|counter| counter.0);
        for name in counters.into_iter().chain(ENDINGS).chain([WAITS, TWICE]) {
            assert!(
                total.get(name).is_some_and(|&count| count > 0),
                "no case has {name}"
            );
        }
    }
}
