//! What each option promises, on generated functions.

use crate::differential::{random_options, seeds};
use crate::generator;
use crate::support::clif::{do_loop, insts, with_opcode};
use crate::support::evaluator::evaluate;
use crate::support::harness::{Harness, Optimized, Route, has_big_endian_access, optimized};
use crate::support::target::{self, Flags, NO_EGRAPH};
use crate::support::world::{Ending, Input};
use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Opcode;
use fastrand::Rng;
use lospre::{Budget, Moves, Objective, Options, SolverChoice, Stop, Technique};
use std::time::Duration;

type Counter = fn(Moves) -> u32;

/// The stage's work on `count` generated functions, each with the e-graph on and off.
fn each_optimized(
    count: u64,
    flags: Flags,
    options: &Options,
    mut inspect: impl FnMut(u64, Optimized),
) {
    for egraph in [&[], NO_EGRAPH] {
        let mut harness = Harness::new(target::x86_64(
            &[flags, egraph, target::NO_VERIFIER].concat(),
        ));
        for seed in seeds(count) {
            let result = harness.optimize(&generator::function(seed), options);
            inspect(
                seed,
                result.unwrap_or_else(|error| panic!("seed {seed}: {error:#}")),
            );
        }
    }
}

fn texts(count: u64, options: &Options) -> Vec<String> {
    let mut texts = Vec::new();
    each_optimized(count, &[], options, |_, pair| {
        texts.push(pair.staged.func.to_string())
    });
    texts
}

fn moves(options: &Options) -> Vec<Moves> {
    let mut moves = Vec::new();
    each_optimized(30, &[], options, |_, pair| moves.push(pair.report.moves));
    moves
}

#[test]
fn a_switch_silences_its_counter() {
    let on = Options::default().with_chaos(1);
    let without = |technique| on.clone().with(technique, false);
    let switches: [(_, Counter); 7] = [
        (without(Technique::Translation), |moves| moves.translated),
        (without(Technique::ParameterPruning), |moves| {
            moves.pruned_parameters
        }),
        (without(Technique::StoreForwarding), |moves| moves.forwarded),
        (without(Technique::LoopPeeling), |moves| {
            moves.rotated_loops + moves.peeled_loops
        }),
        (without(Technique::DivisionSplitting), |moves| {
            moves.split_divisions
        }),
        (without(Technique::Sinking), |moves| moves.sunk),
        (on.clone().with_load_motion(false), |moves| {
            moves.loads + moves.forwarded
        }),
    ];
    let baseline = moves(&on);
    for (off, counter) in switches {
        assert!(
            baseline.iter().any(|&moves| counter(moves) > 0),
            "nothing to switch off for {off:?}"
        );
        assert!(
            moves(&off).into_iter().all(|moves| counter(moves) == 0),
            "{off:?}"
        );
    }
}

#[test]
fn the_solvers_give_the_same_code() {
    let speed = Options::default().with_budget(Budget::unlimited());
    for options in [
        speed.clone().with_objective(Objective::Size),
        speed.clone().with_chaos(5),
        speed,
    ] {
        let solvers = [
            SolverChoice::Automatic,
            SolverChoice::Tree,
            SolverChoice::MinimumCut,
        ];
        let [automatic, tree, cut] =
            solvers.map(|solver| texts(15, &options.clone().with_solver(solver)));
        for ((automatic, tree), cut) in automatic.iter().zip(&tree).zip(&cut) {
            assert!(tree == cut, "{options:?}\ntree:\n{tree}\ncut:\n{cut}");
            assert!(
                automatic == cut,
                "{options:?}\nautomatic:\n{automatic}\ncut:\n{cut}"
            );
        }
    }
}

#[test]
fn remarks_do_not_change_the_code() {
    let options = Options::default().with_budget(Budget::unlimited());
    assert!(texts(30, &options) == texts(30, &options.with_remarks(true)));
}

#[test]
fn the_size_objective_never_adds_instructions() {
    let mut saved = 0;
    each_optimized(
        100,
        &[],
        &Options::default().with_objective(Objective::Size),
        |seed, pair| {
            // A fence emits no code.
            let size =
                |func| insts(func).count() - with_opcode(func, Opcode::SequencePoint).count();
            let [before, after] = [&pair.stock, &pair.staged.func].map(size);
            assert!(
                after <= before,
                "seed {seed}:\n{}\n{}",
                pair.stock,
                pair.staged.func
            );
            saved += before - after;
        },
    );
    assert!(saved > 0);
}

fn without_speculation() -> Vec<(Flags<'static>, Options)> {
    vec![
        #[cfg(not(cranelift_until = "134"))]
        (&[("enable_licm", "false")], Options::default()),
        (&[], Options::default().with_speculation(false)),
    ]
}

#[test]
fn work_leaves_a_conditional_only_by_speculation() {
    let body = "brif v2, block1, block2(v10)
        block1:
            v20 = load.i64 notrap can_move region0 v0
            v21 = udiv v3, v20
            jump block2(v21)
        block2(v19: i64):";
    let skipped_work = |flags, options: &Options| {
        let func = optimized(&do_loop("", body), flags, options).staged.func;
        let run = evaluate(&func, Input { n: 5, a: 0, b: 1 });
        run.count(&func, |opcode| {
            matches!(opcode, Opcode::Load | Opcode::Udiv)
        })
    };
    assert_eq!(skipped_work(&[], &Options::default()), 2);
    for (flags, options) in without_speculation() {
        assert_eq!(skipped_work(flags, &options), 0);
    }
}

/// A trip that was peeled before the e-graph would stand in an arm of the outer loop.
#[test]
fn without_speculation_a_peeled_trip_is_not_hoisted_from_its_outer_loop() {
    let body = "jump block1(v90, v10)
        block1(v20: i64, v19: i64):
            v21 = icmp ult v20, v2
            brif v21, block2, block3
        block2:
            v22 = iconst.i64 0x7fff_ffff \n v23 = band v3, v22
            v24 = fcvt_from_sint.f64 v23 \n v25 = sqrt v24 \n v26 = bitcast.i64 v25
            store v20, v0
            v27 = udiv v1, v3
            v28 = bxor v26, v27 \n v29 = iadd v19, v28
            v30 = iconst.i64 1 \n v31 = iadd v20, v30
            jump block1(v31, v29)
        block3:";
    let func = do_loop(
        "v5 = iconst.i64 0x7fff_ffff \n v6 = band v1, v5 \n store v6, v0",
        body,
    );
    let pair = optimized(&func, &[], &Options::default().with_speculation(false));
    let [stock, staged] = [&pair.stock, &pair.staged.func].map(|func| {
        evaluate(func, Input { n: 3, a: 0, b: 1 }).count(func, |opcode| opcode == Opcode::Sqrt)
    });
    assert_eq!(pair.report.moves.peeled_loops, 1);
    // Newer Cranelifts hoist the root themselves.
    assert!(staged <= stock, "{}", pair.staged.func);
}

#[test]
fn without_speculation_no_run_does_more_dear_work() {
    use Opcode::{Fdiv, Load, Sdiv, Sqrt, Srem, Udiv, Urem};
    for (flags, options) in without_speculation() {
        // To spare a register, a value that is certain to be needed may be computed twice.
        let options = options.with(Technique::RegisterPressure, false);
        each_optimized(
            100,
            flags,
            &options,
            |seed, Optimized { stock, staged, .. }| {
                let rng = &mut Rng::with_seed(seed);
                for input in [(); 4].map(|()| Input::random(rng)) {
                    let [before, after] = [&stock, &staged.func].map(|func| evaluate(func, input));
                    if !matches!(before.outcome.ending, Ending::Returned(_)) {
                        continue;
                    }
                    for opcode in [Load, Sqrt, Fdiv, Udiv, Urem, Sdiv, Srem] {
                        // Stock Cranelift may have merged a poll that the stage has fenced.
                        let fences = |func| with_opcode(func, Opcode::SequencePoint).count();
                        let is_it = |other| {
                            other == opcode
                                && (opcode != Load || fences(&staged.func) <= fences(&stock))
                        };
                        assert!(
                            after.count(&staged.func, is_it) <= before.count(&stock, is_it),
                            "seed {seed}: more of {opcode} on {input:?}\n{stock}\n{}",
                            staged.func
                        );
                    }
                }
            },
        );
    }
}

#[test]
fn a_budget_may_run_out_at_any_step() {
    let mut harnesses =
        [&[], NO_EGRAPH].map(|flags| Harness::runnable(&[flags, target::NO_VERIFIER].concat()));
    let small = (0..).filter(|&seed| (25..50).contains(&insts(&generator::function(seed)).count()));
    let mut partial_results = 0;
    for seed in small.take(seeds(8).count()) {
        let (func, rng) = (generator::function(seed), &mut Rng::with_seed(seed));
        let harness = &mut harnesses[seed as usize % 2];
        let (options, inputs) = (random_options(rng), [(); 4].map(|()| Input::random(rng)));
        let within = |budget| options.clone().with_budget(budget);
        let (full, report) = harness
            .stage(&func, &within(Budget::unlimited()))
            .expect("no objection");
        let mut previous = func.clone();
        for steps in 0..=report.steps {
            let explain = |error| panic!("seed {seed}, {steps} steps: {error:#}");
            let pair = harness
                .optimize(&func, &within(Budget::steps(steps)))
                .unwrap_or_else(explain);
            if pair.staged.func == previous {
                continue;
            }
            if let Err(error) = harness.compare(&pair, &inputs, Route::Lower) {
                explain(error);
            }
            partial_results +=
                u32::from(pair.report.changed() && pair.report.stop == Stop::WorkLimit);
            previous = pair.staged.func;
        }
        assert_eq!(
            previous.to_string(),
            full.func.to_string(),
            "seed {seed}: the reported steps do not suffice"
        );
    }
    assert!(partial_results > 0, "no finished move was kept");
}

#[test]
fn a_deadline_may_fall_anywhere() {
    let mut harness = Harness::runnable(target::NO_VERIFIER);
    for seed in seeds(100) {
        let rng = &mut Rng::with_seed(seed);
        let limit = Duration::from_micros(rng.u64(..1000) >> rng.u32(..8));
        let options = random_options(rng).with_budget(Budget::time(limit));
        let result = harness.optimize(&generator::function(seed), &options);
        let result = result.and_then(|pair| pair.compare_evaluated(&[Input::random(rng)]));
        result.unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
    }
}

#[test]
fn off_leaves_the_function_to_stock_cranelift() {
    let isa = target::x86_64(target::NO_VERIFIER);
    let mut harness = Harness::new(isa.clone());
    let (mut compiled, mut identical) = (0, 0);
    for func in seeds(150)
        .map(generator::function)
        .filter(|func| !has_big_endian_access(func))
    {
        let mut pair = harness
            .optimize(&func, &Options::off())
            .expect("nothing to object to");
        assert_eq!(pair.report.stop, Stop::Off);
        assert!(pair.staged.func == pair.stock);
        let mut stock = Context::for_function(func);
        let stock = stock
            .compile(&*isa, &mut ControlPlane::default())
            .expect("it compiles");
        let direct = harness
            .lower(&mut pair.staged, Route::Lower)
            .expect("it compiles");
        assert_eq!(direct.code_buffer(), stock.code_buffer());
        // This route removes constant parameters a second time, which may change the bytes.
        let twin = harness
            .lower(&mut pair.staged, Route::Compile)
            .expect("it compiles");
        compiled += 1;
        identical += u32::from(twin.code_buffer() == stock.code_buffer());
    }
    println!("through `Context::compile`, {identical} of {compiled} functions have stock's bytes");
    assert!(2 * identical > compiled);
}
