//! Ways in which other optimisers have made code slower, one test each.
//!
//! Functions that stalled a compiler are in `limits`.

use crate::support::clif::{do_loop, function, insts, parse, with_opcode};
use crate::support::evaluator::evaluate;
use crate::support::harness::{Optimized, optimized};
use crate::support::target::NO_EGRAPH;
use crate::support::world::Input;
use cranelift_codegen::ir::{Function, Opcode};
use lospre::{Options, Technique};

#[track_caller]
fn assert_left_alone(func: &Function) {
    for flags in [&[], NO_EGRAPH] {
        let pair = optimized(func, flags, &Options::default());
        assert_eq!(pair.report.moves.expressions, 0, "{}", pair.staged.func);
    }
}

/// `work` in an arm and again after the join. Its values start with `v#`, and its result is `v#0`.
fn in_arm_and_join(work: &str) -> Function {
    let [first, second] = ["1", "2"].map(|prefix| work.replace('#', prefix));
    function(&format!(
        "brif v1, block1, block2(v3)
        block1:
            {first}
            jump block2(v10)
        block2(v5: i64):
            {second}
            v6 = imul v5, v20
            return v6"
    ))
}

/// Wasmtime #7306 and #1656.
#[test]
fn constants_and_offsets_are_not_hoisted() {
    let body = "v20 = iconst.i64 48
        v21 = iadd v0, v20
        store notrap region0 v10, v21
        v22 = iconst.i64 1000
        v23 = bxor v10, v22
        v24 = stack_addr.i64 ss0
        store notrap region1 v23, v24
        v19 = band v23, v20";
    assert_left_alone(&do_loop("", body));
}

/// Wasmtime #4123.
#[test]
fn a_compare_stays_fused_with_its_consumer() {
    assert_left_alone(&in_arm_and_join(
        "v#1 = icmp ult v2, v3 \n v#0 = select v#1, v0, v#",
    ));
    let branch = "v20 = icmp ult v2, v3
            brif v20, block1, block2
        block1:
            store notrap region0 v10, v0
            jump block2
        block2:
            v19 = ineg v10";
    let staged = optimized(&do_loop("", branch), NO_EGRAPH, &Options::default())
        .staged
        .func;
    for brif in with_opcode(&staged, Opcode::Brif) {
        let compare = staged.dfg.value_def(staged.dfg.inst_args(brif)[0]).inst();
        assert!(compare.is_some(), "a branch tests a parameter in\n{staged}");
    }
}

/// Wasmtime #10080.
#[test]
fn a_folded_load_does_not_get_a_second_use() {
    assert_left_alone(&in_arm_and_join(
        "v#1 = load.i64 notrap region0 v0 \n v#0 = iadd v#1, v#",
    ));
}

/// llvm-project #96838.
#[test]
fn address_arithmetic_does_not_become_a_parameter() {
    assert_left_alone(&in_arm_and_join(
        "v#1 = iconst.i64 3
        v#2 = ishl v2, v#1
        v#3 = iadd v0, v#2
        v#0 = load.i64 notrap region0 v#3+#00",
    ));
}

/// Wasmtime #4635.
#[test]
fn a_block_on_an_edge_of_cold_code_is_cold() {
    let body = "v20 = load.i64 notrap can_move region0 v0
            v19 = udiv v2, v20
            brif v19, block3, block1
        block1 cold:
            try_call_indirect v4(v0, v10), sig0, block3, [default: block3]
        block3:";
    let Optimized {
        stock,
        staged,
        report,
        ..
    } = optimized(&do_loop("", body), NO_EGRAPH, &Options::default());
    let layout = &staged.func.layout;
    let call = with_opcode(&staged.func, Opcode::TryCallIndirect)
        .next()
        .expect("calls stay");
    let after_call = staged
        .func
        .block_successors(layout.inst_block(call).expect("it is placed"));
    let new: Vec<_> = after_call
        .filter(|&block| !stock.dfg.block_is_valid(block))
        .collect();
    assert!(
        report.moves.split_edges > 0 && !new.is_empty(),
        "{}",
        staged.func
    );
    assert!(
        new.iter().all(|&block| layout.is_cold(block)),
        "{}",
        staged.func
    );
}

/// llvm-project #190386.
#[test]
fn a_loop_keeps_no_more_cheap_invariants_than_there_are_registers() {
    const INVARIANTS: usize = 40;
    let term = |k: usize| {
        let (load, sum) = (100 + 2 * k, 101 + 2 * k);
        format!(
            "v{load} = load.i64 notrap can_move region0 v0+{} \n v{sum} = imul v{}, v{load}\n",
            8 * k,
            sum - 2
        )
    };
    let terms: String = (0..INVARIANTS).map(term).collect();
    let func = do_loop(
        "",
        &format!(
            "v99 = ineg v10 \n {terms} v19 = ineg v{}",
            99 + 2 * INVARIANTS
        ),
    );
    let hoisted = |options: Options| optimized(&func, &[], &options).report.moves.loads as usize;
    assert_eq!(
        hoisted(Options::default().with(Technique::RegisterPressure, false)),
        INVARIANTS
    );
    assert!(hoisted(Options::default()) < 16);
}

/// The loop has no register to spare, but the move frees two for the one that it takes.
#[test]
fn a_move_is_credited_with_the_operands_that_it_frees() {
    let others = 100..116;
    let define = |k| format!("v{k} = load.i64 notrap region0 v0+{k}\n");
    let consume = |k| format!("v{} = imul v{}, v{k}\n", k + 101, k + 100);
    let body: String = others.clone().map(consume).collect();
    let body = format!("v20 = bxor v2, v3 \n v200 = imul v10, v20 \n {body} v19 -> v216");
    let func = do_loop(&others.map(define).collect::<String>(), &body);
    let runs = |credited| {
        let options = Options::default().with(Technique::OperandLifetimes, credited);
        let func = optimized(&func, NO_EGRAPH, &options).staged.func;
        evaluate(&func, Input { n: 10, a: 1, b: 2 }).count(&func, |opcode| opcode == Opcode::Bxor)
    };
    assert_eq!((runs(true), runs(false)), (1, 10));
}

/// GCC 4.4 translated an expression through each of eight conditionals in turn.
#[test]
fn a_row_of_conditionals_does_not_multiply_the_code() {
    let conditional = |k: usize| {
        let (v, arm, join) = (10 * k, 2 * k, 2 * k + 1);
        format!(
            "v{v}1 = iconst.i64 {}
                v{v}2 = band v3, v{v}1
                brif v{v}2, block{arm}, block{join}(v{}0)
            block{arm}:
                v{v}3 = bor v{}0, v{v}1
                jump block{join}(v{v}3)
            block{join}(v{v}0: i64):
                v{v}4 = udiv v2, v{v}0
                store notrap region0 v{v}4, v0\n",
            1 << k,
            v - 10,
            v - 10
        )
    };
    let row: String = (2..10).map(conditional).collect();
    let func = function(&format!("v100 = ineg v1 \n {row} return v900"));
    for flags in [&[], NO_EGRAPH] {
        let pair = optimized(&func, flags, &Options::default());
        let [before, after] = [&pair.stock, &pair.staged.func].map(|func| insts(func).count());
        assert!(
            2 * after <= 3 * before,
            "{before} instructions became {after}"
        );
    }
}

/// Enough unrelated work to make a function large.
fn padding() -> String {
    let store = |word| format!("store notrap region1 v2, v0+{}\n", 16384 + 8 * word);
    (0..1200).map(store).collect()
}

/// Blocks `20..40` in a row, which make a loop large.
fn long_way(to: &str) -> String {
    let hop = |block| format!("jump block{block} \n block{block}:\n");
    format!("{} jump {to}", (20..40).map(hop).collect::<String>())
}

/// In bzip2, inner loops took the value behind an outer parameter that stayed, so both were live.
#[test]
fn a_pruned_parameter_gives_way_to_the_nearest_one_that_stays() {
    let func = function(&format!(
        "jump block1(v2)
        block1(v10: i64):
            jump block2(v10)
        block2(v11: i64):
            jump block3(v11)
        block3(v12: i64):
            v13 = urem v12, v3
            brif v13, block4, block5(v12)
        block4:
            v14 = call_indirect sig0, v4(v0, v13)
            jump block5(v12)
        block5(v15: i64):
            v16 = call_indirect sig0, v4(v0, v15)
            brif v16, block3(v15), block6
        block6:
            {}
            {}
        block7:
            v17 = call_indirect sig0, v4(v0, v1)
            brif v17, block2(v15), block8
        block8:
            brif v1, block1(v17), block9
        block9:
            return v1",
        padding(),
        long_way("block7"),
    ));
    let pair = optimized(&func, &[], &Options::default());
    let staged = &pair.staged.func;
    assert!(pair.report.moves.pruned_parameters > 0, "{staged}");
    let call = with_opcode(staged, Opcode::CallIndirect).nth(1);
    let passed = staged.dfg.inst_args(call.expect("calls stay"))[2];
    assert_eq!(passed.to_string(), "v11");
}

/// In bzip2, a base that was loaded just before a hot loop got a long range, and was spilled.
#[test]
fn a_load_in_front_of_an_inner_loop_that_uses_it_stays() {
    let stays_in_the_outer_loop = |inner_operand: &str| {
        let func = function(&format!(
            "{}
                jump block1(v1)
            block1(v10: i64):
                v11 = load.i64 notrap can_move region0 v0
                store notrap region1 v11, v0+16384
                jump block2(v10)
            block2(v12: i64):
                v13 = iadd v12, {inner_operand}
                store notrap region1 v13, v0+16392
                brif v13, block2(v13), block3
            block3:
                v14 = iadd v10, v3
                brif v14, block1(v14), block4
            block4:
                return v14",
            padding(),
        ));
        let staged = optimized(&func, &[], &Options::default()).staged.func;
        let load = with_opcode(&staged, Opcode::Load)
            .next()
            .expect("it is needed");
        staged.layout.inst_block(load) != staged.layout.entry_block()
    };
    assert!(stays_in_the_outer_loop("v11"));
    assert!(!stays_in_the_outer_loop("v3"));
}

#[test]
fn a_loop_that_always_calls_is_not_rotated_for_its_own_sake() {
    let rotated = |work: &str| {
        let func = function(&format!(
            "jump block1(v1, v2)
        block1(v10: i64, v11: i64):
            brif v10, block2, block3
        block2:
            v12 = {work}
            v13 = iconst.i64 1
            v14 = isub v10, v13
            jump block1(v14, v12)
        block3:
            return v11"
        ));
        optimized(&func, &[], &Options::default())
            .report
            .moves
            .rotated_loops
    };
    assert_eq!(rotated("imul v11, v10"), 1);
    assert_eq!(rotated("call_indirect sig0, v4(v0, v11)"), 0);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn few_symbols_are_held_across_a_call() {
    let names = (0..16).map(|index| format!("gv{index} = symbol colocated %s{}\n", index % 8));
    let stores = |first: usize| {
        let store =
            |index| format!("v1{index} = symbol_value.i64 gv{index} \n store v1, v1{index}\n");
        String::from_iter((first..first + 8).map(store))
    };
    let func = parse(&format!(
        "function %f(i64, i64) system_v {{ \n {} sig0 = () system_v
        block0(v0: i64, v1: i64): \n {} call_indirect sig0, v0() \n {} return \n }}",
        String::from_iter(names),
        stores(0),
        stores(8),
    ));
    let staged = optimized(&func, &[], &Options::default()).staged.func;
    assert_eq!(
        with_opcode(&staged, Opcode::SymbolValue).count(),
        14,
        "{staged}"
    );
}
