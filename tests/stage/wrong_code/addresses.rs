//! Accesses that nearly miss each other, or nearly coincide.

use crate::support::clif::{do_loop, function, in_loops, with_opcode};
use crate::support::harness::{in_staged_loop, optimized};
use cranelift_codegen::ir::{Function, Opcode};
use lospre::Options;

fn staged(func: &Function) -> Function {
    optimized(func, &[], &Options::default()).staged.func
}

#[test]
fn a_masked_index_reaches_as_far_as_its_mask() {
    let field_at = |offset| {
        let body = format!(
            "v20 = isub v3, v10 \n v21 = band v20, v5 \n v22 = iadd v0, v21
            v23 = load.i64 notrap v0+{offset} \n v19 = udiv v23, v5
            istore8 notrap v10, v22"
        );
        in_staged_loop(&do_loop("v5 = iconst.i64 63", &body), Opcode::Load)
    };
    assert_eq!([64, 63].map(field_at), [0, 1]);
}

#[test]
fn a_store_supplies_only_the_load_of_its_own_address() {
    let store_at = |offset| {
        let body = format!(
            "v20 = ishl v10, v5 \n v21 = iadd v0, v20 \n v22 = load.i64 notrap v21
            v19 = imul v22, v2 \n store notrap v19, v21+{offset}"
        );
        in_staged_loop(&do_loop("v5 = iconst.i64 3", &body), Opcode::Load)
    };
    assert_eq!([8, 4, 12].map(store_at), [0, 1, 1]);
}

/// Twins are found by their low 32 bits, and must then be compared in full.
#[test]
fn a_store_four_gibibytes_on_supplies_nothing() {
    let store_at = |distance| {
        let func = do_loop(
            &format!("v5 = iconst.i64 3 \n v6 = iconst.i64 {distance}"),
            "v20 = ishl v10, v5 \n v21 = iadd v0, v20 \n v22 = load.i64 notrap v21
            v19 = imul v22, v2 \n v23 = iadd v21, v6 \n store notrap v19, v23",
        );
        in_loops(&staged(&func), Opcode::Load)
    };
    assert_eq!(["8", "0x1_0000_0008"].map(store_at), [0, 1]);
}

/// Where the counter wraps, the next element is not the one eight bytes on.
#[test]
fn a_constant_does_not_pass_through_the_widening_of_an_index() {
    let loads = |address| {
        let func = function(&format!(
            "v5 = ireduce.i32 v2 \n v6 = iconst.i32 1 \n v7 = iconst.i64 3 \n v8 = ireduce.i32 v1
                jump block1(v5)
            block1(v10: i32):
                v11 = sextend.i64 v10 \n v12 = ishl v11, v7 \n v13 = iadd v0, v12
                v20 = iadd v10, v6
                v21 = sextend.i64 v20 \n v22 = ishl v21, v7 \n v23 = iadd v0, v22
                v14 = load.i64 notrap v13 \n v15 = imul v14, v3
                store notrap v15, {address}
                v16 = icmp ne v20, v8
                brif v16, block1(v20), block2
            block2:
                return v15"
        ));
        in_loops(&staged(&func), Opcode::Load)
    };
    assert_eq!(["v23", "v13+8"].map(loads), [0, 1]);
}

/// A call may unmap the memory, and the loop may end before it would be read again.
#[test]
fn an_address_that_was_read_is_valid_only_until_a_call() {
    let reloads = |write| {
        let body = format!(
            "v20 = load.i64 v0 \n v19 = udiv v20, v5 \n v21 = icmp eq v10, v2
                brif v21, block1, block2
            block1 cold:
                {write}
                jump block2
            block2:"
        );
        let func = staged(&do_loop("v5 = bor v1, v2", &body));
        let blocks = with_opcode(&func, Opcode::Load).map(|load| func.layout.inst_block(load));
        let cold = blocks.flatten().filter(|&block| func.layout.is_cold(block));
        cold.count()
    };
    let writes = ["store v10, v3", "v22 = call_indirect sig0, v4(v0, v10)"];
    assert_eq!(writes.map(reloads), [1, 0]);
}
