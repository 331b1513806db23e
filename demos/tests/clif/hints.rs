//! A hint of `explain` works when it is followed, and no obstacle goes untold.

use crate::{INVARIANT, assert_contains, blocks_with, succeed};
use cranelift_codegen::ir::Opcode;

/// A loop that loads a square root's operand on line 8, and runs `effect` on line 12.
fn with(flags: &str, effect: &str) -> String {
    format!(
        "function %f(i64, i64, i64, f64) -> f64 {{
    region0 = 0 \"table\"
    region1 = 1 \"output\"
    fn0 = %g()
block0(v0: i64, v1: i64, v2: i64, v3: f64):
    jump block1(v0, v3)
block1(v4: i64, v5: f64):
    v6 = load.f64 {flags} v1
    v7 = sqrt v6
    v8 = fadd v5, v7
    v9 = iadd v2, v4
    {effect}
    v10 = iconst.i64 8
    v11 = isub v4, v10
    brif v11, block1(v11, v8), block2
block2:
    return v8
}}"
    )
}

fn root_leaves(flags: &[&str], input: &str) -> bool {
    blocks_with(Opcode::Sqrt, &succeed(&[&["opt"], flags].concat(), input)) == ["block0"]
}

#[test]
fn a_hint_names_all_that_is_needed_and_no_more() {
    let cases = [
        (
            ["notrap region0", "store notrap v8, v9"],
            "give the store at line 12 an alias region, if",
            ["notrap region0", "store notrap region1 v8, v9"],
        ),
        (
            ["notrap", "store notrap v8, v9"],
            "give the load one alias region and the store at line 12 another, if",
            ["notrap region0", "store notrap region1 v8, v9"],
        ),
        (
            ["notrap", "call fn0()"],
            "mark the load `readonly can_move`, if",
            ["notrap readonly can_move", "call fn0()"],
        ),
    ];
    for ([flags, effect], hint, [new_flags, new_effect]) in cases {
        let input = with(flags, effect);
        assert!(!root_leaves(&[], &input));
        assert_contains(
            &succeed(&["explain"], &input),
            &format!("to unlock it: {hint}"),
        );
        assert!(root_leaves(&[], &with(new_flags, new_effect)), "{hint}");
    }
}

#[test]
fn no_hint_denies_a_store_to_the_same_address() {
    let input = with("notrap", "store notrap v8, v1\n    call fn0()");
    let remarks = succeed(&["explain"], input);
    assert_contains(&remarks, "the store at line 12 writes the same address");
    assert!(!remarks.contains("to unlock it"), "{remarks}");
}

#[test]
fn a_load_that_an_option_holds_back_is_told() {
    let input = with("notrap can_move", "");
    let remarks = succeed(&["explain", "--no-load-motion"], &input);
    assert_contains(&remarks, "line 8: kept `v6 = load.f64 notrap can_move v1`");
    assert_contains(&remarks, "to unlock it: drop --no-load-motion");
    assert!(root_leaves(&[], &input));
}

#[test]
fn a_loop_that_the_budget_did_not_reach_is_told() {
    let remarks = succeed(&["explain", "--steps", "0"], INVARIANT);
    assert_contains(&remarks, "skipped the loop at block1");
    assert_contains(&remarks, "line 6: kept `v4 = udiv v1, v2`");
    assert_contains(&remarks, "--steps 1000 saves about");
}

#[test]
fn a_loop_that_was_not_worth_a_look_is_told() {
    let input = "function %f(i64, i64) -> i64 {
        block0(v0: i64, v1: i64):
            jump block1(v0)
        block1(v2: i64):
            v3 = isub v2, v1
            brif v3, block1(v3), block2
        block2:
            return v2
        }";
    let remarks = succeed(&["explain"], input);
    assert_contains(&remarks, "line 5: skipped the loop at block1: too little");
}

#[test]
fn stats_tells_what_more_flags_would_save() {
    let table = succeed(&["stats"], with("notrap", "store notrap v8, v9"));
    assert_contains(&table, "an alias region for each field and array");
    let table = succeed(&["stats", "--no-load-motion"], with("notrap can_move", ""));
    assert_contains(
        &table,
        "what --no-speculation, --no-load-motion or --without switches off",
    );
    assert!(!succeed(&["stats"], INVARIANT).contains("would save more"));
}

#[test]
fn no_advice_lets_a_spin_loop_hang_unwarned() {
    let input = INVARIANT.replace("udiv v1, v2", "load.i64 notrap v1");
    let remarks = succeed(&["explain"], &input);
    assert_contains(&remarks, "mark the load `can_move`");
    assert_contains(&remarks, "and the loop does not wait for another thread");
    assert_contains(&succeed(&["stats"], &input), "on which no loop waits");
}

#[test]
fn a_hint_that_was_followed_shows_as_a_move() {
    let remarks = succeed(&["explain"], with("notrap readonly can_move", "call fn0()"));
    assert_contains(
        &remarks,
        "line 8: moved `v6 = load.f64 notrap readonly can_move v1` out of its loop, as stock Cranelift does",
    );
    assert_contains(&remarks, "line 8: skipped the rest of the loop at block1");
}

/// A loop that is tested at its top, with `body` from line 9.
fn top_tested(body: &str) -> String {
    format!(
        "function %f(i64, i64, i64) -> i64 {{
    ss0 = explicit_slot 8
    fn0 = %g(i64)
block0(v0: i64, v1: i64, v2: i64):
    jump block1(v0)
block1(v3: i64):
    brif v3, block2, block9
block2:
    {body}
    v9 = isub v3, v8
    jump block1(v9)
block9:
    return v3
}}"
    )
}

#[test]
fn what_leaves_with_a_peeled_trip_is_told() {
    let remarks = succeed(&["explain"], top_tested("call fn0(v3)\nv8 = sdiv v1, v2"));
    assert_contains(&remarks, "peeled 1 loop");
    assert_contains(
        &remarks,
        "line 10: moved `v8 = sdiv v1, v2` out of its loop",
    );
}

#[test]
fn a_load_in_a_cold_block_is_told() {
    let body = "v4 = band v3, v2\nbrif v4, block3, block4(v2)\nblock3 cold:\n\
        v5 = load.i64 notrap v1\njump block4(v5)\nblock4(v8: i64):";
    let remarks = succeed(&["explain"], top_tested(body));
    assert_contains(
        &remarks,
        "line 12: kept `v5 = load.i64 notrap v1`: its block is cold",
    );
}

#[test]
fn a_slot_that_escapes_is_told_apart_from_its_load() {
    let body = "v4 = stack_addr.i64 ss0\ncall fn0(v4)\nv8 = load.i64 notrap v4";
    let remarks = succeed(&["explain"], top_tested(body));
    assert_contains(
        &remarks,
        "kept ss0 in memory: the address of the stack slot escapes (`call` at line 10)",
    );
    assert_eq!(remarks.matches("kept `v8 = load").count(), 1, "{remarks}");
}

#[test]
fn a_fence_of_the_input_is_not_called_new() {
    let remarks = succeed(&["explain"], with("notrap", "fence"));
    assert_contains(&remarks, "(`fence` at line 12)");
}

#[test]
fn nothing_has_left_a_loop_that_is_none() {
    let input = with("notrap", "").replace("isub v4, v10", "isub v10, v10");
    let remarks = succeed(&["explain"], input);
    assert!(!remarks.contains("out of its loop"), "{remarks}");
}

#[test]
fn a_chain_that_follows_its_first_value_is_folded() {
    let chain = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../tests/losses/long_product_chain.clif"
    );
    let remarks = succeed(&["explain", chain], "");
    assert_eq!(
        remarks.matches("with the other changes").count(),
        1,
        "{remarks}"
    );
    assert_contains(&remarks, "likewise ");
}
