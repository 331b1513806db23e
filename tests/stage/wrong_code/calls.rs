//! Calls that are copied, and callees that read, which are not pure.

use crate::support::clif::{do_loop, parse, with_opcode};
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

#[test]
fn a_copied_call_keeps_its_stack_map() {
    let func = do_loop(
        "",
        "v20 = call_indirect sig0, v4(v0, v10), stack_map=[i64 @ ss0+0] \n v19 = udiv v2, v3",
    );
    let mut most_calls = 0;
    for seed in 0..16 {
        let func = optimized(&func, &[], &Options::default().with_chaos(seed))
            .staged
            .func;
        let calls = Vec::from_iter(with_opcode(&func, Opcode::CallIndirect));
        let has_map = |&call| func.dfg.user_stack_map_entries(call).is_some();
        assert!(calls.iter().all(has_map), "{func}");
        most_calls = most_calls.max(calls.len());
    }
    assert_eq!(most_calls, 2);
}
