//! `can_move` speaks only for the address that a load was given, however that is later computed.

use super::{NULLABLE, assert_moves};
use crate::support::clif::do_loop;
use crate::support::harness::optimized;
use crate::support::world::Input;
use lospre::Options;

#[test]
fn can_move_does_not_pass_from_a_parameter_to_its_argument() {
    let body = "brif v6, block2(v6), block1
        block1 cold:
            jump block2(v0)
        block2(v20: i64):
            v19 = load.i64 notrap can_move readonly region0 v20+32768";
    assert_moves(&do_loop(NULLABLE, body));
}

#[test]
fn can_move_does_not_pass_to_a_back_edges_argument_when_a_loop_is_copied() {
    let body = "jump block1(v0, v5)
        block1(v20: i64, v21: i64):
            v22 = load.i64 notrap can_move region0 v20
            v23 = icmp ult v21, v1
            brif v23, block2, block3
        block2:
            v24 = load.i64 notrap region0 v0+8
            v25 = urem v22, v24
            v26 = iconst.i64 1
            v27 = umax v25, v26
            v28 = iadd v21, v27
            brif v6, block1(v6, v28), block3
        block3:
            v19 = iadd v21, v22";
    assert_moves(&do_loop(NULLABLE, body));
}

/// The table is null if it is empty, and then the remainder traps before the load can run.
#[test]
fn can_move_does_not_pass_to_the_quotient_of_a_split_division() {
    let body = "store notrap region1 v10, v0+16384
        v20 = urem v3, v2
        v21 = iconst.i64 56
        v22 = band v20, v21
        v23 = iadd v6, v22
        v19 = load.i64 notrap can_move region0 v23";
    assert_moves(&do_loop(NULLABLE, body));
}

/// Both arms get the one quotient, so a later round prunes the parameter. The debug tag keeps the
/// loop that asks for that round from being copied.
#[test]
fn can_move_does_not_pass_to_a_quotient_through_a_parameter() {
    let body = "store notrap region1 v10, v0+16384
            v24 = load.i64 region0 v0
            v25 = udiv v3, v24
            brif v10, block1, block2
        block1:
            @1 v26 = urem v3, v2
            jump block3(v26)
        block2:
            @2 v27 = urem v3, v2
            jump block3(v27)
        block3(v20: i64):
            v21 = iconst.i64 56
            v22 = band v20, v21
            v23 = iadd v6, v22
            v28 = load.i64 notrap readonly can_move v23+32768
            v19 = imul v25, v28
            brif v19, block5, block4
        block4 cold:
            <1> sequence_point
            jump block5
        block5:";
    let func = do_loop(NULLABLE, body);
    assert_moves(&func);
    // Few placements take all the steps that lead there.
    for seed in 0..150 {
        let pair = optimized(&func, &[], &Options::default().with_chaos(seed));
        let empty = Input { n: 1, a: 0, b: 1 };
        pair.compare_evaluated(&[empty]).expect("same behaviour");
    }
}
