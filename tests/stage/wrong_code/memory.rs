//! Stack slots, stores and copied blocks: the cases in which one missed path changes a value.

use super::{assert_safe, returns};
use crate::support::clif::{function, parse, with_opcode};
use crate::support::harness::{Harness, Route, assert_always_as_stock, optimized};
use crate::support::target::{self, NO_EGRAPH};
use crate::support::world::{LENT, THROW};
use cranelift_codegen::ir::{Function, Opcode};
use lospre::Options;

/// As `function`, with `v5` the address of a slot of 48 bytes.
pub(super) fn with_slot(body: &str) -> Function {
    parse(&format!(
        "function %test(i64, i64, i64, i64, i64) -> i64 system_v {{
            ss0 = explicit_slot 48, align = 16
            sig0 = (i64, i64) -> i64 system_v
        block0(v0: i64, v1: i64, v2: i64, v3: i64, v4: i64):
            v5 = stack_addr.i64 ss0
            {body}
        }}"
    ))
}

#[track_caller]
fn assert_promoted(func: &Function) {
    assert_safe(func, returns);
    let pair = optimized(func, &[], &Options::default());
    assert_eq!(with_opcode(&pair.staged.func, Opcode::StackAddr).count(), 0);
}

#[test]
fn a_handler_sees_the_store_before_its_own_call() {
    assert_promoted(&with_slot(&format!(
        "v6 = iconst.i64 {THROW}
            v7 = select v2, v6, v1
            store notrap v1, v5
            try_call_indirect v4(v0, v7), sig0, block1(ret0), [default: block2(exn0)]
        block1(v8: i64):
            istore16 notrap v8, v5+2
            v9 = select v3, v6, v1
            try_call_indirect v4(v0, v9), sig0, block2(ret0), [default: block2(exn0)]
        block2(v10: i64):
            v11 = load.i64 notrap v5
            v12 = bxor v10, v11
            return v12"
    )));
}

#[test]
fn accesses_that_straddle_each_other_see_the_same_bytes() {
    assert_promoted(&with_slot(
        "v6 = iconcat v2, v3
            store notrap v6, v5
            brif v1, block1, block2
        block1:
            istore32 notrap v1, v5+7
            jump block2
        block2:
            v7 = sload16.i64 notrap v5+6
            v8 = load.f64 notrap v5+3
            v9 = bitcast.i64 v8
            v10 = sload32 notrap v5+12
            v11 = bxor v7, v9
            v12 = iadd v11, v10
            return v12",
    ));
}

#[test]
fn a_big_endian_store_does_not_supply_its_low_bytes() {
    for load in [
        "load.i64 notrap",
        "uload16.i64 notrap big",
        "uload8.i64 notrap",
    ] {
        let body =
            format!("v6 = iadd v2, v1 \n store notrap big v6, v5 \n v7 = {load} v5 \n return v7");
        assert_safe(&with_slot(&body), returns);
    }
}

#[test]
fn a_slot_in_a_stack_map_keeps_its_stores_and_loads() {
    let func = with_slot(
        "store notrap v2, v5
            v6 = call_indirect sig0, v4(v0, v1), stack_map=[i64 @ ss0+0]
            v7 = load.i64 notrap v5
            store notrap v3, v5
            return v7",
    );
    let (_, reports) = assert_always_as_stock(&func);
    assert!(reports.iter().all(|r| r.moves.promoted_slots == 0));
}

#[test]
fn reading_a_lane_does_not_divide_the_next_field() {
    let func = with_slot(
        "v6 = load.i32x4 notrap v0
            v7 = load.i8x8 notrap v0+16
            store notrap v6, v5
            store notrap v7, v5+16
            v8 = uload32 notrap v5+12
            v9 = load.i8x8 notrap v5+16
            store notrap v9, v0+32
            return v8",
    );
    let pair = optimized(&func, &[], &Options::default());
    assert_eq!(pair.report.moves.promoted_slots, 1);
}

#[test]
fn a_vector_without_constants_needs_none_for_a_path_without_a_store() {
    let func = with_slot(
        "brif v1, block1, block2
        block1:
            v6 = load.i16x2 notrap v0
            store notrap v6, v5
            jump block2
        block2:
            v7 = load.i16x2 notrap v5
            store notrap v7, v0+8
            return v1",
    );
    let mut harness = Harness::new(target::named("aarch64", &[], &[]));
    let mut pair = (harness.optimize(&func, &Options::default())).expect("it verifies");
    (harness.lower(&mut pair.staged, Route::Compile)).expect("it compiles");
}

/// The index keeps the slot in memory, and the loop makes its private load the first to move.
#[test]
fn a_load_that_is_put_behind_an_escape_is_not_private() {
    let func = with_slot(&format!(
        "store notrap v3, v5
            store notrap v3, v5+8
            v6 = iconst.i64 8
            v7 = band v1, v6
            v8 = iadd v5, v7
            v9 = iconst.i64 0
            jump block1(v9, v9)
        block1(v10: i64, v11: i64):
            v12 = load.i64 notrap v8
            v13 = iadd v11, v12
            store notrap v13, v0
            v14 = iconst.i64 1
            v15 = iadd v10, v14
            v16 = icmp ult v15, v1
            brif v16, block1(v15, v13), block2
        block2:
            brif v2, block4, block3
        block3 cold:
            v17 = iconst.i64 {LENT}
            v18 = call_indirect sig0, v4(v8, v17)
            jump block4
        block4:
            v19 = load.i64 notrap v8
            return v19"
    ));
    assert_safe(&func, returns);
}

/// Only the first loop's exit uses `v12`, and it leads straight to the second loop's header.
#[test]
fn a_copied_test_hands_its_own_values_to_the_next_loop() {
    let func = function(
        "v5 = iconst.i64 0
            v6 = iconst.i64 1
            jump block1(v5)
        block1(v10: i64):
            v11 = icmp ult v10, v1
            v12 = bxor v10, v3
            brif v11, block2, block3(v5, v12)
        block2:
            v13 = iadd v10, v6
            jump block1(v13)
        block3(v20: i64, v21: i64):
            v22 = icmp ult v20, v1
            brif v22, block4, block5
        block4:
            v23 = iadd v20, v6
            v24 = imul v21, v2
            jump block3(v23, v24)
        block5:
            return v21",
    );
    assert_safe(&func, returns);
}

#[test]
fn a_decided_table_leaves_no_trace_of_its_other_targets() {
    let func = function(
        "v5 = iconst.i32 0
            v6 = iconst.i32 2
            brif v2, block1(v5), block1(v6)
        block1(v7: i32):
            v8 = iadd v1, v3
            br_table v7, block4, [block2(v8), block3, block2(v1), block2(v3)]
        block2(v9: i64):
            v10 = imul v8, v9
            return v10
        block3:
            return v2
        block4:
            return v3",
    );
    let (_, reports) = assert_always_as_stock(&func);
    assert!(reports.iter().any(|r| r.moves.threaded_branches > 0));
}

#[test]
fn a_block_whose_handler_has_its_address_taken_stays() {
    let func = function(
        "v5 = get_exception_handler_address.i64 block2, 0
            store notrap v5, v0
            brif v2, block1, block4
        block1:
            brif v2, block4, block2
        block2:
            try_call_indirect v4(v0, v1), sig0, block4, [default: block3]
        block3:
            return v3
        block4:
            return v1",
    );
    for flags in [&[], NO_EGRAPH] {
        let mut harness = Harness::new(target::x86_64(flags));
        for options in [Options::default(), Options::default().with_chaos(0)] {
            let mut pair = harness.optimize(&func, &options).expect("it verifies");
            (harness.lower(&mut pair.staged, Route::Compile)).expect("it compiles");
        }
    }
}

/// Cranelift drops the first store to `v0` once the slot's store no longer stands behind it,
/// although the call reads that word. The second loop keeps the first from being rotated.
#[test]
fn a_store_that_a_call_reads_outlasts_the_store_to_a_slot_behind_it() {
    let func = with_slot(
        "v6 = iconst.i64 0
            v7 = iconst.i64 1
            jump block1(v6, v6)
        block1(v10: i64, v11: i64):
            store notrap v10, v0
            store notrap v11, v5
            v12 = icmp ult v10, v1
            brif v12, block5, block4
        block5:
            v20 = call_indirect sig0, v4(v0, v10)
            jump block2(v6)
        block2(v13: i64):
            v14 = call_indirect sig0, v4(v0, v13)
            v15 = iadd v13, v7
            v16 = icmp ult v15, v1
            brif v16, block2(v15), block3
        block3:
            v17 = iadd v10, v7
            jump block1(v17, v20)
        block4:
            store notrap v6, v0
            v19 = load.i64 notrap v5
            return v19",
    );
    assert_promoted(&func);
}

#[test]
fn symbols_with_other_offsets_are_other_addresses() {
    let merged = |second: &str| {
        let func = parse(&format!(
            "function %test(i64, i64, i64, i64, i64) -> i64 system_v {{
                gv0 = symbol %record
                gv1 = symbol {second}
            block0(v0: i64, v1: i64, v2: i64, v3: i64, v4: i64):
                v5 = symbol_value.i64 gv0
                v6 = symbol_value.i64 gv1
                v7 = isub v5, v6
                return v7
            }}"
        ));
        let report = optimized(&func, &[], &Options::default()).report;
        report.moves.merged_symbols
    };
    assert_eq!(["%record", "%record+8", "%other"].map(merged), [1, 0, 0]);
}
