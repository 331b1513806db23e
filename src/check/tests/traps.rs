//! Which trap fires, and when.

use super::rewrite;

const LOST: &str = "has not yet made the check";
const RELABELLED: &str = "trap code or source location differ";

#[test]
fn checks_leave_a_loop_in_order() {
    let right = rewrite(
        "+ @0001 trapz v0, user1
        + @0002 v4 = load.i64 region0 v0
        + ;last
          jump block1(v1)
        block1(v3: i64):
        - @0001 trapz v0, user1
        - @0002 v4 = load.i64 region0 v0
          v5 = isub v3, v4
          store region1 v5, v2
          brif v1, block1(v5), block2
        block2:
          return v5",
    );
    right.is_accepted();
    right.with("+ @0001", "+ @0003").is_refused(RELABELLED);
    right.with("+ @0002", "+ @0003").is_refused(RELABELLED);
    right
        .with("+ @0001 trapz v0, user1", "+ @0001 trapz v0, user2")
        .is_refused(RELABELLED);
    let late = right
        .with("+ @0001 trapz v0, user1", "")
        .with(";last", "@0001 trapz v0, user1");
    late.is_refused("runs ahead of the original's `trapz");
    right
        .with(";last", "trapz v1, user1")
        .is_refused("runs ahead of the original's `store");
}

#[test]
fn a_check_goes_only_if_every_path_has_made_it() {
    let right = rewrite(
        " brif v0, block1, block2
        block1:
          @0001 trapnz v1, user1
          v4 = call fn0(v0)
          jump block3(v1)
        block2:
        + @0002 trapnz v2, user1
          jump block3(v2)
        block3(v3: i64):
        - @0002 trapnz v3, user1
          return v3",
    );
    right.is_accepted();
    right.with("+ @0002 trapnz v2, user1", "").is_refused(LOST);
    right
        .with("@0001 trapnz v1", "@0001 trapnz v2")
        .is_refused(LOST);
    right
        .with("@0001 trapnz v1", "@0001 trapz v1")
        .is_refused(LOST);
}

#[test]
fn a_check_from_the_last_iteration_is_stale() {
    let right = rewrite(
        " trapz v0, user1
          jump block1(v0)
        block1(v3: i64):
        - trapz v3, user1
          v4 = call fn0(v3)
        + trapz v4, user1
          jump block1(v4)",
    );
    right.is_accepted();
    right.with("+ trapz v4, user1", "").is_refused(LOST);
}

#[test]
fn a_check_runs_two_iterations_ahead() {
    rewrite(
        "+ trapz v0, user1
        + v10 = iadd v0, v1
        + trapz v10, user1
          jump block1(v0)
        block1(v3: i64):
        - trapz v3, user1
          v4 = iadd v3, v1
        + v11 = iadd v4, v1
        + trapz v11, user1
          jump block1(v4)",
    )
    .is_accepted();
}

#[test]
fn a_check_is_not_delayed_past_a_store() {
    rewrite("- trapz v0, user1\nstore notrap v1, v2\n+ trapz v0, user1\nreturn v0")
        .is_refused(LOST);
}

#[test]
fn a_trap_does_not_rise_above_a_loop_that_may_never_end() {
    let wrong = rewrite(
        "+ v3 = uadd_overflow_trap v0, v1, user1
          jump block1
        block1:
          brif v2, block1, block2
        block2:
        - v3 = uadd_overflow_trap v0, v1, user1
          return v3",
    );
    wrong.is_refused("may never end");
    wrong
        .with("brif v2, block1", "brif v2, block2")
        .is_accepted();
}

#[test]
fn paths_that_bind_a_parameter_differently_are_both_followed() {
    let wrong = rewrite(
        "+ trapz v1, user1
          brif v0, block1(v1), block1(v2)
        block1(v3: i64):
          jump block2
        block2:
          trapz v3, user1
          return v3",
    );
    wrong.is_refused("runs ahead of");
    wrong.with("block1(v2)", "block1(v1)").is_accepted();
}

#[test]
fn an_address_that_was_valid_before_a_call_is_checked_again() {
    let wrong = rewrite("v3 = load.i64 v0\nv4 = call fn0(v3)\n- v5 = load.i64 v0\nreturn v4");
    wrong.is_refused(LOST);
}
