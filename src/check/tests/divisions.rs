//! Whole and split divisions.

use super::rewrite;

#[test]
fn a_division_does_not_overtake_another_trap() {
    rewrite(
        "+ v3 = udiv v0, v1
          trapz v2, user1
        - v3 = udiv v0, v1
          return v3",
    )
    .is_refused("runs ahead of the original's `trapz");
}

#[test]
fn a_division_by_a_harmless_constant_is_pure() {
    let right = rewrite(
        " v3 = iconst.i64 7
        + v4 = sdiv v0, v3
          store v1, v2
        - v4 = sdiv v0, v3
          return v4",
    );
    right.is_accepted();
    right.with("i64 7", "i64 0").is_refused("runs ahead of");
    right.with("i64 7", "i64 -1").is_refused("runs ahead of");
    right
        .with("i64 7", "i64 -1")
        .with("sdiv", "srem")
        .is_accepted();
}

#[test]
fn unsigned_splitting() {
    let right = rewrite(
        "+ v10 = iconst.i64 1
        + v11 = umax v1, v10
        + v3 = urem v0, v11
          store v1, v2
        - @0005 v3 = urem v0, v1
        + @0005 trapz v1, int_divz
          return v3",
    );
    right.is_accepted();
    right.with("urem", "srem").is_accepted();
    right.with("urem", "sdiv").is_refused("it may fault");
    right
        .with("i64 1", "i64 2")
        .is_refused("operand 0 may differ");
    right
        .with("+ v3 = urem v0, v11", "+ v3 = urem v0, v1")
        .is_refused("runs ahead of");
    right
        .with("+ @0005 trapz v1, int_divz", "")
        .is_refused("not yet made the check");
    right
        .with("int_divz", "int_ovf")
        .is_refused("trap code or source location");
}

#[test]
fn only_the_least_constant_dividend_needs_a_guard_against_overflow() {
    let right = rewrite(
        " v4 = iconst.i64 1000
        + v10 = iconst.i64 1
        + v11 = umax v1, v10
        + v3 = sdiv v4, v11
          store v1, v2
        - @0005 v3 = sdiv v4, v1
        + @0005 trapz v1, int_divz
          return v3",
    );
    right.is_accepted();
    right
        .with("1000", "0x8000_0000_0000_0000")
        .is_refused("it may fault");
}

#[test]
fn signed_splitting() {
    let right = rewrite(
        " v3 = ireduce.i32 v0
          v4 = ireduce.i32 v1
        + v10 = iconst.i32 1
        + v11 = iconst.i32 0x8000_0000
        + v12 = bxor v3, v11
        + v13 = bnot v4
        + v14 = bor v12, v13
        + v15 = umax v4, v10
        + v16 = select v14, v15, v10
        + v5 = sdiv v3, v16
          store v1, v2
        - v5 = sdiv v3, v4
        + trapz v4, int_divz
        + trapz v14, int_ovf
          store v5, v2
          return v0",
    );
    right.is_accepted();
    right
        .with("+ trapz v14, int_ovf", "")
        .is_refused("not yet made the check");
    right
        .with("0x8000_0000", "0x4000_0000")
        .is_refused("operand 0 may differ");
}

#[test]
fn parts_of_a_guard_arrive_as_parameters() {
    rewrite(
        "+ v10 = iconst.i64 1
        + v11 = iconst.i64 0x8000_0000_0000_0000
        + v12 = bnot v1
        + v13 = umax v1, v10
        + v14 = bnot v2
        + v15 = umax v2, v10
        - brif v0, block1(v1), block1(v2)
        + brif v0, block1(v1, v12, v13), block1(v2, v14, v15)
        -block1(v3: i64):
        +block1(v3: i64, v16: i64, v17: i64):
          v4 = call fn0(v0)
        + v18 = bxor v4, v11
        + v19 = bor v18, v16
        + v20 = select v19, v17, v10
        + v5 = sdiv v4, v20
          fence
        - v5 = sdiv v4, v3
        + trapz v3, int_divz
        + trapz v19, int_ovf
          return v5",
    )
    .is_accepted();
}

#[test]
fn a_real_and_a_guarded_quotient_meet() {
    rewrite(
        " brif v0, block1, block2
        block1:
          v3 = udiv v1, v2
        - jump block3
        + jump block3(v3)
        block2:
        + v10 = iconst.i64 1
        + v11 = umax v2, v10
        + v12 = udiv v1, v11
        - jump block3
        + jump block3(v12)
        -block3:
        +block3(v4: i64):
          fence
        - v4 = udiv v1, v2
        + trapz v2, int_divz
          return v4",
    )
    .is_accepted();
}
