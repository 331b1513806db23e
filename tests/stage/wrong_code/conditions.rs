//! Tests and checks that look as if an earlier one had settled them.

use super::{assert_safe, traps_with};
use crate::support::clif::{do_loop, function};
use crate::support::harness::assert_always_as_stock;
use cranelift_codegen::ir::TrapCode;

#[test]
fn a_signed_test_does_not_decide_an_unsigned_one() {
    let is_decided = |second| {
        let body = format!(
            "v20 = bxor v10, v2 \n v21 = icmp slt v20, v3 \n brif v21, block1, block3(v10)
            block1:
                store notrap v10, v0
                v22 = icmp {second} v20, v3 \n brif v22, block2, block3(v2)
            block2:
                store notrap v20, v0+8 \n jump block3(v3)
            block3(v19: i64):"
        );
        let (_, reports) = assert_always_as_stock(&do_loop("", &body));
        reports.iter().any(|r| r.moves.threaded_branches > 0)
    };
    assert_eq!(["sle", "ult"].map(is_decided), [true, false]);
}

/// The remainder does not overflow where the quotient does.
#[test]
fn a_signed_quotient_does_not_rise_to_its_remainder() {
    let func = function("v5 = srem v2, v3 \n store notrap v5, v0 \n v6 = sdiv v2, v3 \n return v6");
    assert_safe(&func, traps_with(TrapCode::INTEGER_OVERFLOW));
}
