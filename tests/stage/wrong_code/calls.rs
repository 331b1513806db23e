//! A callee that only reads is not a pure one.

use crate::support::clif::{parse, with_opcode};
use crate::support::harness::optimized;
use cranelift_codegen::ir::Opcode;
use lospre::{CallEffects, Options};

/// How many of `opcode` are left of `body`, if its callee is pure and if it only writes nothing.
fn left(opcode: Opcode, body: &str) -> [usize; 2] {
    let func = parse(&format!(
        "function %test(i64, i64) -> i64 system_v {{
            fn0 = %callee(i64) -> i64 system_v
        block0(v0: i64, v1: i64):
            {body}
        }}"
    ));
    [CallEffects::Pure, CallEffects::WritesNothing].map(|effects| {
        let options = Options::default().with_callee("callee", effects);
        with_opcode(&optimized(&func, &[], &options).staged.func, opcode).count()
    })
}

#[test]
fn a_callee_that_reads_is_called_again_after_a_store() {
    let body = "v2 = call fn0(v0) \n store notrap v1, v0 \n v3 = call fn0(v0)
        v4 = iadd v2, v3 \n return v4";
    assert_eq!(left(Opcode::Call, body), [1, 2]);
}

#[test]
fn a_callee_that_reads_sees_the_stores_before_it() {
    let body = "store notrap v1, v0 \n v2 = call fn0(v0) \n brif v1, block1, block2
        block1: \n store notrap v2, v0 \n return v2
        block2: \n store notrap v0, v0 \n return v1";
    assert_eq!(left(Opcode::Store, body), [2, 3]);
}
