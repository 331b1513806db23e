//! Reuse, forwarding and insertion of loads.

use super::{Rewrite, rewrite};

const STALE: &str = "operand 0 may differ";
const UNTRUE: &str = "the original does not vouch for";
const FROZEN: &str = "notrap readonly can_move";

fn reuse(flags: &str, between: &str) -> Rewrite {
    rewrite(&format!(
        " v3 = load.i64 {flags} v0
          {between}
        - v4 = load.i64 {flags} v0
        - return v4
        + return v3"
    ))
}

#[test]
fn reuse_ends_at_a_write_that_may_alias() {
    reuse("region0", "store region1 v1, v2").is_accepted();
    reuse("region0", "trapz v1, user1").is_accepted();
    reuse("region0", "istore8 region0 v1, v0+7").is_refused(STALE);
    reuse("region0", "store v1, v2").is_refused(STALE);
    reuse("", "store region1 v1, v2").is_refused(STALE);
}

#[test]
fn only_a_frozen_load_outlives_a_barrier() {
    for barrier in [
        "v9 = call fn0(v1), stack_map=[i64 @ ss0+0]",
        "try_call fn0(v1), sig0, block1, []\nblock1:",
        "v9 = atomic_load.i64 region1 v1",
        "fence",
        "debugtrap",
        "sequence_point",
    ] {
        reuse(FROZEN, barrier).is_accepted();
        reuse("notrap readonly region0", barrier).is_refused(STALE);
        reuse("notrap can_move region0", barrier).is_refused(STALE);
    }
}

#[test]
fn loads_of_different_cells_are_not_merged() {
    let right = reuse("little region0", "");
    right.is_accepted();
    for other in [
        "load.i64 big region0 v0",
        "load.i64 little region1 v0",
        "load.i64 little region0 v0+8",
        "load.i64 little region0 v1",
        "uload32 little region0 v0",
    ] {
        right
            .with("v4 = load.i64 little region0 v0", &format!("v4 = {other}"))
            .is_refused(STALE);
    }
}

#[test]
fn forwarding_around_a_loop() {
    let right = rewrite(
        " store region0 v1, v0
        - jump block1
        + jump block1(v1)
        -block1:
        - v3 = load.i64 region0 v0
        +block1(v3: i64):
          v4 = iadd v3, v2
          store region0 v4, v0
        - brif v4, block1, block2
        + brif v4, block1(v4), block2
        block2:
          return v3",
    );
    right.is_accepted();
    right.with("block1(v4)", "block1(v3)").is_refused(STALE);
    right
        .with("store region0 v4, v0", "store region0 v4, v2")
        .is_refused(STALE);
    right
        .with("store region0 v4, v0", "istore32 region0 v4, v0")
        .is_refused(STALE);
    right
        .with("store region0 v4, v0", "store big region0 v4, v0")
        .is_refused(STALE);
}

#[test]
fn forwarding_of_a_loaded_value_through_equal_addresses() {
    rewrite(
        " v3 = load.i64 notrap region1 v0
          v4 = load.i64 notrap region0 v1
          store notrap region0 v4, v3
        - v5 = load.i64 notrap region1 v0
        - v6 = load.i64 notrap region0 v5
        - return v6
        + return v4",
    )
    .is_accepted();
}

fn hoist(flags: &str, between: &str) -> Rewrite {
    rewrite(&format!(
        "+ v3 = load.i64 {flags} v0
          {between}
        - v3 = load.i64 {flags} v0
          return v3"
    ))
}

#[test]
fn only_a_movable_load_rises_above_its_guard() {
    let branch = "brif v0, block2, block1\nblock1:\nreturn v1\nblock2:";
    for (guard, reason) in [
        ("trapz v0, user1", "runs ahead of the original's `trapz"),
        (branch, "is new on a path to the original's `return v1`"),
        (
            "jump block1\nblock1:\nbrif v1, block1, block2\nblock2:",
            "may never end",
        ),
    ] {
        hoist(FROZEN, guard).is_accepted();
        hoist("notrap can_move", guard).is_accepted();
        hoist("notrap readonly", guard).is_refused(reason);
        hoist("can_move", guard).is_refused(reason);
    }
}

#[test]
fn only_a_load_that_cannot_trap_passes_a_store_that_cannot() {
    let overtakes = "runs ahead of the original's `store";
    hoist("notrap region0", "store notrap region1 v1, v2").is_accepted();
    hoist("notrap region0", "store region1 v1, v2").is_refused(overtakes);
    hoist("region0", "store notrap region1 v1, v2").is_refused(overtakes);
}

#[test]
fn a_load_passes_one_that_a_store_has_made_redundant() {
    rewrite(
        "+ v3 = load.i64 notrap region0 v0
          store notrap region1 v1, v2
        - v4 = load.i64 region1 v2
        - v3 = load.i64 notrap region0 v0
          return v3",
    )
    .is_accepted();
}

#[test]
fn flags_are_never_strengthened() {
    for stronger in ["notrap aligned", "notrap can_move", "notrap readonly"] {
        let right = hoist("notrap", "");
        let new = format!("+ v3 = load.i64 {stronger}");
        right
            .with("+ v3 = load.i64 notrap", &new)
            .is_refused("its flags");
    }
    hoist("", "")
        .with("+ v3 = load.i64", "+ v3 = load.i64 notrap")
        .is_refused("its flags");
}

#[test]
fn a_load_that_may_trap_is_kept_though_unused() {
    let dropped = rewrite("- v3 = load.i64 v0\nreturn v1");
    dropped.is_refused("not yet made the check of the original's `v3 = load");
    dropped.with("load.i64", "load.i64 notrap").is_accepted();
}

#[test]
fn a_translated_movable_load_is_not_speculated() {
    let right = rewrite(
        " brif v0, block1, block2
        block1:
        + v5 = load.i64 notrap v0
        + jump block3(v5)
        - jump block3(v0)
        block2:
        + v6 = load.i64 notrap v1
        + jump block3(v6)
        - jump block3(v1)
        +block3(v4: i64):
        -block3(v3: i64):
        - v4 = load.i64 notrap can_move v3
          return v4",
    );
    right.is_accepted();
    right
        .with("v5 = load.i64 notrap", "v5 = load.i64 notrap can_move")
        .is_refused(UNTRUE);
    let wrong = right.with("+ v5 = load.i64 notrap v0", "");
    wrong
        .with("brif", "+ v5 = load.i64 notrap v0\nbrif")
        .is_refused("is new on a path");
}

#[test]
fn a_movable_load_rises_to_its_address_and_then_onto_the_edges() {
    let right = rewrite(
        "+ v5 = load.i64 notrap v0
          ;guard
        + jump block1(v5)
        - jump block1(v0)
        +block1(v4: i64):
        -block1(v3: i64):
          brif v2, block2, block3
        block2:
        - v4 = load.i64 notrap can_move v3
          return v4
        block3:
        + v7 = load.i64 notrap v1
        + jump block1(v7)
        - jump block1(v1)",
    );
    right.is_accepted();
    right
        .with(";guard", "trapz v0, user1")
        .is_refused("runs ahead of the original's `trapz");
}

#[test]
fn a_movable_load_does_not_follow_a_quotient_above_its_check() {
    let split = rewrite(
        "+ v10 = iconst.i64 1
        + v11 = umax v1, v10
        + v3 = urem v0, v11
        + ;above
        - v3 = urem v0, v1
        + trapz v1, int_divz
        + ;below
          store region1 v1, v2
        - v4 = load.i64 notrap can_move region0 v3
          return v4",
    );
    let load = "v4 = load.i64 notrap region0 v3";
    split.with(";below", load).is_accepted();
    split
        .with(";below", &load.replace("notrap", "notrap can_move"))
        .is_refused(UNTRUE);
    split
        .with(";above", load)
        .is_refused("runs ahead of the original's `v3 = urem");
}

#[test]
fn peeling_does_not_make_a_back_edges_argument_movable() {
    let peeled = rewrite(
        "+ ;above
        - jump block1(v0)
        + jump block3
        +block3:
        + v10 = load.i64 notrap v0
        + brif v1, block1, block2(v10)
        -block1(v3: i64):
        - v4 = load.i64 notrap can_move v3
        - brif v1, block1(v1), block2(v4)
        +block1:
        + ;below
        + brif v1, block1, block2(v4)
        block2(v5: i64):
          return v5",
    )
    .copying(3, 1);
    let load = "v4 = load.i64 notrap v1";
    peeled.with(";below", load).is_accepted();
    peeled.with(";above", load).is_refused("is new on a path");
}

#[test]
fn can_move_does_not_pass_to_the_only_input_of_a_parameter() {
    let pruned = rewrite(
        "+ ;above
        - brif v0, block1(v0), block2
        + brif v0, block1, block2
        -block1(v3: i64):
        - v4 = load.i64 notrap can_move v3
        +block1:
        + ;below
          return v4
        block2:
          return v1",
    );
    let load = "v4 = load.i64 notrap v0";
    pruned.with(";below", load).is_accepted();
    pruned.with(";above", load).is_refused("is new on a path");
    pruned
        .with(";below", "v4 = load.i64 notrap can_move v0")
        .is_refused(UNTRUE);
}

#[test]
fn can_move_passes_to_an_earlier_load_only_from_one_that_can_move() {
    let merged = |flags: &str| {
        rewrite(&format!(
            " v3 = load.i64 {flags} v0
              trapz v1, user1
            - v4 = load.i64 {flags} v0
            - v5 = load.i64 notrap can_move v4
            + v5 = load.i64 notrap can_move v3
              return v5"
        ))
    };
    merged("notrap can_move").is_accepted();
    merged("notrap").is_refused(UNTRUE);
    merged("notrap").with("can_move v3", "v3").is_accepted();
}

#[test]
fn a_frozen_load_may_lose_can_move_after_it_has_passed_a_call() {
    let moved = hoist(FROZEN, "v9 = call fn0(v1)");
    moved
        .with(
            "+ v3 = load.i64 notrap readonly can_move",
            "+ v3 = load.i64 notrap readonly",
        )
        .is_accepted();
}

#[test]
fn a_movable_load_is_copied_with_the_header_that_it_rose_into() {
    rewrite(
        "- jump block1(v0)
        + jump block4
        +block4:
        + v10 = iadd v0, v1
        + v11 = load.i64 notrap v10
        + brif v10, block2(v11), block3
        block1(v3: i64):
          v4 = iadd v3, v1
        + v12 = load.i64 notrap can_move v4
        + brif v4, block2(v12), block3
        - brif v4, block2, block3
        +block2(v5: i64):
        -block2:
        - v5 = load.i64 notrap can_move v4
          jump block1(v5)
        block3:
          return v1",
    )
    .copying(4, 1)
    .is_accepted();
}
