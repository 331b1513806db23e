//! A load that may be waiting for another thread is made on every iteration.

use super::{Rewrite, rewrite};
use crate::check::{Premises, Proof, check_pass};

const LOST: &str = "no longer makes, on every iteration, the poll";

/// Hoists the load of `v3` out of a loop that goes on with `rest`, and may carry `v9` around.
fn hoist(flags: &str, rest: &str) -> Rewrite {
    rewrite(&format!(
        "+ v3 = load.i64 {flags} v0
          jump block1(v1)
        block1(v9: i64):
        - v3 = load.i64 {flags} v0
          {rest}
        block2:
          return v9"
    ))
}

const STEERING: [&str; 7] = [
    "brif v3, block2, block1(v1)",
    "trapnz v3, user1 \n brif v2, block2, block1(v1)",
    "v4 = ireduce.i32 v3 \n br_table v4, block2, [block1(v1)]",
    "brif v9, block2, block1(v3)",
    "v4 = udiv v3, v2 \n v5 = bswap v4 \n brif v5, block2, block1(v1)",
    "v4 = load.i64 notrap readonly v3 \n brif v4, block2, block1(v1)",
    "store notrap region1 v3, v1 \n v4 = load.i64 region1 v2 \n brif v4, block2, block1(v1)",
];

#[test]
fn a_load_that_reaches_a_condition_stays_in_its_loop() {
    for rest in STEERING {
        hoist("notrap region0", rest).is_refused(LOST);
    }
    hoist("notrap", "brif v2, block2, block1(v3)").is_accepted();
    let checked = hoist(
        "notrap",
        "v4 = load.i64 notrap readonly v3
         v5 = icmp ult v9, v4
         trapz v5, user1
         brif v2, block2, block1(v1)",
    );
    checked.is_accepted();
    checked.with("readonly", "").is_refused(LOST);
    checked.with("icmp ult", "icmp eq").is_refused(LOST);
}

#[test]
fn a_flag_or_a_promise_lifts_the_rule() {
    for rest in STEERING {
        hoist("notrap readonly region0", rest).is_accepted();
        hoist("notrap can_move region0", rest).is_accepted();
        let promised = hoist("notrap region0", rest);
        let (before, after) = promised.versions();
        let premises = Premises {
            is_unshared: &|_| true,
            ..Premises::NONE
        };
        assert!(check_pass(Proof::Motion, &before, &after, &promised.hints, premises).is_ok());
    }
}

#[test]
fn a_load_that_is_made_for_its_fault_stays_in_its_loop() {
    let unused = "v4 = ineg v3 \n brif v2, block2, block1(v1)";
    hoist("", unused).is_refused(LOST);
    hoist("", &unused.replace("block1(v1)", "block1(v4)")).is_accepted();
}

#[test]
fn reading_the_word_and_testing_an_old_value_is_no_poll() {
    rewrite(
        "+ v4 = load.i64 notrap v0
          jump block1
        block1:
          v3 = load.i64 notrap v0
        - brif v3, block2, block1
        + brif v4, block2, block1
        block2:
          return v3",
    )
    .is_refused(LOST);
}

#[test]
fn a_poll_of_an_outer_loop_may_leave_an_inner_one() {
    let nest = rewrite(
        "+ ;outside
          jump block1
        block1:
        + ;between
          jump block2
        block2:
        - v3 = load.i64 notrap v0
          brif v1, block2, block3
        block3:
          brif v3, block1, block4
        block4:
          return v1",
    );
    let load = "v3 = load.i64 notrap v0";
    nest.with(";between", load).is_accepted();
    nest.with(";outside", load).is_refused(LOST);
}

#[test]
fn a_peeled_iteration_does_not_poll_for_the_others() {
    let peeled = rewrite(
        "- jump block1
        + jump block3
        +block3:
        + v4 = load.i64 notrap v0
        + brif v4, block2, block1
        block1:
        + sequence_point
          v3 = load.i64 notrap v0
          brif v3, block2, block1
        block2:
          return v1",
    )
    .copying(3, 1);
    peeled.is_accepted();
    let stale =
        "- v3 = load.i64 notrap v0 \n - brif v3, block2, block1 \n + brif v4, block2, block1 \n ;";
    (peeled
        .with("brif v3, block2, block1", "")
        .with("v3 = load.i64 notrap v0", stale))
    .is_refused(LOST);
}
