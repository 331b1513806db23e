//! Motion of pure terms, and changes to the graph.

use super::rewrite;

const DIFFERS: &str = "operand 0 may differ";
const CONTROL_FLOW: &str = "control flow differs";

#[test]
fn partial_redundancy() {
    let right = rewrite(
        " brif v0, block1, block2
        block1:
          v3 = imul v1, v2
          store v3, v0
        - jump block3
        + jump block3(v3)
        block2:
        + v5 = imul v1, v2
        - jump block3
        + jump block3(v5)
        -block3:
        - v4 = imul v1, v2
        +block3(v4: i64):
          return v4",
    );
    right.is_accepted();
    right.with("block3(v5)", "block3(v1)").is_refused(
        "at `return v4` in block3: operand 0 may differ from that of the original's `return v4` in block3",
    );
    right.with("v5 = imul", "v5 = iadd").is_refused(DIFFERS);
    right
        .with("block3(v5)", "block3(v3)")
        .is_refused("not well-formed");
    right
        .with("block3(v5)", "block3")
        .is_refused("not well-formed");
}

#[test]
fn translation_around_a_back_edge() {
    let right = rewrite(
        "+ v10 = imul v0, v2
        - jump block1(v0)
        + jump block1(v0, v10)
        -block1(v3: i64):
        - v4 = imul v3, v2
        +block1(v3: i64, v4: i64):
          v5 = iadd v3, v4
          v6 = imul v5, v2
        - brif v6, block1(v5), block2
        + brif v6, block1(v5, v6), block2
        block2:
          return v4",
    );
    right.is_accepted();
    right
        .with("block1(v5, v6)", "block1(v5, v4)")
        .is_refused(DIFFERS);
    right
        .with("block1(v5, v6)", "block1(v5, v10)")
        .is_refused(DIFFERS);
}

#[test]
fn pruning_a_cycle_of_parameters_in_irreducible_flow() {
    let right = rewrite(
        "- brif v0, block1(v1), block2(v1)
        + brif v0, block1, block2
        -block1(v3: i64):
        - brif v2, block2(v3), block3
        +block1:
        + brif v2, block2, block3
        -block2(v4: i64):
        - jump block1(v4)
        +block2:
        + jump block1
        block3:
        - return v3
        + return v1",
    );
    right.is_accepted();
    right.with("block2(v1)", "block2(v2)").is_refused(DIFFERS);
}

#[test]
fn sinking_keeps_results_apart() {
    let right = rewrite(
        "- v3, v4 = smul_overflow v1, v2
          brif v0, block1, block2
        block1:
        + v3, v4 = smul_overflow v1, v2
          store v4, v0
          return v3
        block2:
          return v0",
    );
    right.is_accepted();
    right
        .with("+ v3, v4", "+ v4, v3")
        .is_refused("the next effect should be");
    right
        .with("+ v3, v4 = smul", "+ v3, v4 = umul")
        .is_refused(DIFFERS);
}

#[test]
fn each_slot_of_a_jump_table_is_an_edge() {
    let right = rewrite(
        " v3 = ireduce.i32 v0
        - br_table v3, block1(v1), [block1(v2), block1(v1)]
        + br_table v3, block2, [block3, block2]
        +block2:
        + v6 = popcnt v1
        + jump block1(v6)
        +block3:
        + v7 = popcnt v2
        + jump block1(v7)
        -block1(v4: i64):
        - v5 = popcnt v4
        +block1(v5: i64):
          return v5",
    );
    right.is_accepted();
    right
        .with("[block3, block2]", "[block3, block1(v1)]")
        .is_refused(DIFFERS);
    right
        .with("[block3, block2]", "[block3, block3]")
        .is_refused(CONTROL_FLOW);
    right
        .with("[block3, block2]", "[block3]")
        .is_refused(CONTROL_FLOW);
    right
        .with("jump block1(v7)", "jump block3")
        .is_refused(CONTROL_FLOW);
}

#[test]
fn rotation() {
    let diff = "- jump block1(v0)
        + jump block4
        +block4:
        + v10 = call fn0(v0)
        + brif v10, block2(v0), block3(v10)
        block1(v3: i64):
          v4 = call fn0(v3)
        - brif v4, block2, block3
        + brif v4, block2(v3), block3(v4)
        -block2:
        - v5 = iadd v3, v1
        +block2(v11: i64):
        + v5 = iadd v11, v1
          jump block1(v5)
        -block3:
        - return v4
        +block3(v12: i64):
        + return v12";
    let right = rewrite(diff).copying(4, 1);
    right.is_accepted();
    right.with("block3(v4)", "block3(v10)").is_refused(DIFFERS);
    right.with("block2(v3)", "block2(v0)").is_refused(DIFFERS);
    right
        .with("block2(v0), block3(v10)", "block3(v10), block2(v0)")
        .is_refused(CONTROL_FLOW);
    rewrite(diff).is_refused(CONTROL_FLOW);
    rewrite(diff).copying(4, 2).is_refused(CONTROL_FLOW);
}

#[test]
fn spectre_guards_stay() {
    let diamond = rewrite(
        "+ ;above
          brif v0, block1, block2
        block1:
          jump block2
        block2:
        - v3 = icmp ult v1, v2
        - v4 = select_spectre_guard v3, v1, v0
        + ;below
          v5 = load.i64 v4
          return v5",
    );
    let compare = "v3 = icmp ult v1, v2\n+";
    let guarded = format!("{compare} v4 = select_spectre_guard v3, v1, v0");
    diamond.with(";below", &guarded).is_accepted();
    diamond.with(";above", &guarded).is_refused("Spectre guard");
    diamond
        .with(";below", &format!("{compare} v4 = select v3, v1, v0"))
        .is_refused(DIFFERS);
    rewrite(
        "+ v6 = icmp ult v1, v2
        + jump block1(v6)
        - jump block1
        +block1(v3: i8):
        -block1:
        - v3 = icmp ult v1, v2
          v4 = select_spectre_guard v3, v1, v0
          return v4",
    )
    .is_refused("Spectre guard");
}
