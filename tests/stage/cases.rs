//! The kinds of function that stock Cranelift leaves slow: the dear work must leave the hot path.

use crate::support::clif;
use crate::support::evaluator::evaluate;
use crate::support::harness::{assert_always_as_stock, optimized};
use crate::support::world::Input;
use cranelift_codegen::ir::{Function, Opcode};
use lospre::Options;

const HOT: Input = Input {
    n: 2100,
    a: 1_000_003,
    b: 77,
};

fn dear_work(func: &Function, input: Input) -> u64 {
    use Opcode::{Fdiv, Sdiv, Sqrt, Srem, Udiv, Urem};
    evaluate(func, input).count(func, |opcode| {
        matches!(opcode, Sqrt | Fdiv | Udiv | Urem | Sdiv | Srem)
    })
}

#[test]
fn the_samples_do_as_little_dear_work_as_their_placed_versions() {
    for path in clif::files(&clif::in_tests("cases")) {
        let name = path.display();
        let functions = cranelift_reader::parse_functions(&clif::read(&path)).expect("it parses");
        let [plain, placed] = &functions[..] else {
            panic!("{name} should hold two functions")
        };
        assert_always_as_stock(plain);
        let pair = optimized(plain, &[], &Options::default());
        pair.compare_evaluated(&[HOT]).expect("same behaviour");
        let [stock, staged, ideal] =
            [&pair.stock, &pair.staged.func, placed].map(|func| dear_work(func, HOT));
        // The e-graph no longer sinks work into a loop that is tested at the top.
        let is_mended = cfg!(cranelift_since = "137") && path.ends_with("a4_sunk_by_egraph.clif");
        assert!(stock > ideal || is_mended, "{name} has nothing to gain");
        assert!(
            staged <= ideal + stock.saturating_sub(ideal) / 50,
            "{name}: {staged} dear instructions ran, against {stock} with stock and {ideal} at best\n{}",
            pair.staged.func
        );
    }
}

/// Dear operations from `v30` to `v39`.
const OPERATIONS: [&str; 6] = [
    "v31 = fcvt_from_uint.f64 v30 \n v32 = sqrt v31 \n v39 = bitcast.i64 v32",
    "v31 = fcvt_from_sint.f32 v30 \n v32 = f32const 0x1.8p1 \n v33 = fdiv v32, v31 \n v34 = bitcast.i32 v33 \n v39 = uextend.i64 v34",
    "v39 = udiv v2, v30",
    "v39 = sdiv v2, v30",
    "v39 = srem v2, v30",
    "v31 = ireduce.i32 v2 \n v32 = ireduce.i32 v30 \n v33 = urem v31, v32 \n v39 = uextend.i64 v33",
];

/// Loop bodies. They see the counter `v10` and an operand `v12`, define `v30` for the operation,
/// and end in `block9` with the operand's next value. `RARELY` goes to `block1`, or else the
/// block named after it.
const KINDS: [(&str, &str); 7] = [
    ("invariant", "v30 -> v3 \n OPERATION \n jump block9(v12)"),
    (
        "rarely changed",
        "v30 -> v12 \n OPERATION \n RARELY block9(v12)
        block1 cold: \n v20 = iadd v12, v3 \n jump block9(v20)",
    ),
    (
        "rarely clobbered",
        "v30 = load.i64 notrap can_move region0 v0 \n OPERATION \n RARELY block9(v12)
        block1 cold: \n v20 = call_indirect sig0, v4(v0, v10) \n jump block9(v12)",
    ),
    (
        "guarded load",
        "trapz v3, user1 \n v30 = load.i64 notrap region0 v0+24 \n OPERATION \n jump block9(v12)",
    ),
    (
        "after a store",
        "store notrap region1 v10, v0+16384 \n v30 -> v3 \n OPERATION \n jump block9(v12)",
    ),
    (
        "behind a redundant parameter",
        "v30 -> v12 \n OPERATION \n RARELY block9(v12)
        block1 cold: \n store notrap region1 v10, v0+16384 \n jump block9(v12)",
    ),
    (
        "stored on the hot path",
        "RARELY block2
        block2: \n store notrap region0 v3, v0+88 \n jump block3
        block1 cold: \n v20 = call_indirect sig0, v4(v0, v10) \n jump block3
        block3: \n v30 = load.i64 notrap region0 v0+88 \n OPERATION \n jump block9(v12)",
    ),
];

const RARELY: &str =
    "v25 = iconst.i64 63 \n v26 = band v10, v25 \n v27 = icmp eq v26, v25 \n brif v27, block1,";

/// `body` in a loop of `n` trips, inside `outer` loops of two, after `padding` unrelated stores.
fn nest(body: &str, top_tested: bool, outer: usize, padding: usize) -> Function {
    let pad = |word| format!("store notrap region1 v2, v0+{}\n", 16392 + 8 * word);
    let (mut head, mut tail) = ((0..padding).map(pad).collect::<String>(), String::new());
    for level in 1..=outer {
        let below = level - 1;
        head += &format!(
            "jump block10{level}(v5, v20{below}, v21{below}) \n block10{level}(v10{level}: i64, v20{level}: i64, v21{level}: i64):\n"
        );
        tail = format!(
            "brif v10{level}, block11{level}, block10{level}(v6, v14, v15) \n block11{level}:\n{tail}"
        );
    }
    let (test, repeat) = match top_tested {
        true => (
            "v13 = icmp ult v10, v1 \n brif v13, block11, block12(v11, v12) \n block11:",
            "jump block10(v41, v42, v40)",
        ),
        false => (
            "",
            "v13 = icmp ult v41, v1 \n brif v13, block10(v41, v42, v40), block12(v42, v40)",
        ),
    };
    clif::function(&format!(
        "v5 = iconst.i64 0
            v6 = iconst.i64 1
            v200 = ineg v2
            v210 = iadd v3, v6
            {head}
            jump block10(v5, v20{outer}, v21{outer})
        block10(v10: i64, v11: i64, v12: i64):
            {test}
            {body}
        block9(v40: i64):
            v41 = iadd v10, v6
            v43 = iadd v39, v10
            v42 = bxor v11, v43
            {repeat}
        block12(v14: i64, v15: i64):
            {tail}
            return v14"
    ))
}

#[test]
fn variations_of_the_samples_gain_alike() {
    let input = Input { n: 128, ..HOT };
    let mut missed = Vec::new();
    for (kind, body) in KINDS {
        for operation in OPERATIONS {
            let body = body
                .replace("OPERATION", operation)
                .replace("RARELY", RARELY);
            for (top_tested, outer) in [(false, 0), (true, 0), (false, 2), (true, 1), (true, 3)] {
                let pair = optimized(&nest(&body, top_tested, outer, 0), &[], &Options::default());
                let edges = [
                    Input {
                        n: 0,
                        b: 0,
                        ..input
                    },
                    Input { b: 0, ..input },
                    input,
                ];
                pair.compare_evaluated(&edges).expect("same behaviour");
                let (left, trips) = (dear_work(&pair.staged.func, input), input.n << outer);
                if left > trips / 16 {
                    missed.push(format!("{kind}, {operation:?}, top-tested {top_tested}, in {outer} loops: {left} of {trips}"));
                }
            }
        }
    }
    assert!(
        missed.is_empty(),
        "dear work stayed in the loop:\n{}",
        missed.join("\n")
    );
}

#[test]
fn work_for_a_cold_block_leaves_the_hot_one() {
    for operation in &OPERATIONS[..2] {
        let body = format!(
            "v30 = iadd v10, v2 \n {} \n brif v3, block9(v12), block1
            block1 cold: \n store notrap region0 v38, v0 \n jump block9(v12)",
            operation.replace("v39", "v39 -> v10 \n v38")
        );
        for top_tested in [false, true] {
            let flags = crate::support::target::NO_EGRAPH;
            let pair = optimized(&nest(&body, top_tested, 1, 0), flags, &Options::default());
            assert_eq!(dear_work(&pair.stock, HOT), 2 * HOT.n);
            assert_eq!(dear_work(&pair.staged.func, HOT), 0, "{}", pair.staged.func);
        }
    }
}

#[test]
fn one_iteration_serves_the_next() {
    let root = |from, to| format!("v{to}1 = fcvt_from_sint.f64 {from} \n v{to}2 = sqrt v{to}1 \n");
    let body = format!(
        "v20 = iconst.i64 1 \n v21 = iadd v10, v20 \n {} {} v22 = fadd v32, v42 \n v19 = bitcast.i64 v22",
        root("v10", 3),
        root("v21", 4)
    );
    let pair = optimized(&clif::do_loop("", &body), &[], &Options::default());
    pair.compare_evaluated(&[HOT]).expect("same behaviour");
    assert_eq!(
        dear_work(&pair.staged.func, HOT),
        HOT.n + 1,
        "{}",
        pair.staged.func
    );
}

/// A large function is read only in part, and must still show its loops' work.
#[test]
fn a_loop_gains_alike_in_a_large_function() {
    const PRODUCTS: &str = "v31 = imul v30, v2 \n v32 = imul v31, v31 \n v39 = imul v32, v30";
    let input = Input { n: 128, ..HOT };
    let mut missed = Vec::new();
    for (kind, body) in KINDS {
        for operation in [OPERATIONS[0], OPERATIONS[2], PRODUCTS] {
            let body = body
                .replace("OPERATION", operation)
                .replace("RARELY", RARELY);
            for (top_tested, padding) in [(false, 100), (true, 200), (false, 1200), (true, 1200)] {
                let pair = optimized(
                    &nest(&body, top_tested, 0, padding),
                    &[],
                    &Options::default(),
                );
                pair.compare_evaluated(&[input]).expect("same behaviour");
                let func = &pair.staged.func;
                let products = evaluate(func, input).count(func, |opcode| opcode == Opcode::Imul);
                if dear_work(func, input) + products > 12 {
                    missed.push(format!("{kind}, {top_tested}, {padding}: {operation}"));
                }
            }
        }
    }
    assert!(missed.is_empty(), "work stays in the loop: {missed:#?}");
}
