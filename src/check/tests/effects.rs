//! Stores, calls and declarations stay as they are.

use super::rewrite;
use crate::check::{Premises, Proof, check_pass};
use cranelift_codegen::ir::StackSlot;

const EFFECT: &str = "the next effect should be";

#[test]
fn effects_keep_their_order_and_details() {
    let same = rewrite(
        "- @0001 store v1, v0
        - v3 = call fn0(v1), stack_map=[i64 @ ss0+0]
        + @0001 store v1, v0
        + v3 = call fn0(v1), stack_map=[i64 @ ss0+0]
          return v3",
    );
    same.is_accepted();
    let store = "+ @0001 store v1, v0";
    same.with(store, "").is_refused(EFFECT);
    same.with(store, "+ @0002 store v1, v0").is_refused(EFFECT);
    same.with(store, "+ @0001 store notrap v1, v0")
        .is_refused(EFFECT);
    same.with(store, "+ @0001 store v1, v0+8")
        .is_refused(EFFECT);
    same.with(store, "+ @0001 store v1, v2")
        .is_refused("operand 1 may differ");
    same.with("return", "+ store v1, v0\nreturn")
        .is_refused(EFFECT);
    same.with("+ v3 = call fn0(v1)", "+ v3 = call fn0(v1)\n;")
        .is_refused(EFFECT);
}

#[test]
fn a_call_is_not_a_pure_term() {
    rewrite(
        " v3 = call fn0(v1)
          v4 = call fn0(v1)
        - return v4
        + return v3",
    )
    .is_refused("operand 0 may differ");
}

#[test]
fn split_edges_forward_what_try_call_passes() {
    let right = rewrite(
        "- try_call fn0(v0), sig0, block1(ret0), [tag1: block1(exn1)]
        + try_call fn0(v0), sig0, block2(ret0), [tag1: block3(exn1)]
        +block2(v5: i64):
        + v6 = popcnt v5
        + jump block1(v6)
        +block3(v7: i64):
        + v8 = popcnt v7
        + jump block1(v8)
        -block1(v3: i64):
        - v4 = popcnt v3
        +block1(v4: i64):
          return v4",
    );
    right.is_accepted();
    right
        .with("block3(exn1)", "block3(exn0)")
        .is_refused("operand 0 may differ");
    right
        .with("block2(ret0)", "block2(v0)")
        .is_refused("operand 0 may differ");
    right
        .with("tag1: block3", "tag2: block3")
        .is_refused(EFFECT);
    right
        .with("+ v6 =", "+ fence\n+ v6 =")
        .is_refused("no such effect");
}

#[test]
fn declarations_stay() {
    let same = rewrite("return v0");
    let (before, mut after) = same.versions();
    after.sized_stack_slots[StackSlot::from_u32(0)].size = 4;
    let objection =
        check_pass(Proof::Motion, &before, &after, &same.hints, Premises::NONE).unwrap_err();
    assert_eq!(
        objection.to_string(),
        "the function's declarations have changed"
    );
}
