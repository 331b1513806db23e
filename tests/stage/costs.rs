//! What the cost model decides on the files in `tests/losses` and `tests/gains`, and on their kin.

use crate::support::clif::{self, do_loop, in_loops, with_opcode};
use crate::support::evaluator::evaluate;
use crate::support::harness::{Optimized, assert_always_as_stock, optimized};
use crate::support::world::{Ending, Input};
use cranelift_codegen::ir::{Function, Opcode, TrapCode};
use lospre::{Moves, Options, Technique};

fn functions(path: &str) -> Vec<Function> {
    let text = clif::read(&clif::in_tests(&format!("{path}.clif")));
    cranelift_reader::parse_functions(&text).expect("it parses")
}

fn staged(path: &str, options: &Options) -> Optimized {
    optimized(&functions(path)[0], &[], options)
}

fn moves(path: &str) -> Moves {
    staged(path, &Options::default()).report.moves
}

/// `count` steps in an arm that runs only if `a` is set. `step` loads a word and defines `v#9`.
fn in_arm(count: usize, step: &str, end: &str) -> Function {
    let step = |k: usize| {
        let work = step.replace('#', &(100 + k).to_string());
        let load = format!(
            "v{}0 = load.i64 notrap can_move region0 v0+{}",
            100 + k,
            8 * k
        );
        format!(
            "{load} \n {work} \n store notrap region1 v{}9, v0+{}\n",
            100 + k,
            16384 + 8 * k
        )
    };
    let steps: String = (0..count).map(step).collect();
    let body = format!(
        "brif v2, block1, block2 \n block1: \n {steps} {end} \n jump block2 \n block2: \n v19 = ineg v10"
    );
    do_loop("", &body)
}

/// How often `opcode` runs although its arm never does.
fn wasted(func: &Function, opcode: Opcode) -> u64 {
    let staged = optimized(func, &[], &Options::default()).staged.func;
    evaluate(&staged, Input { n: 5, a: 0, b: 1 }).count(&staged, |other| other == opcode)
}

#[test]
fn a_loop_has_one_allowance_for_the_work_of_its_arms() {
    let root = "v#1 = fcvt_from_sint.f64 v#0 \n v#2 = sqrt v#1 \n v#9 = bitcast.i64 v#2";
    for (step, opcode) in [(root, Opcode::Sqrt), ("v#9 = udiv v3, v#0", Opcode::Udiv)] {
        assert_eq!(wasted(&in_arm(1, step, ""), opcode), 1);
        assert_eq!(wasted(&in_arm(4, step, ""), opcode), 1);
    }
}

#[test]
fn an_arm_that_may_never_run_gets_only_free_registers() {
    let hoisted = wasted(
        &in_arm(16, "v#1 = bxor v#0, v3 \n v#9 = iadd v#1, v10", ""),
        Opcode::Load,
    );
    assert!((1..=8).contains(&hoisted), "{hoisted}");
    assert_eq!(moves("losses/products_in_idle_arm").expressions, 0);
}

#[test]
fn an_arm_with_a_call_gets_no_register_that_the_call_would_take() {
    let product = "v#9 = imul v#0, v3";
    let call = "v20 = call_indirect sig0, v4(v0, v10)";
    let frozen = |end| {
        clif::parse(
            &in_arm(1, product, end)
                .to_string()
                .replace("notrap can_move", "notrap readonly can_move"),
        )
    };
    let in_loop = |func: &Function| {
        let flags = crate::support::target::NO_EGRAPH;
        optimized(func, flags, &Options::default())
            .report
            .moves
            .expressions
            == 0
    };
    assert!(!in_loop(&frozen("")));
    assert!(in_loop(&frozen(call)));
}

#[test]
fn a_loop_is_not_rotated_where_that_unfolds_its_loads() {
    let func = &functions("losses/rotation_unfolds_loads")[0];
    let moves = optimized(func, &[], &Options::default()).report.moves;
    assert_eq!((moves.rotated_loops, moves.loads), (0, 1));
    let unneeded = clif::parse(&func.to_string().replace("return v4", "return v1"));
    let total_in_memory = clif::parse(&unneeded.to_string().replace(
        "jump block1(v45, v43)",
        "store notrap region0 v43, v0 \n jump block1(v45, v43)",
    ));
    assert_eq!(
        optimized(&total_in_memory, &[], &Options::default())
            .report
            .moves
            .rotated_loops,
        1
    );
}

#[test]
fn forwarding_does_not_split_an_add_to_memory() {
    let options = Options::default()
        .with_unshared_memory(true)
        .with(Technique::SlotPromotion, false);
    let forwarded = |options| {
        staged("losses/add_to_memory", &options)
            .report
            .moves
            .forwarded
    };
    assert_eq!(forwarded(options.clone()), 0);
    assert!(forwarded(options.with(Technique::RegisterPressure, false)) > 0);
}

#[test]
fn only_the_least_dividend_needs_a_test_for_overflow() {
    let pair = staged("losses/constant_dividend", &Options::default());
    assert_eq!(pair.report.moves.split_divisions, 1);
    assert_eq!(with_opcode(&pair.staged.func, Opcode::Trapz).count(), 1);
    for (dividend, overflows) in [
        ("0x8000_0000_0000_0000", true),
        ("0x4000_0000_0000_0000", false),
        ("0", false),
    ] {
        let body = format!(
            "store notrap region0 v10, v0 \n v20 = iconst.i64 {dividend} \n v19 = sdiv v20, v3"
        );
        let (endings, reports) = assert_always_as_stock(&do_loop("", &body));
        let is_overflow =
            |ending: &Ending| matches!(ending, Ending::Trapped(TrapCode::INTEGER_OVERFLOW, _));
        assert_eq!(endings.iter().any(is_overflow), overflows);
        assert!(
            reports
                .iter()
                .any(|report| report.moves.split_divisions > 0)
        );
    }
}

#[test]
fn a_loop_is_peeled_where_that_is_less_code_than_splitting_its_divisions() {
    let pair = staged("losses/long_division_chain", &Options::default());
    let moves = pair.report.moves;
    assert_eq!((moves.peeled_loops, moves.split_divisions), (1, 0));
    assert_eq!(
        in_loops(&pair.staged.func, Opcode::Sdiv) + in_loops(&pair.staged.func, Opcode::Udiv),
        0
    );
}

#[test]
fn a_sum_in_memory_goes_round_the_back_edge() {
    assert_eq!(moves("gains/n0_sum_kept_in_memory").forwarded, 1);
    assert_eq!(moves("gains/n0b_sum_in_memory_priced_out").forwarded, 1);
}

/// The function is large, and a second loop reads the sum while it writes elsewhere.
#[test]
fn a_sum_in_memory_is_found_beside_other_work() {
    let padding: String = (0..300)
        .map(|word| format!("store v2, v0+{}\n", 16384 + 8 * word))
        .collect();
    let counted = |k: u32, body: &str| {
        format!(
            "jump block{k}(v5)
            block{k}(v{k}0: i64):
                v{k}1 = ishl v{k}0, v7
                v{k}2 = iadd v0, v{k}1
                v{k}3 = load.f64 v{k}2+64
                v{k}4 = load.f64 v0
                v{k}5 = fadd v{k}4, v{k}3
                {body}
                v{k}6 = iadd v{k}0, v6
                v{k}7 = icmp ult v{k}6, v1
                brif v{k}7, block{k}(v{k}6), block{k}9
            block{k}9:\n"
        )
    };
    let loops = [counted(1, "store v15, v0"), counted(2, "store v25, v22+64")];
    for order in [[0, 1], [1, 0]] {
        let [first, second] = order.map(|index| &loops[index]);
        let func = clif::function(&format!(
            "v5 = iconst.i64 0 \n v6 = iconst.i64 1 \n v7 = iconst.i64 3 \n {padding} {first} {second} return v1"
        ));
        let pair = optimized(&func, &[], &Options::default());
        let run = evaluate(&pair.staged.func, Input { n: 20, a: 0, b: 0 });
        assert!(
            run.count(&pair.staged.func, |opcode| opcode == Opcode::Load) <= 3 * 20 + 1,
            "{order:?}"
        );
    }
}

#[test]
fn an_invariant_leaves_a_loop_of_many_blocks_in_a_large_function() {
    let pair = staged("gains/e1_row_address_in_wide_loop", &Options::default());
    let [stock, staged] = [&pair.stock, &pair.staged.func].map(|func| clif::insts(func).count());
    assert!(2 * staged < stock, "{stock} instructions became {staged}");
}

#[test]
fn an_outer_loop_is_not_rotated_for_work_that_may_run_anywhere() {
    let func = clif::function(
        "jump block1(v1)
        block1(v10: i64):
            brif v10, block2, block5
        block2:
            v11 = load.i64 notrap can_move region0 v0
            v12 = imul v11, v11
            v13 = imul v12, v10
            jump block3(v13)
        block3(v14: i64):
            store notrap region1 v14, v0+16384
            v15 = ushr v14, v2
            brif v15, block3(v15), block4
        block4:
            v16 = ushr v10, v2
            jump block1(v16)
        block5:
            return v1",
    );
    let moves = optimized(&func, &[], &Options::default()).report.moves;
    assert_eq!((moves.rotated_loops, moves.loads), (0, 1));
}

/// 32 loads and 32 products leave a loop that is assumed to make 32 trips.
#[test]
fn a_saving_is_reported_once() {
    let report = staged("losses/long_product_chain", &Options::default()).report;
    let cycles_a_trip = report.estimated_saving / 32.0;
    assert!((64.0..=160.0).contains(&cycles_a_trip), "{cycles_a_trip}");
}
