//! Values that are computed in another way: stepped products, and remainders from quotients.

use super::{Rewrite, all, rewrite};
use crate::check::{Proof, Stride};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{InstBuilder, InstructionData, Opcode, Value};

const ANEW: &str = "computed anew";

fn stepped() -> Rewrite {
    let mut stepped = rewrite(
        "v3 = ireduce.i32 v1
        v4 = ireduce.i32 v2
        v5 = iconst.i64 40
        v6 = icmp slt v3, v4
        + v30 = sextend.i64 v3
        + v31 = imul v30, v5
        - brif v6, block1(v3), block2
        + brif v6, block1(v3, v31), block2
        - block1(v10: i32):
        + block1(v10: i32, v32: i64):
        v11 = sextend.i64 v10
        v12 = imul v11, v5
        - store v12, v0
        + store v32, v0
        v13 = iconst.i32 1
        v14 = iadd v10, v13
        v15 = icmp sgt v4, v14
        + v33 = iadd v32, v5
        - brif v15, block1(v14), block2
        + brif v15, block1(v14, v33), block2
        block2:
        return v0",
    );
    let [param, replaced, next] = [32, 12, 33].map(Value::from_u32);
    stepped.hints.strides.push(Stride {
        param,
        replaced,
        next,
    });
    stepped.by(Proof::Strides)
}

#[test]
fn a_stepped_product_starts_and_steps_as_its_counter_does() {
    stepped().is_accepted();
    stepped()
        .with("imul v30, v5", "imul v1, v5")
        .is_refused(ANEW);
    stepped()
        .with("iadd v32, v5", "isub v32, v5")
        .is_refused(ANEW);
    stepped()
        .with("store v32", "store v31")
        .is_refused("operand 0");
}

#[test]
fn a_widened_counter_must_be_kept_from_wrapping_on_every_edge() {
    stepped()
        .with("icmp slt v3", "icmp sle v3")
        .is_refused(ANEW);
    stepped()
        .with("icmp sgt v4", "icmp ugt v4")
        .is_refused(ANEW);
    stepped().with("icmp sgt v4", "icmp ne v4").is_refused(ANEW);
    stepped().with("sextend", "uextend").is_refused(ANEW);
}

#[test]
fn a_remainder_needs_the_quotient_of_its_own_operands_and_sign() {
    let objection = |quotient: &str| {
        let body = format!("v3 = {quotient} \n v4 = urem v0, v1 \n return v4");
        rewrite(&body)
            .by(Proof::Remainders)
            .objection_to(|func, _| {
                let (inst, [v0, v1, v3]) =
                    (all(func, Opcode::Urem)[0], [0, 1, 3].map(Value::from_u32));
                let product = FuncCursor::new(func).at_inst(inst).ins().imul(v3, v1);
                func.dfg.insts[inst] = InstructionData::Binary {
                    opcode: Opcode::Isub,
                    args: [v0, product],
                };
            })
    };
    assert_eq!(objection("udiv v0, v1"), None);
    for quotient in ["sdiv v0, v1", "udiv v1, v0", "udiv v0, v2"] {
        assert!(objection(quotient).is_some_and(|objection| objection.contains(ANEW)));
    }
}

/// The counter and the new parameters agree in the first trip, where the checker takes its samples.
#[test]
fn sums_that_are_no_addresses_are_compared_by_structure() {
    rewrite(
        "v3 = iconst.i64 0
        v4 = iconst.i64 1
        + v30 = isub v3, v3
        + v31 = iadd v3, v4
        - jump block1(v3)
        + jump block1(v3, v30, v31)
        - block1(v10: i64):
        + block1(v10: i64, v32: i64, v33: i64):
        - v11 = isub v10, v3
        - store v11, v0
        + store v32, v0
        - v12 = iadd v10, v4
        + v34 = isub v33, v3
        + v35 = iadd v33, v4
        - brif v1, block1(v12), block2
        + brif v1, block1(v33, v34, v35), block2
        block2:
        return v0",
    )
    .is_accepted();
}

#[test]
fn a_step_is_the_product_of_the_invariant_factors() {
    let unknown = stepped().with("v5 = iconst.i64 40", "v5 = bxor v1, v2");
    unknown.is_accepted();
    unknown
        .with("iadd v32, v5", "iadd v32, v1")
        .is_refused(ANEW);
    unknown
        .with("imul v11, v5", "imul v11, v11")
        .is_refused(ANEW);
}

#[test]
fn a_load_takes_over_only_the_extension_that_was_there() {
    let folded = rewrite(
        "- v3 = load.i8 v0
        + v4 = sload8.i64 v0
        + v3 = ireduce.i8 v4
        - v4 = sextend.i64 v3
        store v3, v1
        return v4",
    )
    .by(Proof::Folds);
    folded.is_accepted();
    folded.with("sload8", "uload8").is_refused("operand 0");
    folded.with("sload8", "sload16").is_refused(ANEW);
    folded
        .with("ireduce.i8 v4", "ireduce.i8 v1")
        .is_refused(ANEW);
}

#[test]
fn a_load_takes_over_only_the_constant_that_its_index_had() {
    let displaced = |opcode, offset: i32| {
        let body = format!(
            "v3 = iconst.i64 3 \n v4 = {opcode} v1, v3 \n v5 = ishl v4, v3 \n v6 = iadd v5, v0
            v7 = load.i64 v6+4 \n return v7"
        );
        rewrite(&body).by(Proof::Folds).objection_to(|func, _| {
            let load = all(func, Opcode::Load)[0];
            let [base, index, count] = [0, 1, 3].map(Value::from_u32);
            let mut cursor = FuncCursor::new(func).at_inst(load);
            let scaled = cursor.ins().ishl(index, count);
            let address = cursor.ins().iadd(base, scaled);
            if let InstructionData::Load {
                arg, offset: own, ..
            } = &mut func.dfg.insts[load]
            {
                (*arg, *own) = (address, offset.into());
            }
        })
    };
    assert_eq!(
        [displaced("iadd", 28), displaced("isub", -20)],
        [None, None]
    );
    for (opcode, offset) in [("iadd", 7), ("isub", 28), ("bor", 28)] {
        assert!(displaced(opcode, offset).is_some_and(|objection| objection.contains(ANEW)));
    }
}

#[test]
fn a_test_in_64_bits_counts_only_if_its_bound_stops_short_of_the_wrap() {
    let wide = |bound: &str| {
        let test = format!(
            "v20 = sextend.i64 v14 \n v21 = sextend.i64 v4 \n v22 = {bound} \n v15 = icmp sgt v22, v20"
        );
        stepped().with("v15 = icmp sgt v4, v14", &test)
    };
    wide("iconst.i64 0x7fff_ffff").is_accepted();
    wide("isub v21, v5").is_accepted();
    for bound in [
        "iconst.i64 0x8000_0000",
        "iadd v21, v5",
        "isub v1, v5",
        "uextend.i64 v4",
    ] {
        wide(bound).is_refused(ANEW);
    }
}

#[test]
fn checks_join_only_at_the_tightest_bound_and_with_no_effect_between() {
    let joined = rewrite(
        "v3 = icmp ugt v0, v1
        v4 = icmp ugt v0, v2
        - trapnz v3, user1
        + v8 = umin v1, v2
        + v9 = icmp ugt v0, v8
        + trapnz v9, user1
        v5 = load.i64 notrap v0
        - trapnz v4, user1
        return v5",
    )
    .by(Proof::Bounds);
    joined.is_accepted();
    for wrong in ["umax", "smin"] {
        joined.with("umin", wrong).is_refused(ANEW);
    }
    joined.with("umin v1, v2", "umin v1, v1").is_refused("");
    joined.with("v4, user1", "v4, user2").is_refused("");
    joined
        .with("v5 = load", "store v1, v2 \n v5 = load")
        .is_refused("");
}

/// The new counter runs two ahead of the old one, so neither sum ever has the other's form.
#[test]
fn counters_a_constant_apart_give_the_same_address() {
    let ahead = rewrite(
        "v3 = iconst.i64 1
        v4 = iconst.i64 2
        + v5 = iadd v1, v4
        - jump block1(v1)
        + jump block1(v1, v5)
        - block1(v10: i64):
        + block1(v10: i64, v30: i64):
        - v11 = iadd v10, v4
        - v12 = iadd v0, v11
        + v12 = iadd v0, v30
        v14 = load.i64 notrap v12
        v15 = iadd v10, v3
        + v31 = iadd v30, v3
        - brif v14, block1(v15), block2
        + brif v14, block1(v15, v31), block2
        block2:
        return v0",
    );
    ahead.is_accepted();
    ahead.with("iadd v30, v3", "iadd v30, v4").is_refused("");
}

#[test]
fn widened_counters_a_constant_apart_give_the_same_address() {
    let ahead = rewrite(
        "v3 = iconst.i32 1
        v4 = iconst.i32 2
        v5 = ireduce.i32 v1
        + v6 = iadd v5, v4
        - jump block1(v5)
        + jump block1(v5, v6)
        - block1(v10: i32):
        + block1(v10: i32, v30: i32):
        - v11 = iadd v10, v4
        - v12 = uextend.i64 v11
        + v12 = uextend.i64 v30
        v13 = iadd v0, v12
        - v16 = iadd v13, v2
        + v16 = iadd v0, v2
        + v17 = iadd v16, v12
        - v14 = load.i64 notrap v16
        + v14 = load.i64 notrap v17
        v15 = iadd v10, v3
        + v31 = iadd v30, v3
        - brif v14, block1(v15), block2
        + brif v14, block1(v15, v31), block2
        block2:
        return v0",
    );
    ahead.is_accepted();
    ahead.with("iadd v30, v3", "iadd v30, v4").is_refused("");
}
