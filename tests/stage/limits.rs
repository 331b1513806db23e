//! Huge functions: no recursion, no stall, and bounded growth.

use crate::support::clif::{function, insts, with_opcode};
use crate::support::harness::Harness;
use crate::support::target::{self, NO_EGRAPH, NO_VERIFIER};
use crate::support::world::Input;
use cranelift_codegen::ir::{Function, Opcode};
use lospre::{Budget, Options, Report, Stop};
use std::time::Duration;

const STACK_SIZE: usize = 256 << 10;

/// Builds a function from `count` numbered parts. Part `k` is entered at `block{k}` with the
/// running sum `v{k}0`, has `v{k}2` as that sum plus a redundant quotient, and ends with `exits`.
fn shape(count: usize, entry: &str, exits: impl Fn(usize) -> String) -> Function {
    let part = |k| {
        format!(
            "block{k}(v{k}0: i64):
                v{k}1 = udiv v2, v3
                v{k}2 = iadd v{k}0, v{k}1
                {}\n",
            exits(k)
        )
    };
    let (parts, last) = ((1..=count).map(part).collect::<String>(), count + 1);
    function(&format!(
        "{entry} \n {parts} block{last}(v{last}0: i64): \n v6 = udiv v2, v3 \n v7 = iadd v6, v{last}0 \n return v7"
    ))
}

const ENTER: &str = "jump block1(v1)";

/// Wasmtime #4923.
fn chain(count: usize) -> Function {
    shape(count, ENTER, |k| format!("jump block{}(v{k}2)", k + 1))
}

/// Wasmtime #3441. Each loop runs until the sum is odd.
fn many_loops(count: usize) -> Function {
    let exits = |k| {
        format!(
            "v{k}3 = band v{k}2, v1 \n brif v{k}3, block{}(v{k}2), block{k}(v{k}2)",
            k + 1
        )
    };
    shape(count, ENTER, exits)
}

/// The second half of the parts closes the loops that the first half opens.
fn deep_nest(count: usize) -> Function {
    shape(count, ENTER, |k| match k > count / 2 {
        true => format!(
            "brif v1, block{}(v{k}2), block{}(v{k}2)",
            k + 1,
            count + 1 - k
        ),
        false => format!("jump block{}(v{k}2)", k + 1),
    })
}

fn huge_table(count: usize) -> Function {
    let targets: Vec<_> = (1..=count).map(|k| format!("block{k}(v1)")).collect();
    let entry = format!(
        "v5 = ireduce.i32 v1 \n br_table v5, block1(v2), [{}]",
        targets.join(", ")
    );
    shape(count, &entry, |k| {
        format!(
            "jump block{}(v{k}2)",
            (k + 1 + k % 2 * count).min(count + 1)
        )
    })
}

/// A graph far too wide for the tree solver.
fn tangled_gotos(count: usize) -> Function {
    let anywhere = |k: usize| fastrand::Rng::with_seed(k as u64).usize(1..=count);
    shape(count, ENTER, |k| {
        format!(
            "brif v1, block{}(v{k}2), block{}(v{k}2)",
            k + 1,
            anywhere(k)
        )
    })
}

/// Runs the stage alone on a small stack, at two sizes, and compares the counted work.
fn assert_scales(shape: fn(usize) -> Function, blocks: usize) {
    let flags = [NO_EGRAPH, NO_VERIFIER].concat();
    let [small, large] = [blocks / 10, blocks].map(|blocks| {
        let mut stage = Harness::new(target::x86_64(&flags)).stage;
        let mut context = cranelift_codegen::Context::for_function(shape(blocks));
        let (size, input) = (insts(&context.func).count(), Input { n: 1, a: 7, b: 2 });
        let run = |func: &Function| crate::support::evaluator::evaluate(func, input).outcome;
        let expected = run(&context.func);
        let thread = std::thread::Builder::new().stack_size(STACK_SIZE);
        let work = move || {
            (
                stage.optimize(&mut context, &Options::default()),
                context.func,
            )
        };
        let (report, func) = thread
            .spawn(work)
            .expect("a thread starts")
            .join()
            .expect("no panic");
        assert_eq!(run(&func), expected);
        assert!(
            insts(&func).count() <= 2 * size,
            "the function more than doubled"
        );
        report.expect("the function is valid")
    });
    assert!(small.changed() || small.stop != Stop::Finished, "{small}");
    assert!(
        large.steps <= 13 * small.steps,
        "{} steps grew to {}",
        small.steps,
        large.steps
    );
}

#[test]
fn a_long_chain() {
    assert_scales(chain, 15_000);
}

#[test]
fn twenty_thousand_loops() {
    assert_scales(many_loops, 20_000);
}

#[test]
fn a_deep_nest() {
    assert_scales(deep_nest, 10_000);
}

#[test]
fn a_huge_table() {
    assert_scales(huge_table, 10_000);
}

#[test]
fn a_tangle_of_gotos() {
    assert_scales(tangled_gotos, 5_000);
}

/// Runs the stage on the function with this body, without a budget, and bounds its counted work.
fn optimize_in_linear_time(body: &str) -> (Function, Function, Report) {
    let func = function(body);
    let mut harness = Harness::new(target::x86_64(&[NO_EGRAPH, NO_VERIFIER].concat()));
    let mut context = cranelift_codegen::Context::for_function(func.clone());
    let options = Options::default().with_budget(Budget::unlimited());
    let report = harness.stage.optimize(&mut context, &options);
    let report = report.expect("the function is valid");
    assert!(report.steps < 100 * func.dfg.num_insts() as u64, "{report}");
    (func, context.func, report)
}

/// One edit is never interrupted, so it must be linear. Here a single move replaces the
/// instruction that `part` repeats, and quadratic work would take hundreds of times as long.
fn assert_one_move_is_linear(start: &str, part: fn(usize) -> String) {
    const PARTS: usize = 20_000;
    let parts: String = (10..10 + PARTS).map(|k| part(k) + "\n").collect();
    let body = format!("{start} \n {parts} return v{}0", 9 + PARTS);
    let (func, staged, report) = optimize_in_linear_time(&body);
    assert!(report.moves.removed as usize >= PARTS - 1, "{report}");
    assert!(report.steps < 200 * PARTS as u64, "{report}");
    let input = Input { n: 3, a: 7, b: 2 };
    let run = |func| crate::support::evaluator::evaluate(func, input).outcome;
    assert_eq!(run(&staged), run(&func));
}

#[test]
fn a_chain_of_loads_that_each_read_back_the_last() {
    assert_one_move_is_linear("store notrap v2, v0", |k| {
        format!("v{k}0 = load.i64 notrap v0 \n store notrap v{k}0, v0")
    });
}

#[test]
fn a_long_sum_of_forwarded_loads() {
    assert_one_move_is_linear("store notrap v2, v0 \n v90 = iconst.i64 0", |k| {
        format!(
            "v{k}1 = load.i64 notrap v0 \n v{k}0 = iadd v{}0, v{k}1",
            k - 1
        )
    });
}

#[test]
fn a_product_that_loses_thousands_of_users() {
    assert_one_move_is_linear("v5 = imul v1, v2 \n jump block1 \n block1:", |k| {
        format!("v{k}0 = udiv v5, v3 \n store notrap v{k}0, v0")
    });
}

/// Each loop is asked whether it wants to be rotated, which must not take a look at every use.
#[test]
fn thousands_of_loops_that_are_tested_at_the_top() {
    const LOOPS: usize = 20_000;
    let part = |k: usize| {
        let [test, body, exit] = [0, 1, 2].map(|index| 3 * k + index);
        format!(
            "jump block{test}
            block{test}:
                brif v1, block{body}, block{exit}
            block{body}:
                v{k}0 = bitrev v2
                store notrap v{k}0, v0
                jump block{test}
            block{exit}:\n"
        )
    };
    let body = (1..=LOOPS).map(part).collect::<String>() + "return v1";
    let (_, staged, report) = optimize_in_linear_time(&body);
    assert!(report.moves.rotated_loops > 0, "{report}");
    assert_eq!(with_opcode(&staged, Opcode::Bitrev).count(), 1);
}

#[test]
fn the_checker_accepts_large_and_wide_functions() {
    let mut harness = Harness::new(target::x86_64(NO_EGRAPH));
    for shape in [chain, many_loops, deep_nest, huge_table, tangled_gotos] {
        for options in [Options::default(), Options::default().with_chaos(3)] {
            let pair = harness.optimize(&shape(200), &options.with_budget(Budget::unlimited()));
            let pair = pair.expect("no objection");
            assert!(pair.report.changed(), "{}", pair.report);
            pair.compare_evaluated(&[Input { n: 1, a: 7, b: 2 }])
                .expect("same behaviour");
        }
    }
}

#[test]
fn an_empty_budget_leaves_the_function_as_stock_and_says_why() {
    let mut harness = Harness::new(target::x86_64(NO_EGRAPH));
    for (budget, stop) in [
        (Budget::steps(0), Stop::WorkLimit),
        (Budget::time(Duration::ZERO), Stop::Deadline),
    ] {
        let pair = harness.optimize(&many_loops(1000), &Options::default().with_budget(budget));
        let pair = pair.expect("no objection");
        assert_eq!(pair.report.stop, stop);
        assert!(pair.staged.func == pair.stock);
    }
}

#[test]
fn past_the_size_limit_a_function_is_left_as_stock() {
    const MOST_BLOCKS: usize = 1 << 19;
    let mut harness = Harness::new(target::x86_64(&[NO_EGRAPH, NO_VERIFIER].concat()));
    let mut func = chain(2);
    for (blocks, stop) in [
        (MOST_BLOCKS, Stop::Finished),
        (MOST_BLOCKS + 1, Stop::TooLarge),
    ] {
        while func.dfg.num_blocks() < blocks {
            func.dfg.make_block();
        }
        let pair = harness
            .optimize(&func, &Options::default())
            .expect("no objection");
        assert_eq!(pair.staged.func == pair.stock, stop == Stop::TooLarge);
        assert_eq!(pair.report.stop, stop);
    }
}
