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
