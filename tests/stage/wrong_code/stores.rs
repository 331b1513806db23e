//! Stores that may not go or move, and loads that may not leave in a chain.

use super::{assert_safe, returns, traps_with};
use crate::support::clif::{do_loop, function, in_loops, with_opcode};
use crate::support::harness::optimized;
use cranelift_codegen::ir::{Function, Opcode, TrapCode};
use lospre::Options;

fn stores_left(func: &Function) -> usize {
    let staged = optimized(func, &[], &Options::default()).staged.func;
    with_opcode(&staged, Opcode::Store).count()
}

/// A store, then `between`, and a second store to the word on either way out.
fn overwritten_after(between: &str) -> Function {
    function(&format!(
        "store notrap v1, v0+3072
        {between}
        brif v2, block1, block2
    block1:
        store notrap v2, v0+3072
        return v9
    block2:
        store notrap v3, v0+3072
        return v9"
    ))
}

#[test]
fn a_store_stays_for_whatever_could_see_it() {
    assert_eq!(stores_left(&overwritten_after("v9 = iadd v1, v2")), 2);
    for between in [
        "v9 = uload8.i64 notrap readonly v0+3073",
        "v9 = call_indirect sig0, v4(v0, v1)",
    ] {
        assert_eq!(stores_left(&overwritten_after(between)), 3, "{between}");
    }
    let trapping = overwritten_after("v9 = udiv v1, v3");
    assert_safe(&trapping, traps_with(TrapCode::INTEGER_DIVISION_BY_ZERO));
    assert_eq!(stores_left(&trapping), 3);
}

/// The other thread may answer only once it has seen the store.
#[test]
fn a_store_does_not_sink_past_a_load_of_shared_memory() {
    let sinks = |between: &str| {
        let func = function(&format!(
            "store notrap v1, v0+3072
            {between}
            brif v9, block1, block2
        block1:
            store notrap v2, v0+3072
            return v1
        block2 cold:
            return v2"
        ));
        optimized(&func, &[], &Options::default())
            .report
            .moves
            .sunk_stores
            > 0
    };
    assert!(sinks("v9 = iadd v2, v3"));
    assert!(!sinks("v9 = load.i64 notrap v0+8"));
    assert!(!sinks("v9 = iadd v2, v3\n store notrap v9, v0+8"));
}

#[test]
fn a_chain_of_loads_leaves_up_to_one_that_the_loop_writes() {
    let chain = |region| {
        let body = format!(
            "v20 = load.i64 notrap can_move region0 v0
            v21 = load.i64 notrap can_move region0 v0+8
            v22 = imul v20, v21
            v23 = load.i64 notrap can_move region{region} v0+0x4000
            v24 = imul v22, v23
            v19 = bxor v24, v10
            istore8 notrap region1 v19, v0+0x4001"
        );
        do_loop("", &body.replace("region0 v0+0x4000", "region0 v0+16"))
    };
    for (region, loads) in [(0, 0), (1, 1)] {
        assert_safe(&chain(region), returns);
        let staged = optimized(&chain(region), &[], &Options::default())
            .staged
            .func;
        assert_eq!(in_loops(&staged, Opcode::Load), loads, "{staged}");
    }
}
