//! Huge functions: no recursion, no stall, and bounded growth.

use crate::support::clif::{function, insts};
use crate::support::harness::Harness;
use crate::support::target::{self, NO_EGRAPH, NO_VERIFIER};
use crate::support::world::Input;
use cranelift_codegen::ir::Function;
use lospre::{Budget, Options, Stop};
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
