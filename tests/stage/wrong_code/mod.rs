//! Miscompiles that other optimisers have had, one test each.
//!
//! Each function tempts the stage, and a harmless twin shows that the temptation is real.

mod addresses;
mod calls;
mod can_move;
mod conditions;
mod escapes;
mod memory;
mod stores;

use crate::support::clif::{do_loop, function, with_opcode};
use crate::support::evaluator::evaluate;
use crate::support::harness::{assert_always_as_stock, optimized};
use crate::support::target::NO_EGRAPH;
use crate::support::world::{Ending, Input, OBJECT_OFFSET_AT, THROW};
use cranelift_codegen::ir::{Function, Opcode, TrapCode};
use lospre::Options;

/// `v6` is null if `a` is zero, and `m` otherwise.
const NULLABLE: &str = "v5 = iconst.i64 0 \n v6 = select v2, v0, v5";

#[track_caller]
fn assert_moves(func: &Function) {
    let (_, reports) = assert_always_as_stock(func);
    assert!(
        reports.iter().any(|report| report.moves.expressions > 0),
        "nothing moved in\n{func}"
    );
}

#[track_caller]
fn assert_safe(func: &Function, hazard: impl Fn(&Ending) -> bool) {
    let (endings, _) = assert_always_as_stock(func);
    assert!(
        endings.iter().any(hazard),
        "no input meets the hazard in\n{func}"
    );
}

fn returns(ending: &Ending) -> bool {
    matches!(ending, Ending::Returned(_))
}

fn traps_with(expected: TrapCode) -> impl Fn(&Ending) -> bool {
    move |ending| matches!(ending, Ending::Trapped(code, _) if *code == expected)
}

/// Wasmtime #10340.
#[test]
fn a_readonly_load_stays_below_its_null_check() {
    let load = "v19 = load.i64 notrap readonly region0 v6+32768";
    let after = |guard| do_loop(NULLABLE, &format!("{guard} \n {load}"));
    let in_the_block = "store notrap region1 v10, v0+16384 \n trapz v6, user1";
    assert_safe(&after(in_the_block), traps_with(TrapCode::unwrap_user(1)));
    let by_a_branch = "brif v6, block2, block1 \n block1 cold: \n return v10 \n block2:";
    assert_safe(&after(by_a_branch), returns);
    assert_moves(&do_loop("v6 -> v0", load));
}

/// Wasmtime #5796.
#[test]
fn a_division_traps_only_after_the_effects_before_it() {
    let after = |effect| do_loop("", &format!("{effect} \n @2 v19 = sdiv v2, v3"));
    let check = "v20 = iadd v10, v2 \n @1 trapz v20, user1";
    assert_safe(&after(check), traps_with(TrapCode::unwrap_user(1)));
    for effect in [
        "store notrap region0 v10, v0",
        "v20 = call_indirect sig0, v4(v0, v10)",
    ] {
        assert_safe(
            &after(effect),
            traps_with(TrapCode::INTEGER_DIVISION_BY_ZERO),
        );
        assert_safe(&after(effect), traps_with(TrapCode::INTEGER_OVERFLOW));
    }
    assert_moves(&after(""));
}

#[test]
fn each_arm_keeps_the_location_of_its_trap() {
    let arms = |second| {
        let body = format!(
            "v20 = iadd v10, v2
                brif v20, block1, block2
            block1:
                @1 v21 = urem v2, v3
                jump block3(v21)
            block2:
                {second} v22 = urem v2, v3
                v23 = ineg v22
                jump block3(v23)
            block3(v19: i64):"
        );
        do_loop("", &body)
    };
    assert_safe(&arms("@2"), traps_with(TrapCode::INTEGER_DIVISION_BY_ZERO));
    assert_moves(&arms("@1"));
}

/// Wasmtime #10372.
#[test]
fn a_load_whose_value_is_not_needed_still_faults() {
    let faults = |ending: &Ending| matches!(ending, Ending::Faulted(..));
    let unused = "v20 = load.i64 region0 v6 \n brif v3, block1(v20), block1(v10) \n block1(v21: i64): \n v19 = ineg v10";
    assert_safe(&do_loop(NULLABLE, unused), faults);
    let known_on_one_path = "brif v2, block1, block2
        block1:
            store notrap region0 v10, v6
            jump block2
        block2:
            v19 = load.i64 region0 v6";
    assert_safe(&do_loop(NULLABLE, known_on_one_path), faults);
    assert_moves(&do_loop(NULLABLE, "v19 = load.i64 region0 v6"));
}

/// Wasmtime #8317 and #13381.
#[test]
fn a_reference_is_reloaded_after_a_safepoint() {
    let spill = format!(
        "v5 = load.i64 notrap v0+{OBJECT_OFFSET_AT}
        v6 = iadd v0, v5
        v7 = stack_addr.i64 ss0
        store notrap aligned region1 v6, v7"
    );
    let around = |middle| {
        let body = format!(
            "v20 = load.i64 notrap aligned region1 v7
            v21 = load.i64 notrap readonly region0 v20
            {middle}
            v22 = load.i64 notrap aligned region1 v7
            v23 = load.i64 notrap readonly region0 v22
            v19 = imul v21, v23"
        );
        do_loop(&spill, &body)
    };
    let call = "v24 = call_indirect sig0, v4(v0, v10), stack_map=[i64 @ ss0+0]";
    assert_safe(&around(call), returns);
    assert_moves(&around(""));
    let options = Options::default().with_load_motion(false);
    let pair = optimized(&around(""), NO_EGRAPH, &options);
    assert_eq!(with_opcode(&pair.staged.func, Opcode::Load).count(), 5);
}

/// Wasmtime #10593.
#[test]
fn try_call_writes_memory_and_its_split_edges_keep_their_values() {
    let func = function(&format!(
        "v5 = load.i64 notrap region0 v0
            v6 = iconst.i64 {THROW}
            v7 = select v2, v5, v6
            brif v3, block2(v5), block1
        block1 cold:
            try_call_indirect v4(v0, v7), sig0, block2(ret0), [default: block2(exn0)]
        block2(v8: i64):
            v9 = load.i64 notrap region0 v0
            v10 = imul v8, v9
            return v10"
    ));
    let (_, reports) = assert_always_as_stock(&func);
    assert!(reports.iter().any(|report| report.moves.split_edges == 2));
}

/// Wasmtime #14162.
#[test]
fn loads_that_differ_in_any_way_are_not_merged() {
    let after = |first| {
        let body = format!(
            "v20 = {first} \n v21 = load.i64 notrap little region0 v0 \n v19 = isub v20, v21"
        );
        do_loop("", &body)
    };
    for first in [
        "load.i64 notrap big region0 v0",
        "load.i64 notrap little region0 v0+8",
        "uload8.i64 notrap little region0 v0",
        "load.i64 notrap little region0 v0",
    ] {
        assert_moves(&after(first));
    }
    let stored = "store notrap big region0 v10, v0 \n v19 = load.i64 notrap little region0 v0";
    assert_safe(&do_loop("", stored), returns);
}

/// Wasmtime #14053.
#[test]
fn nothing_unsafe_rises_above_a_loop_that_may_not_end() {
    let spin = "jump block1 \n block1: \n brif v6, block2, block1 \n block2:";
    for work in ["v19 = load.i64 notrap region0 v6", "v19 = udiv v3, v2"] {
        let func = do_loop(NULLABLE, &format!("{spin} \n {work}"));
        assert_safe(&func, |ending| *ending == Ending::Endless);
        assert_moves(&do_loop("v6 -> v0", work));
    }
}

/// Wasmtime's epoch check in `(loop br 0)`: another thread writes the counter, the load is not
/// atomic, and the call is the only way out.
#[test]
fn a_poll_for_interruption_runs_in_every_iteration() {
    let func = function(
        "jump block1(v3)
        block1(v5: i64):
            v6 = load.i64 notrap aligned region0 v0
            v7 = icmp uge v6, v5
            brif v7, block2, block3(v5)
        block2 cold:
            v8 = call_indirect sig0, v4(v0, v2)
            jump block3(v8)
        block3(v9: i64):
            jump block1(v9)",
    );
    let input = Input {
        n: 0,
        a: 0,
        b: u64::MAX,
    };
    let chaotic = (0..12).map(|seed| Options::default().with_chaos(seed));
    for options in std::iter::once(Options::default()).chain(chaotic) {
        let func = optimized(&func, &[], &options).staged.func;
        let run = evaluate(&func, input);
        let [polls, tests] =
            [Opcode::Load, Opcode::Brif].map(|kind| run.count(&func, |opcode| opcode == kind));
        assert!(polls >= tests, "{options:?}\n{func}");
    }
}

/// Wasmtime #1697.
#[test]
fn every_table_entry_that_enters_a_loop_gets_the_hoisted_work() {
    assert_moves(&function(
        "v5 = ireduce.i32 v2
            v6 = iconst.i64 0
            v7 = iconst.i64 1
            br_table v5, block1(v6, v2), [block1(v7, v3), block2(v3), block1(v6, v2), block1(v7, v7)]
        block1(v10: i64, v11: i64):
            v12 = urem v2, v3
            v13 = iadd v11, v12
            v14 = iadd v10, v7
            v15 = icmp ult v14, v1
            brif v15, block1(v14, v13), block2(v13)
        block2(v16: i64):
            return v16",
    ));
}

/// SDCC bug 2942 and llvm-project #129141.
#[test]
fn a_load_does_not_pass_a_write_that_may_overlap_it() {
    let after = |write, flags| {
        let body = format!("{write} \n v19 = load.i64 notrap can_move {flags} v0");
        do_loop("v5 = iconst.i64 8 \n v6 = iadd v0, v5", &body)
    };
    for write in [
        "istore8 notrap region0 v10, v0+3",
        "istore16 notrap region0 v10, v0",
        "store notrap region0 v10, v6-4",
        "store notrap v10, v6-8",
        "v20 = atomic_rmw.i64 notrap region0 add v0, v5",
        "v20 = call_indirect sig0, v4(v0, v10)",
    ] {
        assert_safe(&after(write, "region0"), returns);
        assert_safe(&after(write, ""), returns);
    }
    assert_moves(&after("store notrap region1 v10, v0+16384", "region0"));
}

/// These seeds draw the least cost for the edge from `block1` to `block2`.
#[test]
fn a_sunk_value_is_not_made_again_on_an_edge_that_passes_it() {
    let func = function(
        "v5 = imul v2, v3
            brif v1, block1, block3(v1)
        block1:
            brif v2, block2(v5), block3(v2)
        block2(v6: i64):
            v7 = iadd v6, v5
            brif v3, block2(v7), block3(v7)
        block3(v8: i64):
            return v8",
    );
    for seed in [1088, 3417] {
        let pair = optimized(&func, NO_EGRAPH, &Options::default().with_chaos(seed));
        let inputs = [0, 3].map(|n| Input { n, a: 6, b: 0 });
        pair.compare_evaluated(&inputs).expect("same behaviour");
    }
}

#[test]
fn a_spectre_guard_and_its_load_stay_together() {
    let body = "v20 = icmp ugt v2, v3
        v21 = iconst.i64 0
        v22 = select_spectre_guard v20, v21, v0
        v19 = load.i64 region0 v22";
    let func = do_loop("", body);
    assert_safe(&func, |ending| matches!(ending, Ending::Faulted(..)));
    for seed in 0..32 {
        let staged = optimized(&func, NO_EGRAPH, &Options::default().with_chaos(seed))
            .staged
            .func;
        let source = |inst| {
            staged
                .dfg
                .value_def(staged.dfg.inst_args(inst)[0])
                .unwrap_inst()
        };
        for load in with_opcode(&staged, Opcode::Load) {
            let (guard, condition) = (source(load), source(source(load)));
            assert_eq!(staged.dfg.insts[guard].opcode(), Opcode::SelectSpectreGuard);
            assert_eq!(
                staged.layout.inst_block(condition),
                staged.layout.inst_block(load)
            );
        }
    }
    assert_moves(&do_loop(
        "",
        &body.replace("select_spectre_guard", "select"),
    ));
}

#[test]
fn an_overflow_flag_that_steers_a_spectre_guard_does_not_become_a_parameter() {
    let guarded_by = |select| {
        function(&format!(
            "brif v1, block1, block2
            block1:
                v10, v11 = umul_overflow v2, v3
                store region0 v10, v0
                jump block3
            block2:
                store region0 v2, v0
                jump block3
            block3:
                v20, v21 = umul_overflow v2, v3
                v22 = iconst.i64 0
                v23 = {select} v21, v22, v20
                return v23"
        ))
    };
    let passes_flag = |select, seed| {
        let options = Options::default().with_chaos(seed);
        let func = optimized(&guarded_by(select), NO_EGRAPH, &options)
            .staged
            .func;
        let opcode = str::parse(select).expect("it is an opcode");
        with_opcode(&func, opcode).any(|inst| {
            func.dfg
                .value_def(func.dfg.inst_args(inst)[0])
                .inst()
                .is_none()
        })
    };
    assert!((0..64).any(|seed| passes_flag("select", seed)));
    assert!(!(0..64).any(|seed| passes_flag("select_spectre_guard", seed)));
}

/// A parameter picks its input by a branch, which the processor may mispredict.
#[test]
fn what_depends_on_a_spectre_guard_does_not_become_a_parameter() {
    let guarded_by = |select| {
        function(&format!(
            "v5 = icmp ugt v2, v3
                v6 = iconst.i64 0
                v7 = {select} v5, v6, v0
                brif v1, block1, block2(v1)
            block1:
                v8 = load.i64 region0 v7
                jump block2(v8)
            block2(v9: i64):
                v10 = load.i64 region0 v7
                v11 = imul v9, v10
                return v11"
        ))
    };
    let (_, reports) = assert_always_as_stock(&guarded_by("select_spectre_guard"));
    assert!(reports.iter().all(|report| report.moves.loads == 0));
    assert_moves(&guarded_by("select"));
}
