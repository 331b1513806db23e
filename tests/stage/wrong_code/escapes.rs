//! Stack slots that something else can reach, and that must stay in memory.

use super::memory::with_slot;
use super::{assert_safe, returns};
use crate::support::clif::parse;
use crate::support::harness::optimized;
use lospre::Options;

#[test]
fn a_slot_is_written_through_any_copy_of_its_address() {
    for copy in [
        "store notrap v5, v0 \n v8 = load.i64 notrap v0 \n store notrap v1, v0",
        "brif v1, block1(v5), block1(v0) \n block1(v8: i64):",
        "v8 = select v1, v5, v0",
        "v7 = bxor v5, v1 \n v8 = bxor v7, v1",
    ] {
        let body = format!(
            "store notrap v2, v5 \n {copy} \n store notrap v3, v8
            v9 = load.i64 notrap v5 \n return v9"
        );
        assert_safe(&with_slot(&body), returns);
    }
}

#[test]
fn an_indexed_slot_that_is_read_keeps_its_stores() {
    let func = with_slot(
        "store notrap v2, v5 \n store notrap v1, v5+8
        v6 = iconst.i64 8 \n v7 = band v3, v6 \n v8 = iadd v5, v7
        v9 = load.i64 notrap v8 \n return v9",
    );
    assert_safe(&func, returns);
}

#[test]
fn a_slot_that_a_runtime_can_find_stays() {
    let promoted = |(attribute, between)| {
        let func = parse(&format!(
            "function %test(i64) -> i64 system_v {{
                ss0 = explicit_slot 8{attribute}
                fn0 = %callee(i64) system_v
            block0(v0: i64):
                v1 = stack_addr.i64 ss0
                store notrap v0, v1
                {between}
                v2 = load.i64 notrap v1
                return v2
            }}"
        ));
        let report = optimized(&func, &[], &Options::default()).report;
        report.moves.promoted_slots
    };
    assert_eq!(promoted(("", "call fn0(v0)")), 1);
    for case in [
        (", key = 7", "call fn0(v0)"),
        ("", "<ss0> call fn0(v0)"),
        ("", "v3 = get_stack_pointer.i64 \n call fn0(v3)"),
        ("", "istore8 notrap v0, v1+8"),
    ] {
        assert_eq!(promoted(case), 0, "{case:?}");
    }
}
